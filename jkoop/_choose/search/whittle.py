"""Lines, or a peak of random power in their place? Whittle's likelihood of a band decides."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates
from ..._numerics.linalg import squared, zero_filled
from .lines import Lines, Mask

_FEWEST_BINS, _WIDTHS = 24, 6
"""A band reaches so many bins, and so many of the peak's widths, past its lines."""
_MOST_CELLS = 200
"""Neighbouring bins are averaged down to so many. The spectrum is smooth over each cell."""
_UPDATES = 30
_MOST_KEPT = 6
"""Lines beside a peak. With more, the peak explains nothing."""


class Comparison(NamedTuple):
    replaced: Mask
    peak_pays: bool


class Spectra(NamedTuple):
    """The Fourier transforms of what the lines leave in each piece, at one unit for the noise's variance."""

    lines: Lines
    transforms: list[Values]

    @staticmethod
    def of(lines: Lines) -> "Spectra":
        residuals = map(zero_filled, lines.residuals)
        return Spectra(lines, [np.fft.fft(part, axis=0, norm="ortho") for part in residuals])

    def compare(self, members: Mask, peaks: Rates) -> Comparison:
        """With the best of these peaks in place of the weakest `members`, for each number of them."""
        order = np.flatnonzero(members)[np.argsort(-self.lines.energies[members])]
        band, threshold = self._band(order, peaks), self.lines.threshold
        # A line also pays for how finely the noise fixes its rate and amplitude, as in the BIC.
        penalties = np.cumsum([0, *(threshold + 2 * np.log1p(self.lines.significance[order]))])
        counts = [*range(min(len(order), _MOST_KEPT)), len(order)]
        costs = [band.cost(count, peaks) + penalties[count] + threshold for count in counts]
        if band.cost(len(order), peaks[:0]) + penalties[-1] < min(costs):
            return Comparison(np.zeros_like(members), False)
        return Comparison(np.isin(np.arange(len(members)), order[counts[np.argmin(costs)] :]), True)

    def _band(self, order: np.ndarray, peaks: Rates) -> "_Band":
        rates = self.lines.rates[order]
        speeds, margin = np.append(rates.imag, peaks.imag), _WIDTHS * np.abs(peaks.real).max()
        low, high, columns = speeds.min() - margin, speeds.max() + margin, []
        for fit, transform in zip(self.lines.fits, self.transforms, strict=True):
            spacing = 2 * np.pi / len(transform)
            bins = _bins_between(low / spacing, high / spacing, len(transform), np.isrealobj(fit.residual))
            own = _transforms_of_lines(fit, order, rates, spacing * bins)
            columns.append((spacing * bins, 0 * bins + len(transform), transform[bins % len(transform)], own))
        speeds, lengths, residual, waves = map(np.concatenate, zip(*columns, strict=True))
        # Channels that share a mode are not independent, and its principal directions are.
        whole = residual + waves.sum(1)
        directions = np.linalg.eigh(whole.conj().T @ whole)[1]
        return _Band(speeds, lengths, residual @ directions, waves @ directions)


def _bins_between(low: float, high: float, length: int, real: bool) -> Int[np.ndarray, " bins"]:
    """With a margin, and each only once. On real data the negative frequencies repeat the positive."""
    first, end = round(low) - _FEWEST_BINS, round(high) + _FEWEST_BINS
    if real:
        return np.arange(max(first, 1), min(end, length // 2 + 1))
    return np.arange(first, end)[max(end - first - length, 0) // 2 :][:length]


def _transforms_of_lines(
    fit: LinearFit, order: np.ndarray, rates: Rates, speeds: Float[np.ndarray, " bins"]
) -> Complex[np.ndarray, "bins lines channels"]:
    """Each is a geometric sum. Gaps scale its peak by the share that is measured."""
    length, steps = len(fit.residual), rates - 1j * speeds[:, None]
    # A growing line is summed backwards from its end, where the table has it at one.
    signs = np.where(rates.real > 0, -1, 1)
    starts = np.where(rates.real > 0, fit.table.at(length - 1)[order] * np.exp(1j * speeds)[:, None], 1)
    sums = starts * np.expm1(signs * steps * length) / np.expm1(signs * steps + 1e-300)
    return sums[..., None] * fit.amplitudes[order] * fit.table.present.mean() / math.sqrt(length)


class _Band(NamedTuple):
    speeds: Float[np.ndarray, " bins"]
    lengths: Float[np.ndarray, " bins"]
    """Of each bin's piece."""
    residual: Complex[np.ndarray, "bins channels"]
    waves: Complex[np.ndarray, "bins lines channels"]

    def cost(self, kept: int, peaks: Rates) -> float:
        """The least negative log-likelihood with one of the peaks, if any, and the first lines `kept`."""
        power = squared(self.residual + self.waves[:, kept:].sum(1)) + 1e-300
        places = (self.speeds - self.speeds.min()) / np.ptp(self.speeds)
        widths = np.abs(peaks.real)[:, None] + 1 / self.lengths
        shapes = 1 / (1 + ((self.speeds - peaks.imag[:, None]) / widths) ** 2)
        order, edges = np.argsort(places), np.unique(np.linspace(0, len(places), _MOST_CELLS + 1, dtype=int))
        counts = np.diff(edges)[:, None]

        def in_cells(values: Float[np.ndarray, "bins columns"]) -> Float[np.ndarray, "cells columns"]:
            return np.add.reduceat(values[order], edges[:-1]) / counts

        slopes, power = in_cells(np.exp(np.outer(places, [-3, 0, 3]))), in_cells(power)
        options = [np.column_stack([slopes, shape]) for shape in in_cells(shapes.T).T] or [slopes]
        return min(_least_cost(option, power, counts) for option in options)


def _least_cost(
    shapes: Float[np.ndarray, "cells shapes"],
    power: Float[np.ndarray, "cells channels"],
    counts: Float[np.ndarray, "cells 1"],
) -> float:
    """Σ (log S + power / S), for spectra S that are positive sums of the shapes. Each update lowers it."""
    heights = np.median(power[:, None] / shapes[..., None], 0) / shapes.shape[1]
    for _ in range(_UPDATES):
        spectrum = shapes @ heights
        heights *= (shapes.T @ (counts * power / spectrum / spectrum)) / (shapes.T @ (counts / spectrum))
    spectrum = shapes @ heights
    return float((counts * (np.log(spectrum) + power / spectrum)).sum())
