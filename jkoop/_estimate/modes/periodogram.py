"""The periodogram, as a check on lines and poles that assumes no model of the noise."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from ..._data.samples import Values, periodogram
from ..._subspace.hankel.blocks import fast_length

_SEGMENTS = 8
"""By chance, so many peaks are in order once in 20,000 records."""
_STOP_BAND = 0.006
"""At 2.2 half-widths of a hump, one mode leaves 0.06 of its power, and two that cancel leave 0.014."""


def end_matched(values: Values) -> Values:
    """Less the slope between its ends, if a trend parts them. That jump would leak into every bin."""
    jump = np.nan_to_num(values[-1] - values[0])
    steps = np.nan_to_num(np.abs(np.diff(values, axis=0)) ** 2).sum(0)
    return values - np.linspace(-0.5, 0.5, len(values))[:, None] * jump * (np.abs(jump) ** 2 > steps / 10)


class Periodogram(NamedTuple):
    """Summed over channels and trajectories. It adds up to their energy."""

    power: Float[np.ndarray, " bins"]

    @staticmethod
    def of(parts: list[Values]) -> "Periodogram":
        length = max(map(len, parts))
        return Periodogram(np.sum([periodogram(p, length).sum(1) for p in parts], 0) / length)

    def _bins(self, rate: complex, least: float, widths: float) -> Float[np.ndarray, " band"]:
        size = len(self.power) / (2 * np.pi)
        reach = min(round(least + widths * abs(rate.real) * size), len(self.power) // 2)
        return np.take(self.power, round(rate.imag * size) + np.arange(-reach, reach + 1), mode="wrap")

    def near(self, rate: complex) -> float:
        """The mean level around a line, from the median, which the line itself does not move."""
        return float(np.median(self._bins(rate, 12, 10))) / math.log(2)

    def around(self, rate: complex) -> tuple[float, bool]:
        """The energy within a pole's width, and whether that is a peak."""
        band = self._bins(rate, 2, 2)
        return band.sum(), band.mean() > np.median(self._bins(rate, 12, 12)) * (2 + 5 / math.sqrt(len(band)))

    @property
    def level(self) -> float:
        return float(np.median(self.power)) / math.log(2)

    def narrow_peak(self) -> float | None:
        """The angular frequency of the tallest oscillation, if a few bins hold nearly all the power there."""
        speeds = 2 * np.pi * np.fft.fftfreq(len(self.power))
        speed = float(speeds[(self.power * (np.abs(speeds) * len(speeds) > 30)).argmax()])
        inner, outer = (self._bins(1j * speed, reach, 0).sum() for reach in (3, 30))
        return speed if inner > 0.85 * outer and abs(speed) * len(speeds) > 30 else None

    def falls_away(self, rate: complex, side: int) -> bool:
        """Whether there is less power a few widths to one side of a pole than at its centre."""
        beside = self._bins(rate - 3.5j * side * (rate.real - 2 / len(self.power)), 1, 1)
        # The poles of a smooth spectrum are broad, so a broad one's fall must also be more than chance.
        margin = 1.2 + (-rate.real > 0.1 * abs(rate)) * 4 / math.sqrt(len(beside))
        without_lines = np.minimum(beside, 5 * np.median(beside))
        return bool(self._bins(rate, 1, 1).mean() > margin * without_lines.mean())

    def is_pass_band(self, rate: complex) -> bool:
        """Whether the hump that a pole lies in ends on both sides as a filter's does, and no modes' can."""
        bins = len(self.power) / (2 * np.pi)
        centre, width = round(rate.imag * bins), max(round(-2 * rate.real * bins), 5)
        smooth = np.roll(uniform_filter1d(self.power, width, mode="wrap"), -centre)
        low = smooth < smooth[0] / 4
        above, below = low.argmax(), low[::-1].argmax() + 1
        margin = round(0.6 * (above + below))
        outside = smooth.take([above + margin, -below - margin], mode="wrap")
        return bool(max(above, below) < abs(centre) and outside.max() < _STOP_BAND * smooth[0])


def swept_band(values: Values) -> tuple[float, float] | None:
    """The angular frequencies that the tallest peak passes through, if it moves one way all the time."""
    size = len(values) // _SEGMENTS
    if size < 16:
        return None
    segments = np.nan_to_num(values[: size * _SEGMENTS]).reshape(_SEGMENTS, size, -1)
    segments = (segments - segments.mean(1, keepdims=True)) * np.hanning(size)[:, None]
    speeds = 2 * np.pi * np.fft.fftfreq(fast_length(min(16 * size, size + 2**16)))
    peaks = speeds[(np.abs(np.fft.fft(segments, len(speeds), 1)) ** 2).sum(2).argmax(1)]
    peaks = peaks if np.iscomplexobj(values) else np.abs(peaks)
    steps = np.diff(peaks)
    mean = steps.mean()
    if abs(steps.sum()) * size < np.pi or (steps / mean).min() < 0.05:
        return None
    return peaks.min() - 2 * abs(mean), peaks.max() + 2 * abs(mean)
