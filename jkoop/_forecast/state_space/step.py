"""A linear system with one hidden layer beside it."""

from jaxtyping import Array, Inexact

from ..._numerics.namespace import xp
from ..forecaster import Forecaster, Histories, Inputs, Samples
from ..system import LinearForecaster, with_one


class NonlinearStep(Forecaster):
    """It adds tanh(z · hidden) · output to the next state and the sample, for z = (state, inputs, 1)."""

    linear: LinearForecaster
    hidden: Inexact[Array, "states_inputs_and_one width"]
    output: Inexact[Array, "width states_and_channels"]

    @property
    def memory(self) -> int:
        return self.linear.memory

    def start(self, histories: Histories) -> Inexact[Array, "origins states"]:
        return self.linear.start(histories)

    def advance(self, state: Array, inputs: Inputs) -> tuple[Array, Samples]:
        later, sample = self.linear.advance(state, inputs)
        z = with_one(state if inputs is None else xp.concatenate([state, inputs], -1))
        change, states = xp.tanh(z @ self.hidden) @ self.output, state.shape[-1]
        return later + change[..., :states], sample + change[..., states:]
