"""The closures that `fit` builds from other forecasts."""

from typing import Any, Self

from jaxtyping import Array, Float, Inexact

from .._numerics.namespace import xp
from .forecaster import Analysis, Forecaster, Forecasts, Histories, Inputs, Samples


class Average(Forecaster):
    """A weighted mean of its members' forecasts."""

    members: tuple[Forecaster, ...]
    weights: Float[Array, " members"]

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> Self:
        members = (one.fitted(analysis, values, longest, inputs) for one in self.members)
        return type(self)(tuple(members), self.weights)

    @property
    def memory(self) -> int:
        return max(one.memory for one in self.members)

    @property
    def least_history(self) -> int:
        return max(one.least_history for one in self.members)

    def work(self, channels: int) -> int:
        return sum(one.work(channels) for one in self.members)

    def start(self, histories: Histories) -> tuple[Any, ...]:
        return tuple(one.start(histories) for one in self.members)

    def advance(self, state: tuple[Any, ...], inputs: Inputs) -> tuple[tuple[Any, ...], Samples]:
        results = [one.advance(own, inputs) for one, own in zip(self.members, state, strict=True)]
        states, samples = zip(*results, strict=True)
        return states, xp.tensordot(self.weights, xp.stack(samples), 1)

    def roll_out(self, state: tuple[Any, ...], steps: int, inputs: Inputs = None) -> Forecasts:
        forecasts = [one.roll_out(own, steps, inputs) for one, own in zip(self.members, state, strict=True)]
        return xp.tensordot(self.weights, xp.stack(forecasts), 1)

    def single_trajectory(self) -> Forecaster:
        """The first member has the largest weight."""
        return self.members[0].single_trajectory()

    def describe(self) -> str:
        return f"an average of {len(self.members)} forecasts"


class InSpan(Forecaster):
    """A closure of the components of a wide record, on its channels. The directions are orthonormal."""

    inner: Forecaster
    directions: Inexact[Array, "components channels"]

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> Self:
        reducing = self.directions.conj()
        return type(self)(
            self.inner.fitted(reducing @ analysis, values @ reducing.T, longest), self.directions
        )

    @property
    def memory(self) -> int:
        return self.inner.memory

    @property
    def least_history(self) -> int:
        return self.inner.least_history

    def start(self, histories: Histories) -> Any:
        return self.inner.start(histories @ self.directions.conj().T)

    def advance(self, state: Any, inputs: Inputs) -> tuple[Any, Samples]:
        state, samples = self.inner.advance(state, None)
        return state, samples @ self.directions

    def roll_out(self, state: Any, steps: int, inputs: Inputs = None) -> Forecasts:
        return self.inner.roll_out(state, steps) @ self.directions

    @property
    def diverged(self) -> Any:
        return self.inner.diverged

    def single_trajectory(self) -> Self:
        return type(self)(self.inner.single_trajectory(), self.directions)

    def unbounded(self) -> Self:
        return type(self)(self.inner.unbounded(), self.directions)

    def describe(self) -> str:
        return self.inner.describe()
