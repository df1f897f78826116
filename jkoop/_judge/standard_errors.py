"""Standard errors of the modes that a window's coordinates give, by propagating the noise to first order.

Every estimator solves Σ conj(ζ) ε = 0 for a mode's rate. Here ε(t) = ψ(t + h) − exp(λh) ψ(t) is the error of
its eigenfunction's step, and ζ is the regressor, or the instrument. So the rate's variance is Σ |ζ̂|² S over
the frequencies, for the spectrum S of ε. That one formula covers tones, ring-downs and driven modes.

S vanishes at a line's own frequency, just where ζ̂ is largest, so no periodogram will do for it. It is taken
as the known gain from the samples to ε, times the level of the noise, and only that level is smoothed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._data.source import Source
from .._numerics.control import stop_gradient
from .._numerics.factorisations import solve
from .._numerics.linalg import adjoint, nan_unless, norm, safe_divide, squared
from .._numerics.namespace import xp
from .._numerics.tolerances import HALF_THE_DIGITS
from .._subspace.hankel.blocks import fast_length, lag_sums
from .._subspace.hankel.hankel import run_lengths
from .._subspace.spectrum import ModeErrors, are_real
from .eigenfunctions import Sampled

if TYPE_CHECKING:
    from .._model.fields import ModelFields

LEAD_OF_VARIATES = 0.5
"""In windows. Canonical variates weight the end of the window before, so they are nearer than its middle."""
_FEWEST_SAMPLED, _MOST_SAMPLED = 128, 1024
"""The first leaves enough frequencies to give a level. Past the second, the variance is extrapolated."""
_STRIDES_IN_WINDOW = 6
"""ψ changes little over so short a part of its window."""
_WIDE, _NARROW = 12, 1.5
"""The level is smoothed over so many frequencies. The narrow one sees a line's own wandering."""


def standard_errors(model: ModelFields, source: Source, lead: Any) -> ModeErrors:
    """The estimator's instruments come `lead` windows before the regressors. With none, that is zero.

    Noise in the regressors then biases the rates too, and the errors include that.
    """
    model, source = stop_gradient((model, source))
    spectrum, windows = model.spectrum, source.length - model.delays + 1
    stride = max(min(model.delays // _STRIDES_IN_WINDOW, windows // _FEWEST_SAMPLED), 1)
    needed = -(-windows // stride)
    count = min(needed, _MOST_SAMPLED, max(_FEWEST_SAMPLED, 2**20 // (model.delays * model.channels)))
    psi = Sampled.of(model, source, xp.asarray(stride, np.int32), count).psi
    present = (psi != 0).any(1)
    paired = present & xp.pad(present[1:], (0, 1))
    # A mode that is gone within a stride would magnify the noise without bound.
    rates = xp.clip(stride * spectrum.rates.real, -2, 2) + 1j * stride * spectrum.rates.imag
    steps = xp.where(paired[:, None], xp.roll(psi, -1, 0) - xp.exp(rates) * psi, 0)

    back = xp.ceil(xp.where(lead > 0, lead, 1) * model.basis.measure / stride).astype(np.int32)
    earlier = _earlier(psi, rates, back)
    own, instruments = (
        xp.where(paired[:, None], _duals(model, values), 0)
        for values in (psi, xp.where((earlier != 0).any(1, keepdims=True) | (lead > 0), earlier, psi))
    )

    def slope_of(weights: Array) -> Complex[Array, " rank"]:
        return stride * (weights.conj() * psi).sum(0) * xp.exp(rates)

    def bias_by(weights: Array) -> Complex[Array, " rank"]:
        return safe_divide((weights.conj() * steps).sum(0), xp.where(lead > 0, 0, slope_of(weights)))

    taper = _hann_over_runs(paired).astype(psi.real.dtype)
    # With the taper, the record's ends play no part, so it suits a part of the record too.
    misfit = bias_by(taper * instruments)
    bias = misfit if count < needed else bias_by(instruments)
    # What a biased rate leaves in the steps is no noise.
    unbiased = steps - stride * misfit * xp.exp(rates) * psi
    noise = _Noise.of(unbiased, taper, rates, _white_covariances(model, stride))
    weights = xp.where(lead > 0, instruments, own)
    variance = noise.variance_of(weights) / squared(slope_of(weights))

    energy, power = squared(psi).sum(0), noise.power(psi)
    # The energy varies by the noise's product with any line that stands above it, and with itself.
    expected = count * noise.of_psi
    amplitude = ((xp.maximum(power - 4 * expected, 0) + expected / 2) * noise.of_psi).mean(0) / energy**2
    if count < needed:
        # What the record's ends cause falls as the square of its length, and the rest only as the length.
        unseen = xp.maximum(safe_divide(model.moments.counts[0], stride * energy), 1)
        tapered = weights * taper
        within = xp.minimum(noise.variance_of(tapered) / squared(slope_of(tapered)), variance)
        variance, amplitude = within / unseen + (variance - within) / unseen**2, amplitude / unseen
        # A part that is shorter than a driven mode's memory shows little of its drive, so Cramér and Rao's
        # bound is the floor. A free decay differs in having much of its energy in that first part.
        length = model.moments.counts[0] + model.delays - 1
        decay_times = -spectrum.rates.real * length
        goes_on = 2 / unseen < -xp.expm1(2 * count * xp.minimum(rates.real, 0))
        driven = goes_on & (decay_times > 3) & (lead > 0) & (len(source.starts) == 1)
        variance = xp.maximum(variance, driven * 2 * decay_times / length / length)
        amplitude = xp.maximum(amplitude, safe_divide(driven / 2, decay_times))
    errors = ModeErrors.of_variances(variance, amplitude, are_real(spectrum.rates, model.origin.real))
    return errors._replace(growth=xp.hypot(errors.growth, bias.real), speed=xp.hypot(errors.speed, bias.imag))


def _earlier(psi: Array, rates: Array, back: Int[Array, ""]) -> Complex[Array, "count rank"]:
    """Each ψ as it was so many samples before, carried forward by its rate. Zero where there is none."""
    carried = xp.roll(psi, back, 0) * xp.exp(xp.clip(back * rates.real, -10, 10) + 1j * back * rates.imag)
    return xp.where(xp.arange(len(psi))[:, None] >= back, carried.astype(psi.dtype), 0)


def _white_covariances(model: ModelFields, stride: int) -> Complex[Array, "lags rank"]:
    """Of each ψ at multiples of the stride, for white noise along its mode's shape."""
    spectrum, weights = model.spectrum, xp.where(model.active, model.basis.weights, 0)
    filters = (weights.conj() @ spectrum.left.T * (spectrum.modes / model.scaling.gain).T).sum(1)
    return lag_sums(safe_divide(filters, norm(filters, 0)))[::stride].conj()


def _duals(model: ModelFields, psi: Complex[Array, "count rank"]) -> Complex[Array, "count rank"]:
    """What is left of each eigenfunction once the others are regressed out, at any scale."""
    left, moments = model.spectrum.left, model.moments
    gram = safe_divide(left @ moments.gram @ adjoint(left), moments.counts[0])
    ridge = xp.where(model.spectrum.mode_mask, HALF_THE_DIGITS(gram), 1).astype(gram.dtype)
    return solve(gram + xp.diag(ridge), psi.T).T


class _Noise(NamedTuple):
    """Spectra, over twice as many frequencies as there are samples."""

    of_steps: Float[Array, "frequencies rank"]
    of_psi: Float[Array, "frequencies rank"]

    @staticmethod
    def of(steps: Array, taper: Float[Array, "count 1"], rates: Array, white: Array) -> _Noise:
        """The `rates` are for one stride, and `white` are the covariances that white noise would give ψ."""
        size, real = fast_length(2 * len(steps)), steps.real.dtype
        index = xp.arange(size, dtype=real)[:, None]
        lags = xp.minimum(index, size - index)
        # Wrapped onto these frequencies, since a window can be longer than the run of windows.
        wrapped = xp.pad(white, ((0, -len(white) % size), (0, 0))).reshape(-1, size, len(rates)).sum(0)
        gain = xp.abs(2 * xp.fft.fft(wrapped, axis=0).real - white[0].real)
        stepping = gain * squared(xp.exp(2j * np.pi * index / size) - xp.exp(rates))
        seen, pairs = (xp.fft.ifft(squared(xp.fft.fft(x, size, 0)), axis=0) for x in (taper * steps, taper))
        expected = pairs.real * xp.fft.ifft(stepping, axis=0)

        def level(frequencies: Any) -> Array:
            window = xp.exp(-2 * (np.pi * frequencies * lags / len(steps)) ** 2)
            return safe_divide(*(xp.abs(xp.fft.fft(window * sums, axis=0)) for sums in (seen, expected)))

        # A driven mode's level has a peak of the mode's own width, which smoothing must not flatten.
        wide = level(xp.maximum(_WIDE / (1 + xp.abs(rates.real) * len(steps) / 4), _NARROW))
        smooth = xp.maximum(wide, level(_NARROW) - 2 * wide)
        return _Noise(smooth * stepping, smooth * gain)

    def power(self, values: Array) -> Float[Array, "frequencies rank"]:
        return squared(xp.fft.fft(values, len(self.of_psi), 0))

    def variance_of(self, weights: Array) -> Float[Array, " rank"]:
        """That of a sum of the steps' errors, with these weights."""
        return (self.power(weights) * self.of_steps).mean(0)


def _hann_over_runs(present: Bool[Array, " count"]) -> Float[Array, "count 1"]:
    marks = nan_unless(present, xp.zeros((len(present), 1)))
    ahead, behind = run_lengths(marks), run_lengths(marks[::-1])[::-1]
    return (xp.sin(np.pi * safe_divide(ahead * 1.0, ahead + behind)) ** 2)[:, None]
