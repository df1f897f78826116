"""The closures that `fit` builds from other forecasts."""

from typing import Self

from jaxtyping import Array, Float, Inexact

from .._numerics.linalg import rolled_out
from .._numerics.namespace import xp
from .closure import Analysis, Closure, Forecasts, Histories


class Unclosed(Closure):
    """A linear model's own forecast, so that it can be averaged with closures."""

    analysis: Analysis
    step: Inexact[Array, "rank rank"]
    readout: Inexact[Array, "channels rank"]

    def fitted(self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int) -> Self:
        return self

    @property
    def memory(self) -> int:
        return self.analysis.shape[-3]

    def forecast(self, histories: Histories, steps: int) -> Forecasts:
        states = xp.tensordot(histories[:, -self.memory :], self.analysis.conj(), 2)
        rows = rolled_out(self.readout, self.step, steps)
        values = xp.tensordot(states, rows, (1, 2))
        return values if xp.iscomplexobj(histories) else values.real

    def describe(self) -> str:
        return f"the linear model of {self.memory} delays"


class Average(Closure):
    """A weighted mean of its members' forecasts."""

    members: tuple[Closure, ...]
    weights: Float[Array, " members"]

    def fitted(self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int) -> Self:
        return type(self)(tuple(one.fitted(analysis, values, longest) for one in self.members), self.weights)

    @property
    def memory(self) -> int:
        return max(one.memory for one in self.members)

    @property
    def least_history(self) -> int:
        return max(one.least_history for one in self.members)

    def work(self, channels: int) -> int:
        return sum(one.work(channels) for one in self.members)

    def forecast(self, histories: Histories, steps: int) -> Forecasts:
        return xp.tensordot(
            self.weights, xp.stack([one.forecast(histories, steps) for one in self.members]), 1
        )

    def describe(self) -> str:
        return f"an average of {len(self.members)} forecasts"


class InSpan(Closure):
    """A closure of the components of a wide record, on its channels. The directions are orthonormal."""

    inner: Closure
    directions: Inexact[Array, "components channels"]

    def fitted(self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int) -> Self:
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

    def forecast(self, histories: Histories, steps: int) -> Forecasts:
        return self.inner.forecast(histories @ self.directions.conj().T, steps) @ self.directions

    def describe(self) -> str:
        return self.inner.describe()
