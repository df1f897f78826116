"""The step of a state-space model, linear or not, with filters that give its state."""

from typing import NamedTuple

from jaxtyping import Array, Inexact

from ..._numerics.control import scan
from ..._numerics.namespace import xp
from ..forecaster import Forecaster, Histories, Inputs, Samples


def with_one(values: Inexact[Array, "... size"]) -> Inexact[Array, "... size+1"]:
    return xp.concatenate([values, xp.ones((*values.shape[:-1], 1), values.dtype)], -1)


class StateSpaceStep(Forecaster):
    """(next w, y) = z · linear + tanh(z · hidden) · output, for z = (w, u, 1).

    The first w is the last window, of outputs and inputs, times `filters`, plus `offset`.
    """

    filters: Inexact[Array, "delays channels_and_inputs states"]
    offset: Inexact[Array, " states"]
    linear: Inexact[Array, "states_inputs_and_one states_and_channels"]
    hidden: Inexact[Array, "states_inputs_and_one width"] | None = None
    output: Inexact[Array, "width states_and_channels"] | None = None

    @property
    def memory(self) -> int:
        return self.filters.shape[-3]

    def start(self, histories: Histories) -> Inexact[Array, "origins states"]:
        return xp.tensordot(histories[:, -self.memory :], self.filters, 2) + self.offset

    def advance(self, state: Array, inputs: Inputs) -> tuple[Array, Samples]:
        z = with_one(state if inputs is None else xp.concatenate([state, inputs], -1))
        both = z @ self.linear
        if self.hidden is not None and self.output is not None:
            both = both + xp.tanh(z @ self.hidden) @ self.output
        return both[..., : state.shape[-1]], both[..., state.shape[-1] :]


class WindowResponse(NamedTuple):
    """A linear model over a window: its samples, and the state after them.

    `free` ones follow from the first state, and `forced` ones from the window's inputs and then a one.
    """

    free: Inexact[Array, "rows states"]
    forced: Inexact[Array, "rows inputs_and_one"]
    free_end: Inexact[Array, "states states"]
    forced_end: Inexact[Array, "states inputs_and_one"]

    @staticmethod
    def of(linear: Inexact[Array, "_ _"], states: int, delays: int) -> "WindowResponse":
        inputs = len(linear) - states - 1
        causes = xp.eye(states + delays * inputs + 1, dtype=linear.dtype)

        def step(state: Array, known: Array) -> tuple[Array, Array]:
            both = linear.T @ xp.vstack([state, known, causes[-1:]])
            return both[:states], both[states:]

        end, samples = scan(step, causes[:states], causes[states:-1].reshape(delays, inputs, -1))
        samples = samples.reshape(-1, len(causes))
        return WindowResponse(samples[:, :states], samples[:, states:], end[:, :states], end[:, states:])
