"""The one form of a linear model, (A, B, C, D), and its one step."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Inexact

from .._numerics.control import scan
from .._numerics.linalg import pseudo_inverse, rolled_out
from .._numerics.namespace import xp
from .forecaster import Analysis, Forecaster, Forecasts, Histories, Inputs, Samples


class StateSpace(NamedTuple):
    """x[k + 1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], at the model's `dt`."""

    A: Inexact[Array, "states states"]
    B: Inexact[Array, "states inputs"]
    C: Inexact[Array, "channels states"]
    D: Inexact[Array, "channels inputs"]


def without_inputs(
    step: Inexact[Array, "states states"], readout: Inexact[Array, "channels states"]
) -> StateSpace:
    return StateSpace(step, step[:, :0], readout, readout[:, :0])


def from_blocks(matrix: Inexact[Array, "states_and_channels states_and_inputs"], states: int) -> StateSpace:
    """From [[A, B], [C, D]]."""
    update, output = matrix[:states], matrix[states:]
    return StateSpace(update[:, :states], update[:, states:], output[:, :states], output[:, states:])


def reading_ahead(system: StateSpace) -> StateSpace:
    """For a state that stands at the newest sample, as a window's coordinates do, and not at the next."""
    return system._replace(C=system.C @ system.A)


def stepped(
    system: StateSpace, state: Inexact[Array, "... states"], inputs: Inexact[Array, "... inputs"] | None
) -> tuple[Inexact[Array, "... states"], Inexact[Array, "... channels"]]:
    """The next state, and the present sample."""
    later, sample = state @ system.A.T, state @ system.C.T
    if inputs is None:
        return later, sample
    return later + inputs @ system.B.T, sample + inputs @ system.D.T


def observability(system: StateSpace, count: int) -> Inexact[Array, "count channels states"]:
    """C, C A, C A², and so on."""
    return xp.concatenate([system.C[None], rolled_out(system.C, system.A, count - 1)])


def free_response(
    system: StateSpace, states: Inexact[Array, "origins states"], steps: int
) -> Inexact[Array, "origins steps channels"]:
    """What `stepped` gives with no inputs. A moves whichever are fewer: the states, or the rows of C."""
    if len(states) > len(system.C):
        return xp.tensordot(states, observability(system, steps), (1, 2))
    path = xp.concatenate([states[None], rolled_out(states, system.A.T, steps - 1)])
    return path.swapaxes(0, 1) @ system.C.T


def with_one(values: Inexact[Array, "... size"]) -> Inexact[Array, "... size+1"]:
    return xp.concatenate([values, xp.ones((*values.shape[:-1], 1), values.dtype)], -1)


class Observer(eqx.Module):
    """The state after a history: its last window, of outputs and inputs, times `filters`, plus `offset`."""

    filters: Inexact[Array, "delays channels_and_inputs states"]
    offset: Inexact[Array, " states"] | None = None

    @staticmethod
    def of_rows(of_outputs: Array, of_inputs: Array, delays: int) -> "Observer":
        """From rows over a window's outputs, and over its inputs and then a one."""
        parts = (part.T.reshape(delays, -1, len(part)) for part in (of_outputs, of_inputs[:, :-1]))
        return Observer(xp.concatenate(list(parts), 1), of_inputs[:, -1])

    @property
    def delays(self) -> int:
        return self.filters.shape[-3]

    def __call__(self, histories: Histories) -> Inexact[Array, "origins states"]:
        states = xp.tensordot(histories[:, -self.delays :], self.filters, 2)
        return states if self.offset is None else states + self.offset


class LinearForecaster(Forecaster):
    """A system and its observer. If B and D are not empty, their last input is a constant one."""

    system: StateSpace
    observer: Observer

    @staticmethod
    def of_coordinates(system: StateSpace, weights: Analysis) -> "LinearForecaster":
        """For a system of a window's coordinates, whose C reads the newest sample."""
        return LinearForecaster(reading_ahead(system), Observer(weights.conj()))

    @property
    def memory(self) -> int:
        return self.observer.delays

    def start(self, histories: Histories) -> Inexact[Array, "origins states"]:
        return self.observer(histories)

    def advance(self, state: Array, inputs: Inputs) -> tuple[Array, Samples]:
        if not self.system.B.size:
            return stepped(self.system, state, None)
        return stepped(self.system, state, with_one(state[..., :0] if inputs is None else inputs))

    def roll_out(self, state: Array, steps: int, inputs: Inputs = None) -> Forecasts:
        if self.system.B.size:
            return super().roll_out(state, steps, inputs)
        return free_response(self.system, state, steps)

    def describe(self) -> str:
        return f"the linear model of {self.memory} delays"


class WindowResponse(NamedTuple):
    """A system over a window: its samples, and the state after them.

    `free` ones follow from the first state, and `forced` ones from the window's inputs and then a one.
    """

    free: Inexact[Array, "rows states"]
    forced: Inexact[Array, "rows inputs_and_one"]
    free_end: Inexact[Array, "states states"]
    forced_end: Inexact[Array, "states inputs_and_one"]

    @staticmethod
    def of(system: StateSpace, delays: int) -> "WindowResponse":
        """The system's last input is the constant. Each cause gets a run of its own."""
        states, inputs = len(system.A), system.B.shape[1] - 1
        causes = xp.eye(states + delays * inputs + 1, dtype=system.A.dtype)

        def step(state: Array, known: Array) -> tuple[Array, Array]:
            return stepped(system, state, xp.vstack([known, causes[-1:]]).T)

        end, samples = scan(step, causes[:, :states], causes[states:-1].reshape(delays, inputs, -1))
        samples, end = samples.swapaxes(1, 2).reshape(-1, len(causes)), end.T
        return WindowResponse(samples[:, :states], samples[:, states:], end[:, :states], end[:, states:])

    def least_squares_rows(self) -> tuple[Array, Array]:
        """Those of the observer that fits this response to a window: over the outputs, and the inputs."""
        of_outputs = self.free_end @ pseudo_inverse(self.free)
        return of_outputs, self.forced_end - of_outputs @ self.forced
