"""Where another period may be: the periodogram's peaks, judged again with their harmonics, and decays."""

import math

import numpy as np
from jaxtyping import Float

from ..._data.samples import Values
from ..._numerics.linalg import squared
from .periodogram import OVERSAMPLING, fourier_sums
from .periods import Period, Samples

_PEAKS, _WORK = 40, 20_000
"""So many peaks are judged with harmonics, or fewer if peaks times samples would pass the second number."""
_HARMONICS, _SAMPLES_A_HARMONIC = 5, 8
_NUDGES = np.linspace(-0.2, 0.2, 7)
"""In cycles over the record. The harmonics sharpen a peak, and move it."""
_RIDGE = 1e-3
"""It keeps harmonics from swinging wildly at phases that no sample has."""
_KEPT, _RIVAL = 4, 0.6
"""So many proposals at most, each with at least that share of the best one's gain."""


def proposals(samples: Samples, residual: Values) -> list[Period]:
    """The likeliest first."""
    weights = np.ones(len(residual)) if samples.weights is None else samples.weights
    residual = residual - weights @ residual / weights.sum()
    count = int(np.clip(_WORK // len(residual), 2, _PEAKS))
    speeds = _peaks(samples, residual, weights, 0, count)
    halves = speeds[: count // 8 + 1] / 2  # the tallest peak may be a second harmonic
    found = _with_harmonics(samples, residual, weights, np.append(speeds, halves[halves > samples.band[0]]))
    # A decay must last for some samples.
    for decay in (
        3.0 ** np.arange(1, math.log(samples.span / samples.times[min(12, len(residual) - 1)], 3) + 1)
        / samples.span
    ):
        rates = -decay + 1j * _peaks(samples, residual, weights, decay, 2)
        found += [
            (_gains(samples, residual, weights, np.array([rate]), 1).item(), Period(rate)) for rate in rates
        ]
    if samples.band[0] == 0:
        for rate in np.array([-0.5, -3, -9, -27, 3]) / samples.span + 0j:
            found.append((_gains(samples, residual, weights, np.array([rate]), 1).item(), Period(rate)))
    found.sort(key=lambda one: -one[0])
    kept: list[Period] = []
    for gain, period in found:
        is_new = not any(
            are_alike(period, other, samples) and (len(other.harmonics) > 1) == (len(period.harmonics) > 1)
            for other in kept
        )
        if len(kept) < _KEPT and gain >= min(_RIVAL * found[0][0], found[0][0]) and is_new:
            kept.append(period)
    return kept


def are_alike(first: Period, second: Period, samples: Samples) -> bool:
    """In a real record a descent may cross to the conjugate."""
    speeds = np.array([first.rate.imag, second.rate.imag])
    apart = np.ptp(np.abs(speeds) if samples.real else speeds)
    return bool(apart < 2 * np.pi / samples.span + abs(first.rate.real) + abs(second.rate.real))


def _peaks(samples: Samples, residual: Values, weights: np.ndarray, decay: float, count: int) -> np.ndarray:
    """The speeds at which a matched filter of that decay finds most."""
    low, high = samples.band
    reach = min(samples.span, 5 / decay) if decay else samples.span
    early, step = samples.times <= reach, 2 * np.pi / (reach * (2 if decay else OVERSAMPLING))
    tapered = (residual * (weights * np.exp(-decay * samples.times))[:, None])[early]
    first = max(low, step) if samples.real else -high
    speeds = np.arange(first, max(high, first + step), step)
    power = squared(fourier_sums(samples.times[early], tapered, first, step, len(speeds))).sum(1)
    power = np.pad(power * (np.abs(speeds) >= low), 1)
    tops = np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] > power[2:]))
    return speeds[tops[np.argsort(-power[tops + 1])[:count]]]


def _with_harmonics(
    samples: Samples, residual: Values, weights: np.ndarray, speeds: np.ndarray
) -> list[tuple[float, Period]]:
    most = int(np.clip(len(residual) // _SAMPLES_A_HARMONIC, 1, _HARMONICS)) if samples.real else 1
    found = []
    for speed in speeds:
        nearby = speed + 2 * np.pi * _NUDGES / samples.span
        # Under two cycles, harmonics would fit any shape.
        gains = _gains(
            samples, residual, weights, 1j * nearby, most if abs(speed) * samples.span > 4 * np.pi else 1
        )
        nudge, last = np.unravel_index(gains.argmax(), gains.shape)
        found.append((gains.max(), Period(1j * nearby[nudge], tuple(range(1, last + 2)))))
    return found


def _gains(
    samples: Samples, residual: Values, weights: np.ndarray, rates: np.ndarray, harmonics: int
) -> Float[np.ndarray, "rates harmonics"]:
    """In log-likelihood, of each rate with its first so many harmonics, less their cost."""
    waves = np.exp(rates[:, None] * samples.times - np.maximum(rates.real, 0)[:, None] * samples.span)
    waves = np.cumprod(np.repeat(waves[..., None], harmonics, 2), 2)
    columns = waves.view(float) if samples.real else waves
    columns = (columns - (weights @ columns)[:, None] / weights.sum()) * np.sqrt(weights)[:, None]
    gram = columns.conj().swapaxes(1, 2) @ columns
    sizes = np.trace(gram, axis1=1, axis2=2).real[:, None, None] / gram.shape[1] + 1e-100
    factor = np.linalg.cholesky(gram + _RIDGE * sizes * np.eye(gram.shape[1]))
    weighted = residual * np.sqrt(weights)[:, None]
    explained = squared(np.linalg.solve(factor, columns.conj().swapaxes(1, 2) @ weighted)).sum(2).cumsum(1)
    left = 1 - explained[:, int(samples.real) :: 1 + samples.real] / (squared(weighted).sum() + 1e-100)
    count = residual.size / (1 + samples.real)
    return -count * np.log(np.maximum(left, 1e-12)) - samples.harmonic_cost * np.arange(harmonics)
