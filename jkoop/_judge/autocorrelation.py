"""Whether the record bears each mode out: does its eigenfunction ψ follow exp(λh) at lags h past the window?

A one-step residual cannot tell, because it shrinks with dt. Nor can lags within the window, where even
noise is correlated through the shared samples. So ψ is sampled along the record, and its autocorrelation
is compared with exp(λh) over several windows and periods. A mode is trusted in any of three cases:

- Its residual is so small that the errors of all the record's steps together leave it whole.
- Little of it is noise, and the autocorrelation is close to exp(λh) at every lag.
- Past the window, the autocorrelation is far above what noise gives, and proportional to exp(λh).

The thresholds were set on the seeded records of `experiments.identification`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._data.scaling import Scaled
from .._data.source import Source
from .._numerics.control import stop_gradient
from .._numerics.linalg import safe_divide, squared
from .._numerics.namespace import xp
from .._subspace.hankel.blocks import fast_length
from .eigenfunctions import Sampled

if TYPE_CHECKING:
    from .._model.fields import ModelFields

_MOST_SAMPLED, _SERIES = 2048, 4
"""They bound the cost, however long the record is and however many trajectories it has."""
_PERIODS, _WINDOWS = 8, 3
"""The lags reach over at least so many periods and so many windows."""
_MISFIT = 0.3
"""How far the autocorrelation may be from exp(λh), as a share of its size."""
_DETUNING = 1e-3
"""A smaller relative error in a frequency is no reason for distrust, however long the record."""
_FLUCTUATION = 0.7
"""A power's spread over its mean. It is 1 for a driven mode, and about 0.5 on Lorenz's and Rössler's."""
_SUSPICION = 2
"""Standard errors. Instruments do no harm where there was no bias, so little evidence is needed."""
_SIGNIFICANCE = 30
"""Squared standard errors. The fit chooses the noise's tallest peaks, which seldom pass 20."""


class Diagnosis(NamedTuple):
    borne_out: Bool[Array, " rank"]
    biased: Bool[Array, ""]
    """Whether the record clearly contradicts a main mode's growth rate."""
    suspect: Bool[Array, ""]
    """Whether it probably does, which is reason enough to turn to instruments."""
    broad: Bool[Array, ""]
    """Whether the strongest mode dies sooner than its rate says, however fast. That of chaos does too."""
    fluctuates: Bool[Array, ""]
    """Whether the strongest oscillation's power varies as much as random forcing or blows make it."""
    rough: Bool[Array, " rank"]
    """The modes whose growth rate instruments cannot fix."""

    @staticmethod
    def of(model: ModelFields, source: Scaled) -> "Diagnosis":
        return _diagnosis(stop_gradient(model), stop_gradient(source))


def _diagnosis(model: ModelFields, source: Scaled) -> Diagnosis:
    spectrum, delays = model.spectrum, model.delays
    rates = spectrum.rates
    stride, psi, background = _sampled(model, source)
    trajectory = xp.searchsorted(source.starts, stride * xp.arange(len(psi)), side="right")[:, None]
    # Pairs must not span a join, so neighbouring trajectories go to different series.
    series = min(len(source.starts), _SERIES)
    apart = xp.stack([xp.where(trajectory % series == i, psi, 0) for i in range(series)])
    longest = (series - 1) * model.shortest if len(source.starts) > series else source.length
    evidence = _Autocorrelation.of(apart, stride, delays, longest)

    noise_share = spectrum.residuals**2 / (2 * xp.maximum(1 / delays, xp.abs(rates.real)))
    # A mode that dies within a window is tested only at lags whose windows overlap, which asks little of it.
    most_noise = xp.where(rates.real * delays < -2, 0.01, 0.1)
    borne_out = ((noise_share < most_noise) & evidence.equals(rates)) | evidence.is_proportional(rates)

    change, error = _instrumented_change(apart, rates, stride, delays)
    measured, gap, speeds = rates + change, xp.abs(change.real), xp.abs(rates.imag)
    # The gap must be real and large enough to matter, and what the record shows instead must be a mode.
    matters = (gap > 0.1 * xp.abs(measured.real)) & (gap * evidence.length > 0.5)
    matters &= (speeds > 7 * xp.abs(measured.real)) & (speeds > 10 * xp.abs(change.imag))
    matters &= (borne_out | evidence.is_proportional(measured)) & ~spectrum.trusted
    biased = matters & (gap > 5 * error)
    refuted = (gap > 3 * error) & (gap > 0.5 * xp.abs(rates.real)) & (gap * delays > 1)
    # Filters that do not come from the record have a frequency of their own, which can be near the record's.
    detuning, life = xp.abs(change.imag), evidence.length / (1 + xp.abs(rates.real) * evidence.length)
    refuted |= (detuning > 5 * error) & (detuning * life > _MISFIT) & (detuning > _DETUNING * speeds)
    rough = (error > _MISFIT * xp.abs(rates.real)) & (error * evidence.length > 2)
    real_modes = spectrum.mode_mask & ~spectrum.defective
    trusted = real_modes & (spectrum.trusted | (borne_out & ~biased & ~refuted))
    # Noise damps a steady tone a little. That costs it its trust, and warns only if it shows in a window.
    biased &= (change.real < 0) | (gap * delays > 0.15) | (xp.abs(measured.real) > gap / 2)
    # A window longer than the decay time leaves no instruments. The sign is then a main peak that is no line.
    sizes = xp.where(real_modes & (speeds > 0), spectrum.amplitudes, 0)
    power = squared(spectrum.right).sum(0)
    peaks = (power > 10 * background) & (speeds * model.basis.measure > 3 * 2 * np.pi)
    peaks &= (evidence.usable & (evidence.lags >= delays)).any()  # or else no line could have been borne out
    strongest = sizes == sizes.max()
    biased |= (strongest & peaks).any() & peaks & ~trusted & (sizes > 0.3 * sizes.max())

    prominent = (power > 3 * background) & (sizes > 0.02 * sizes.max())
    suspect = biased | (matters & (gap > _SUSPICION * error))
    powers = squared(xp.take(psi, sizes.argmax(), 1))
    fluctuates = (powers > 0).sum() * (powers**2).sum() > (1 + _FLUCTUATION**2) * powers.sum() ** 2
    amplitudes = xp.where(real_modes, spectrum.amplitudes, 0)
    broad = (amplitudes == amplitudes.max()) & (power > 3 * background) & ~trusted
    broad &= (-change.real > 3 * error) & (gap > 0.1 * xp.abs(measured.real)) & (gap * evidence.length > 10)
    biased, suspect = ((flags & prominent).any() for flags in (biased, suspect))
    return Diagnosis(
        borne_out=trusted,
        biased=biased,
        suspect=suspect,
        broad=broad.any(),
        fluctuates=fluctuates,
        rough=rough,
    )


def _sampled(model: ModelFields, source: Source) -> Sampled:
    delays, rates = model.delays, model.spectrum.rates
    finest, windows = max(delays // 4, 1), source.length - delays + 1
    count = min(-(-windows // finest), _MOST_SAMPLED, max(256, 2**20 // (delays * model.channels)))
    # A longer stride sees more of a long record. The strongest oscillation's half period is fine enough.
    turning = model.spectrum.mode_mask & (rates.imag != 0)
    half_period = xp.where(turning.any(), np.pi / xp.abs(rates[turning.argmax()]), 0)
    stride = xp.maximum(xp.minimum(xp.nan_to_num(half_period), windows // count), finest).astype(np.int32)
    return Sampled.of(model, source, stride, count)


class _Autocorrelation(NamedTuple):
    values: Complex[Array, "lags rank"]
    """The regression of ψ(t + lag) on ψ(t)."""
    lags: Float[Array, "lags 1"]
    usable: Bool[Array, "lags 1"]
    length: Float[Array, ""]
    """How many samples the record has that were looked at."""
    delays: int

    @staticmethod
    def of(
        psi: Complex[Array, "series count rank"], stride: Array, delays: int, longest: Any
    ) -> "_Autocorrelation":
        (_, count, rank), real = psi.shape, psi.real.dtype
        present = (psi != 0).any(2, keepdims=True).astype(psi.dtype)
        spectra = xp.fft.fft(xp.concatenate([psi, squared(psi), present], 2), fast_length(2 * count), 1)
        later = xp.concatenate([spectra[..., :rank], xp.repeat(spectra[..., -1:], rank + 1, 2)], 2)
        sums = xp.fft.ifft((later * spectra.conj()).sum(0), axis=0)[:count]
        values, pairs = safe_divide(sums[:, :rank], sums[:, rank:-1].real), sums[:, -1:].real
        lags = (stride * xp.arange(count)[:, None]).astype(real)
        usable = (pairs > xp.maximum(pairs[0] / 4, 0.5)) & (lags < longest)
        return _Autocorrelation(values, lags, usable, pairs[0, 0] * stride.astype(real), delays)

    def _periods(self, rates: Array) -> Array:
        """The period of each mode that makes a cycle within the record, and otherwise zero."""
        speeds = xp.abs(rates.imag)
        return safe_divide(2 * np.pi, xp.where(speeds * (self.length + self.delays) > 2 * np.pi, speeds, 0))

    def _tested(self, rates: Array) -> Bool[Array, "lags rank"]:
        periods = self._periods(rates)
        longest = xp.where(periods > 0, xp.maximum(_PERIODS * periods, _WINDOWS * self.delays), xp.inf)
        return self.usable & (self.lags <= longest) & (rates.real * self.lags < 5)

    def equals(self, rates: Array) -> Bool[Array, " rank"]:
        tested = self._tested(rates)
        expected = xp.exp(rates * xp.where(tested, self.lags, 0))
        misfit = xp.where(tested, xp.abs(self.values - expected) / xp.maximum(xp.abs(expected), 1), 0)
        furthest = xp.where(tested, self.lags, 0).max(0)
        needed = xp.maximum(self._periods(rates) / 2, self.delays)
        return (misfit.max(0) < _MISFIT) & ((furthest >= needed) | (xp.abs(rates.real) * furthest > 2))

    def is_proportional(self, rates: Array) -> Bool[Array, " rank"]:
        beyond = self.lags - self.delays
        alive = (rates.real * beyond > -2) | (beyond <= 2 * self._periods(rates))
        tested = self._tested(rates) & (beyond >= 0) & alive
        expected = xp.where(tested, xp.exp(rates * xp.where(tested, beyond, 0)), 0)
        found = xp.where(tested, self.values, 0)
        explained = safe_divide(squared((found * expected.conj()).sum(0)), squared(expected).sum(0))
        misfit = squared(found).sum(0) - explained
        # Noise filtered by the window gives estimates of this variance, alike over a window of lags.
        stride = self.lags[min(1, len(self.lags) - 1), 0]
        memory = xp.maximum(2 * self.delays / 3, stride)
        significant = explained * stride * self.length > _SIGNIFICANCE * memory**2
        return significant & (misfit < _MISFIT**2 * explained) & (tested.sum(0) > 2)


def _instrumented_change(psi: Array, rates: Array, stride: Array, delays: int) -> tuple[Array, Array]:
    """How far `Instrumental` would move each rate, and the standard error of that."""
    index, back = xp.arange(psi.shape[1])[:, None], -(-delays // stride)
    later, instrument = xp.roll(psi, -1, 1), xp.roll(psi, back, 1).conj()
    used = (index >= back) & (index < len(index) - 1) & (psi * later * instrument != 0)
    instrument, step = xp.where(used, instrument, 0), stride.astype(psi.real.dtype)
    total = (psi * instrument).sum((0, 1))
    factor = safe_divide((later * instrument).sum((0, 1)), total)
    # A term that outweighs the others is fitted exactly, so no error is taken as less than a typical one.
    errors = squared(later - factor * psi)
    logs = xp.log(xp.where(used & (errors > 0), errors, 1))
    typical = xp.exp(safe_divide(logs.sum((0, 1)), used.sum((0, 1), dtype=logs.dtype)))
    overlap = xp.maximum(delays / step, 1)  # overlapping windows share their errors
    variance = overlap / 2 * (xp.maximum(errors, typical) * squared(instrument)).sum((0, 1))
    change = xp.where((factor != 0) & (used.sum((0, 1)) > 3), xp.log(factor * xp.exp(-rates * step)), 0)
    return change / step, safe_divide(xp.sqrt(variance), xp.abs(total * factor)) / step
