"""Fourier sums at uneven times, and the band that a set of times can show."""

import math

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy.fft import fft, next_fast_len

OVERSAMPLING = 5
"""Frequencies to a cycle over the record."""
MOST_FREQUENCIES = 4_000_000
_SPREAD = 4
"""Each sample is spread over so many grid points on each side, which gives four digits."""
_SHORT_STEPS, _REACH = 0.25, 30
"""The band ends at the Nyquist rate of that quantile of steps. Aliases count to so many times as far."""
_EXACT = 0.999
"""A spectral window that returns to this height belongs to a grid."""


def fourier_sums(
    times: Float[np.ndarray, " time"],
    values: Inexact[np.ndarray, "time channels"],
    first: float,
    step: float,
    count: int,
) -> Complex[np.ndarray, "count channels"]:
    """Σ values · exp(−iω·time), at ω = first + n · step, by a non-uniform FFT (Greengard and Lee)."""
    size, offsets = next_fast_len(2 * count + 4 * _SPREAD), np.arange(count) - count // 2
    centred = values * np.exp(-1j * (first + step * (count // 2)) * times)[:, None]
    places = times * step / (2 * np.pi) * size
    cells = np.floor(places)[:, None].astype(int) + np.arange(1 - _SPREAD, 1 + _SPREAD)
    width = 4 * _SPREAD / (3 * np.pi)
    grid = np.zeros((size, values.shape[1]), complex)
    np.add.at(
        grid, cells % size, np.exp(-((cells - places[:, None]) ** 2) / width)[..., None] * centred[:, None]
    )
    taper = math.sqrt(np.pi * width) * np.exp(-width * (np.pi * offsets / size) ** 2)
    return fft(grid, axis=0, overwrite_x=True)[offsets] / taper[:, None]


def default_band(times: Float[np.ndarray, " time"]) -> tuple[float, float]:
    """Up to the Nyquist rate of the short steps, and past every strong alias, as of a daily round."""
    span, nyquist = times[-1], 0.5 / np.quantile(np.diff(times), _SHORT_STEPS)
    most, step = MOST_FREQUENCIES / (OVERSAMPLING * span), 1 / (OVERSAMPLING * span)
    if (grid := _grid_step(times)) is not None:
        return 0.0, min(0.5 / grid, most)
    count = round(min(_REACH * nyquist, most / 4) / step)
    window = np.abs(fourier_sums(times, np.ones((len(times), 1)), 0, 2 * np.pi * step, count)[:, 0]) / len(
        times
    )
    # Above the main lobe, and above what random times would reach.
    tall = np.flatnonzero(window > max(0.5, math.sqrt(2 * math.log(count) / len(times))))
    tall = tall[tall * step > 0.5 * len(times) / span]
    return 0.0, min(max(nyquist, (tall[0] + tall[-1]) * step if len(tall) else 0), most)


def _grid_step(times: Float[np.ndarray, " time"]) -> float | None:
    """On a grid, however sparse, nothing tells a frequency past its Nyquist rate from its alias."""
    steps = np.diff(times)
    for parts in range(1, 1 + _REACH // 4):
        counts = np.rint(steps / steps.min() * parts)
        step = times[-1] / counts.sum()
        if abs(np.exp(2j * np.pi * times / step).mean()) > _EXACT:
            return float(step)
    return None
