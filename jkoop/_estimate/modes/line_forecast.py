"""A forecast by lines of known rates, plus another closure's forecast of what they leave."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Complex, Float

from ..._data.samples import Values
from ..._forecast.forecaster import Forecaster, Forecasts, Histories, Inputs, Samples
from ..._forecast.system import StateSpace, free_response, reading_ahead, stepped, without_inputs
from ..._numerics.control import stop_gradient
from ..._numerics.linalg import safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.tolerances import ROUND_OFF
from .exponentials import Exponentials, LinearFit, Rates, scaled_inverse

_MOST_PERSISTENCE = 0.99
"""Below one, so that the filter passes some of a constant."""


class _State(NamedTuple):
    lines: Complex[Array, "origins_and_channels rates"]
    inner: Any


class WithLines(Forecaster):
    """The amplitudes are fitted to each history, after a filter that keeps a wandering level out of them."""

    uses_coordinates: ClassVar[bool] = False

    rates: Rates
    """The constant is the first."""
    window: int = eqx.field(static=True)
    persistence: Float[Array, ""]
    """The correlation of neighbouring samples of what the lines leave."""
    noise_ratios: Float[Array, " rates"]
    """The noise's variance over each line's power. As a prior, it keeps a short history's amplitudes sane."""
    inner: Forecaster | None = None

    @staticmethod
    def of(values: Values, rates: Rates, window: int) -> "WithLines":
        left = zero_filled(LinearFit.of(values, rates).residual)
        correlation = safe_divide((left[1:] * left[:-1].conj()).real.sum(), squared(left).sum())
        persistence = xp.clip(correlation, 0, _MOST_PERSISTENCE)
        fit = LinearFit.of(values[1:] - persistence * values[:-1], rates)
        energies = squared(fit.amplitudes).sum(1) * xp.diagonal(fit.table.gram()).real
        ratios = safe_divide(fit.misfit, energies + ROUND_OFF(energies) * fit.misfit)
        return WithLines(rates, window, persistence, ratios * (xp.arange(len(rates)) > 0))

    def separated(self, values: Values) -> tuple[Complex[Array, "rates channels"], Values]:
        """Each line's value at the last sample, and what the lines leave."""
        white = values[1:] - self.persistence * values[:-1]
        table, whole = Exponentials.of(white, self.rates), Exponentials.of(values, self.rates)
        gram = table.gram()
        prior = xp.diag(xp.diagonal(gram) * self.noise_ratios / len(white))
        amplitudes = scaled_inverse(gram + prior) @ table.project(white)
        # The tables scale a growing line by their own lengths, which differ by a sample.
        gains = (xp.exp(self.rates) - self.persistence) * xp.exp(
            -stop_gradient(xp.maximum(self.rates.real, 0))
        )
        amplitudes = amplitudes / gains[:, None]
        lines = whole.combine(amplitudes, not xp.iscomplexobj(values))
        return whole.at(len(values) - 1)[:, None] * amplitudes, values - lines

    @property
    def memory(self) -> int:
        return self.window

    @property
    def least_history(self) -> int:
        return 2

    @property
    def system(self) -> StateSpace:
        """That of one channel, whose state is each line's value at the newest sample."""
        factors = xp.exp(self.rates)
        return reading_ahead(without_inputs(xp.diag(factors), xp.ones_like(factors)[None]))

    def start(self, histories: Histories) -> _State:
        assert self.inner is not None
        values = histories[:, -self.window :].swapaxes(0, 1)
        lines, left = self.separated(values.reshape(len(values), -1))
        return _State(lines.T, self.inner.start(left.reshape(values.shape).swapaxes(0, 1)))

    def advance(self, state: _State, inputs: Inputs) -> tuple[_State, Samples]:
        assert self.inner is not None
        lines, of_lines = stepped(self.system, state.lines, None)
        inner, samples = self.inner.advance(state.inner, None)
        return _State(lines, inner), _plus(samples, of_lines.reshape(samples.shape))

    def roll_out(self, state: _State, steps: int, inputs: Inputs = None) -> Forecasts:
        assert self.inner is not None
        samples = self.inner.roll_out(state.inner, steps)
        of_lines = free_response(self.system, state.lines, steps).reshape(len(samples), -1, steps)
        return _plus(samples, of_lines.swapaxes(1, 2))

    def single_trajectory(self) -> Self:
        return dataclasses.replace(self, inner=self.inner and self.inner.single_trajectory())

    def describe(self) -> str:
        assert self.inner is not None
        return f"{len(self.rates)} lines with {self.inner.describe()}"


def _plus(samples: Array, lines: Array) -> Array:
    return samples + (lines if xp.iscomplexobj(samples) else lines.real)
