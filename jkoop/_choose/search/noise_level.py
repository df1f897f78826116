"""Noise whose variance changes along a record, as that of counts does while they decay."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates, Weights
from ..._estimate.modes.imputation import short_gaps
from ..._estimate.modes.lines import whitened
from .autoregression import Autoregression
from .imputation import autoregression_through_gaps, imputed

LEVEL_TURNS = 2
"""The level is measured on a fit, which is then weighted by it. Twice is enough for both to settle."""
_FIRST_SPLIT, _SPLIT = 30, 12
"""What a split must gain, as twice a log-likelihood. Steady Gaussian noise does not reach the first."""
_SHORTEST_SEGMENT = 12
_SPLITS_TRIED = 48
"""From each end of a segment, in equal ratios."""

Index = Int[np.ndarray, " segments"] | int


class NoiseLevel(NamedTuple):
    """A variance that is constant over each of a few segments. Steady noise has one, and no weights."""

    weights: list[Weights]
    """For each trajectory, the record's mean variance over that at each sample."""
    cost: float = 0
    """What it adds to the information criterion of the weighted noise."""

    @staticmethod
    def of(
        residuals: list[Values], noise: Autoregression, floor: Float[np.ndarray, " channels"], lines: int
    ) -> "NoiseLevel":
        """From what so many `lines` leave. The channels share it, and no variance is under `floor`."""
        innovations = np.concatenate([noise.whiten(imputed(part, noise)) for part in residuals])
        power = ((np.abs(innovations) ** 2 + floor) / noise.variances).mean(1)
        # Lines could pass through every sample of a shorter segment, and leave it no noise.
        lengths, variances = _segments(power, max(_SHORTEST_SEGMENT, 3 * lines))
        if len(lengths) == 1:
            return NoiseLevel([None] * len(residuals))
        weights = np.repeat(np.average(variances, weights=lengths) / variances, lengths)
        counts = (~np.isnan(np.concatenate(residuals))).sum(1)
        ends = np.cumsum([len(part) for part in residuals[:-1]], dtype=int)
        penalty = _FIRST_SPLIT + _SPLIT * (len(lengths) - 2)
        return NoiseLevel([*np.split(weights, ends)], penalty - counts @ np.log(weights))

    @property
    def steady(self) -> bool:
        return self.weights[0] is None

    @property
    def loudest(self) -> float:
        """The largest variance over the mean one."""
        return max(1 if weights is None else 1 / weights.min() for weights in self.weights)

    def after(self, samples: int) -> list[Weights]:
        return [None if weights is None else weights[samples:] for weights in self.weights]


def fit_in_noise(
    parts: list[Values],
    rates: Rates,
    level: NoiseLevel,
    floor: Float[np.ndarray, " channels"],
    turns: int,
) -> tuple[list[LinearFit], Autoregression, NoiseLevel]:
    """The amplitudes of these rates and the noise that they leave, its level measured anew `turns` times."""
    fits = [LinearFit.of(part, rates, own) for part, own in zip(parts, level.weights, strict=True)]
    noise = autoregression_through_gaps([fit.weighted_residual for fit in fits], floor)
    if turns:
        measured = NoiseLevel.of([fit.residual for fit in fits], noise, floor, len(rates))
        if not (measured.steady and level.steady):
            return fit_in_noise(parts, rates, measured, floor, turns - 1)
    return fits, noise, level


def standardised(values: Values, fit: LinearFit, noise: Autoregression) -> Values:
    """Whitened to unit variance, through any short gaps."""
    if not noise.order or not short_gaps(values).any():
        return noise.standardised(values)
    return whitened(values, fit.signal, noise.taps) / np.sqrt(noise.variances)


def _segments(
    power: Float[np.ndarray, " time"], shortest: int
) -> tuple[Int[np.ndarray, " segments"], Float[np.ndarray, " segments"]]:
    """Their lengths and mean powers, by binary segmentation."""
    energies = np.cumsum(np.append(0, np.nan_to_num(power)))
    counts = np.cumsum(np.append(0, ~np.isnan(power)))
    round_off = 1e-10 * energies[-1] / max(counts[-1], 1) + 1e-300

    def mean(first: Index, last: Index) -> Float[np.ndarray, " segments"]:
        return (energies[last] - energies[first]) / np.maximum(counts[last] - counts[first], 1) + round_off

    def cost(first: Index, last: Index) -> Float[np.ndarray, " segments"]:
        count = counts[last] - counts[first]
        return np.where(count < shortest, np.inf, count * np.log(mean(first, last)))

    def splits(first: int, last: int, penalty: float = _SPLIT) -> list[int]:
        if counts[last] - counts[first] < 2 * shortest:
            return []
        sizes = np.geomspace(shortest, (last - first) / 2, _SPLITS_TRIED).astype(int)
        tried = np.append(first + sizes, last - sizes)
        gains = cost(first, last) - cost(first, tried) - cost(tried, last)
        at = int(tried[gains.argmax()])
        return [*splits(first, at), at, *splits(at, last)] if gains.max() > penalty else []

    bounds = np.array([0, *splits(0, len(power), _FIRST_SPLIT), len(power)])
    return np.diff(bounds), mean(bounds[:-1], bounds[1:])
