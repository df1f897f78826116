"""A mode's complex envelope, fitted by a smooth log-amplitude and a smooth phase."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.polynomial.legendre import legvander

from ..._numerics.factorisations import triangle_of

Blocks = Float[np.ndarray, " blocks"]
ComplexBlocks = Complex[np.ndarray, " blocks"]
Terms = Float[np.ndarray, "blocks terms"]

PENALTY = 4
"""In units of χ², for each real parameter beyond those of one exponential."""
_MOST_DEGREE = 8


class Envelope(NamedTuple):
    """Each stretch has its own amplitude and phase, and they share the rate and how it changes."""

    stretches: Int[np.ndarray, " blocks"]
    times: Blocks
    weights: Blocks
    signal: ComplexBlocks
    noise: ComplexBlocks
    """What the record holds besides, in units in which a weighted misfit is χ²."""

    def smoothed(self) -> tuple[float, ComplexBlocks]:
        """What a smooth envelope adds to the misfit, with its terms' penalty, and its logarithm.

        Near the signal s a misfit is Σ |s|² |Δ log s|², so log-amplitude and phase are two regressions.
        """
        parts = np.split(self.signal + 1e-300, np.flatnonzero(np.diff(self.stretches)) + 1)
        logarithm = np.concatenate([np.log(abs(part)) + 1j * np.unwrap(np.angle(part)) for part in parts])
        laws = np.concatenate([_amplitude_laws(np.abs(part)) for part in parts])
        powers = legvander(2 * self.times / self.times.max() - 1, _MOST_DEGREE)[:, 2:]
        heights = np.sqrt(self.weights) * np.abs(self.signal)
        noise = np.sqrt(self.weights) * self.noise * np.exp(-1j * logarithm.imag)
        target = heights * logarithm + noise
        fits = [_best_fit(self._linear, laws, powers, heights, side) for side in (target.real, target.imag)]
        return fits[0][0] + fits[1][0] - float(np.linalg.norm(noise)) ** 2, fits[0][1] + 1j * fits[1][1]

    def exponential(self, logarithm: ComplexBlocks, first: float, last: float) -> tuple[complex, float]:
        """The best rate between two shares of the envelope's area, and the RMS of what it misses."""
        heights, order = np.abs(self.signal) * np.sqrt(self.weights), np.argsort(self.times)
        shares = np.interp(self.times, self.times[order], np.cumsum(heights[order]))
        heights = heights * ((shares >= first * shares.max()) & (shares <= last * shares.max()))
        terms, target = heights[:, None] * self._linear, heights * logarithm
        best = np.linalg.lstsq(terms, target)[0]
        return best[-1], float(np.linalg.norm(target - terms @ best) / (np.linalg.norm(heights) + 1e-300))

    @property
    def _linear(self) -> Terms:
        return np.column_stack([np.eye(self.stretches[-1] + 1)[self.stretches], self.times])


def _amplitude_laws(amplitude: Blocks) -> Terms:
    """The integrals of rates that go as 1 / A in dry friction, A in drag, and A² in a stiffening spring."""
    rates = np.column_stack([1 / (amplitude + 1e-4 * amplitude.max()), amplitude, amplitude**2])
    return np.cumsum(rates, 0) - rates / 2


def _best_fit(
    fixed: Terms, optional: Terms, nested: Terms, heights: Blocks, target: Blocks
) -> tuple[float, Blocks]:
    """The least penalised misfit and its fit, with any of `optional` and the first few of `nested`."""
    terms = np.hstack([fixed, optional, nested])
    terms /= np.linalg.norm(heights[:, None] * terms, axis=0) + 1e-100
    triangle, always = triangle_of(np.column_stack([heights[:, None] * terms, target])), fixed.shape[1]
    options = []
    for picks in itertools.product([False, True], repeat=optional.shape[1]):
        columns = np.flatnonzero([*[True] * always, *picks, *[True] * nested.shape[1]])
        squares = triangle_of(triangle[:, [*columns, -1]])[:, -1] ** 2
        options += [
            (squares[count:].sum() + PENALTY * (count - always), columns[:count])
            for count in range(always + sum(picks), len(columns) + 1)
        ]
    cost, columns = min(options, key=lambda option: option[0])
    return float(cost), terms[:, columns] @ np.linalg.lstsq(triangle[:, columns], triangle[:, -1])[0]
