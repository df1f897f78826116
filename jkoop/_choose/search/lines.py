"""Spectral lines: exponentials over the whole record, with the noise that they leave."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates, Weights, partners_of
from ..._estimate.modes.projection import Pieces, Prior, bounded, descend_rates
from ..._reporting.budget import can_spend
from .autoregression import Autoregression
from .imputation import imputed
from .noise_level import NoiseLevel
from .stabilisation import tolerance

Mask = Bool[np.ndarray, " lines"]

SIGNIFICANT = 1.5
"""Times the detection threshold. The search has tried many rates, so a candidate needs this margin."""
_MOST_LINES = 240
FASTEST_DECAY = 1 / 3
"""A line that dies within three samples fits the edge of a jump, and does not ring."""


class Lines(NamedTuple):
    rates: Rates
    """The constant comes first. On real data, both of each conjugate pair are here."""
    significance: Float[np.ndarray, " rates"]
    """Each line's squared amplitude over that amplitude's variance, as a multiple of what noise can reach."""
    fits: list[LinearFit]
    noise: Autoregression
    level: NoiseLevel
    threshold: float

    @property
    def cost(self) -> float:
        """The noise's information criterion, with each line penalised by the threshold for detecting one."""
        return self.noise.cost + self.level.cost + self.threshold * (len(self.rates) - 1)

    @property
    def energies(self) -> Float[np.ndarray, " rates"]:
        """Each line's sum of squares, as if it were alone."""
        total = np.zeros(len(self.rates))
        for fit in self.fits:
            total += fit.line_energies
        return total

    @property
    def inflation(self) -> Float[np.ndarray, " rates"]:
        """The variance inflation factor of each amplitude, in the longest piece."""
        fit = max(self.fits, key=lambda fit: len(fit.residual))
        return np.abs(np.diagonal(fit.table.gram()) * np.diagonal(fit.inverse))

    @property
    def residuals(self) -> list[Values]:
        """With the noise that is expected in short gaps."""
        return [imputed(fit.residual, self.noise) for fit in self.fits]

    @property
    def coloured(self) -> bool:
        return self.noise.order > 0

    @property
    def whitened_weights(self) -> list[Weights]:
        """Those of the samples that the noise's filter leaves."""
        return self.level.after(self.noise.order)

    @property
    def samples(self) -> int:
        return sum(int((~np.isnan(fit.residual)).sum()) for fit in self.fits)


def with_conjugates(rates: Rates, real: bool) -> Rates:
    return np.append(rates, rates[rates.imag % np.pi != 0].conj()) if real else rates


def connected(linked: Bool[np.ndarray, "lines lines"]) -> Bool[np.ndarray, "lines lines"]:
    """Which lines a chain of links joins."""
    return np.linalg.matrix_power(linked | linked.T | np.eye(len(linked), dtype=bool), len(linked))


def joined(rates: Rates, more: Rates, length: int, real: bool) -> Rates:
    """With those of `more` that are not there yet, and on real data their conjugates."""
    for rate in bounded(more[more.imag >= 0] if real else more, length):
        if len(rates) < _MOST_LINES and np.abs(rate - rates[1:]).min(initial=np.inf) > tolerance(
            rate, length
        ):
            rates = np.append(rates, [rate, rate.conjugate()] if real and rate.imag % np.pi else [rate])
    return rates


def optimise(
    parts: list[Values], rates: Rates, steps: int, weights: list[Weights] | None = None, hold: float = 0
) -> tuple[Rates, list[LinearFit]]:
    """A few steps of variable projection, on all rates but the first, which is the constant.

    A line that moves by its own width adds `hold` to the misfit.
    """
    longest, real = max(map(len, parts)), not np.iscomplexobj(parts[0])
    steps = steps if can_spend() else min(steps, 1)
    stiffness = hold / (np.abs(rates.real) + 1 / longest) ** 2
    prior = Prior(rates, partners_of(rates, real), np.arange(len(rates)) > 0, stiffness)
    return descend_rates(
        Pieces.of(parts, weights), prior, steps, bound=lambda rates: bounded(rates, longest)
    )[:2]


def relaxes(rates: Rates) -> Mask:
    """The lines that decay over several samples, and do not oscillate."""
    return (np.abs(rates.imag) < -0.1 * rates.real) & (rates.real > -FASTEST_DECAY)


def oscillates(rates: Rates, length: int) -> Mask:
    """The lines that make a few cycles before they die, or the record ends."""
    return (np.abs(rates.imag) > 10 / length + 5 * np.abs(rates.real)) & (rates.real > -FASTEST_DECAY)
