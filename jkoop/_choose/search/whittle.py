"""Lines, or a peak of random power in their place? Whittle's likelihood of a band decides."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates, weighted
from ..._numerics.linalg import zero_filled
from .lines import Lines, Mask

_FEWEST_BINS, _WIDTHS = 24, 6
"""A band reaches so many bins, and so many of the peak's widths, past its lines."""
_MOST_CELLS = 200
"""Neighbouring bins are averaged down to so many. The spectrum is smooth over each cell."""
_UPDATES = 30
_MOST_KEPT = 6
"""So many of the strongest lines are tried one by one, and the others all together."""

Indices = Int[np.ndarray, " lines"]


class Comparison(NamedTuple):
    replaced: Mask
    peak_pays: bool


class Spectra(NamedTuple):
    """The Fourier transforms of what the lines leave in each piece, weighted as the samples are."""

    lines: Lines
    energies: Float[np.ndarray, " rates"]
    """The lines' own, which take a pass over the record."""
    transforms: list[Values]

    @staticmethod
    def of(lines: Lines, residuals: list[Values]) -> "Spectra":
        return Spectra(lines, lines.energies, [*map(_transform, lines.fits, residuals)])

    def compare(self, members: Mask, peaks: Rates) -> Comparison:
        """With the best of these peaks in place of the weakest `members`, for each number of them."""
        order = np.flatnonzero(members)[np.argsort(-self.energies[members])]
        groups = np.split(order, range(1, min(len(order), _MOST_KEPT + 1)))
        band, threshold = self._band(groups, peaks), self.lines.threshold
        # A line also pays for how finely the noise fixes its rate and amplitude, as in the BIC.
        each = threshold + 2 * np.log1p(self.lines.significance)
        penalties = np.cumsum([0, *(each[group].sum() for group in groups)])
        costs = [band.cost(kept, peaks) + penalty + threshold for kept, penalty in enumerate(penalties)]
        if band.cost(len(groups), peaks[:0]) + penalties[-1] < min(costs):
            return Comparison(np.zeros_like(members), False)
        replaced = np.concatenate([order[:0], *groups[np.argmin(costs) :]])
        return Comparison(np.isin(np.arange(len(members)), replaced), True)

    def _band(self, groups: list[Indices], peaks: Rates) -> "_Band":
        speeds = np.append(self.lines.rates[np.concatenate(groups)], peaks).imag
        margin = _WIDTHS * np.abs(peaks.real).max()
        low, high, columns = speeds.min() - margin, speeds.max() + margin, []
        for fit, transform in zip(self.lines.fits, self.transforms, strict=True):
            length, spacing = len(transform), 2 * np.pi / len(transform)
            bins = _bins_between(low / spacing, high / spacing, length, np.isrealobj(fit.residual))
            own = np.stack([_transform(fit, _sum_of(fit, group))[bins % length] for group in groups], 1)
            columns.append((spacing * bins, np.full(len(bins), length), transform[bins % length], own))
        speeds, lengths, residual, waves = map(np.concatenate, zip(*columns, strict=True))
        # Channels that share a mode are not independent, and its principal directions are.
        whole = residual + waves.sum(1)
        directions = np.linalg.eigh(whole.conj().T @ whole)[1]
        return _Band(speeds, lengths, residual @ directions, waves @ directions)


def _transform(fit: LinearFit, values: Values) -> Values:
    return np.fft.fft(zero_filled(weighted(values, fit.table.weights)), axis=0, norm="ortho")


def _sum_of(fit: LinearFit, group: Indices) -> Values:
    """Those lines without their conjugates, at the measured samples."""
    table = fit.table._replace(outer=fit.table.outer[:, group], inner=fit.table.inner[:, group])
    return table.combine(fit.amplitudes[group], real=False) * table.present[:, None]


def _bins_between(low: float, high: float, length: int, real: bool) -> Int[np.ndarray, " bins"]:
    """With a margin, and each only once. On real data the negative frequencies repeat the positive."""
    first, end = round(low) - _FEWEST_BINS, round(high) + _FEWEST_BINS
    if real:
        return np.arange(max(first, 1), min(end, length // 2 + 1))
    return np.arange(first, end)[max(end - first - length, 0) // 2 :][:length]


class _Band(NamedTuple):
    speeds: Float[np.ndarray, " bins"]
    lengths: Float[np.ndarray, " bins"]
    """Of each bin's piece."""
    residual: Complex[np.ndarray, "bins channels"]
    waves: Complex[np.ndarray, "bins groups channels"]

    def cost(self, kept: int, peaks: Rates) -> float:
        """The least negative log-likelihood with one of the peaks, if any, and the first groups `kept`."""
        power = np.abs(self.residual + self.waves[:, kept:].sum(1)) ** 2 + 1e-300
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
