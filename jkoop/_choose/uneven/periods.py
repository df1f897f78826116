"""A record's lines as periods with their harmonics, and their fit at uneven times."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Weights
from ..._estimate.modes.projection import Pieces, Prior, descend_rates
from ..._estimate.modes.trust import detection_threshold

_STEPS = 6
_ENVELOPES = 4
"""About so many growth rates are searched at each frequency."""
_SLOWEST, _FASTEST_GROWTH = 0.1, 40
"""Over the record. A slower line is a trend, which has no optimum, and a faster growth would overflow."""


class Period(NamedTuple):
    """One line, which may grow or decay, or a steady one with harmonics."""

    rate: complex
    harmonics: tuple[int, ...] = (1,)


class Samples(NamedTuple):
    """Times are in steps of the model's dt. The values are whole, centred, and about 1."""

    times: Float[np.ndarray, " time"]
    values: Values
    weights: Weights
    band: tuple[float, float]
    """In radians a step."""

    @property
    def span(self) -> float:
        return float(self.times[-1])

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.values)

    @property
    def threshold(self) -> float:
        cycles = (self.band[1] - self.band[0]) * self.span / (2 * np.pi)
        return detection_threshold(_ENVELOPES * max(round(cycles), 1), self.values.shape[1])

    @property
    def harmonic_cost(self) -> float:
        """The BIC's, since its frequency is known."""
        return self.values.shape[1] * math.log(len(self.times))

    @property
    def floor(self) -> float:
        """Of a misfit. Under a millionth of the record lie a solver's error, and the times' round-off."""
        return 1e-12 * self.values.size

    def cost_of(self, period: Period) -> float:
        return self.threshold + self.harmonic_cost * (len(period.harmonics) - 1)


class Fitted(NamedTuple):
    periods: list[Period]
    prior: Prior
    owners: np.ndarray
    """Each line's period, and −1 for the constant."""
    fit: LinearFit

    @staticmethod
    def of(samples: Samples, periods: list[Period], steps: int = _STEPS) -> "Fitted":
        prior, owners = _prior(samples, periods)
        pieces = Pieces.at_times(samples.values, samples.times, samples.weights)

        def bounded(rates: np.ndarray) -> np.ndarray:
            return np.clip(rates.real, -3, _FASTEST_GROWTH / samples.span) + 1j * rates.imag

        rates, (fit,), _ = descend_rates(pieces, prior, steps, bound=bounded)
        firsts = [rates[owners == n][0] / period.harmonics[0] for n, period in enumerate(periods)]
        moved = [period._replace(rate=complex(rate)) for period, rate in zip(periods, firsts, strict=True)]
        return Fitted(moved, _prior(samples, moved)[0], owners, fit)

    def gain_over(self, other: "Fitted", samples: Samples) -> float:
        """In log-likelihood, less the cost of any more periods and harmonics."""
        freedom = (len(samples.times) - len(self.prior.rates)) * samples.values.shape[1] - 2 * len(
            self.periods
        )
        ratio = (other.fit.misfit + samples.floor) / (self.fit.misfit + samples.floor)
        return (
            max(freedom, 0) / (1 + samples.real) * math.log(ratio)
            - self._cost(samples)
            + other._cost(samples)
        )

    def score(self, samples: Samples) -> float:
        """Minus half the BIC. Unlike the gain, which guards against adding too much, it ranks any rivals."""
        count = samples.values.size / (1 + samples.real)
        return -count * math.log(self.fit.misfit + samples.floor) - self._cost(samples)

    def _cost(self, samples: Samples) -> float:
        return sum(map(samples.cost_of, self.periods))

    def signal_of(self, chosen: np.ndarray) -> Values:
        """Of those lines alone."""
        return self.fit.table.combine(
            chosen[:, None] * self.fit.amplitudes, not np.iscomplexobj(self.fit.residual)
        )


def _prior(samples: Samples, periods: list[Period]) -> tuple[Prior, np.ndarray]:
    """Each period moves by its growth rate, if it is one line, and by its frequency."""
    lines = [(-1, 0)]
    for number, (rate, harmonics) in enumerate(periods):
        signs = (1, -1) if samples.real and rate.imag else (1,)
        lines += [(number, sign * harmonic) for harmonic in harmonics for sign in signs]
    owners, multiples = np.transpose(lines)
    bases = np.array([*(period.rate for period in periods), 0j])[owners]
    rates, places = bases.real + 1j * multiples * bases.imag, np.arange(len(lines))
    partners = places + np.sign(multiples) * (samples.real & (bases.imag != 0))
    free = np.abs(rates) * samples.span > _SLOWEST
    own = (owners[:, None] == np.arange(len(periods))) & free[:, None]
    grows = np.array([len(period.harmonics) == 1 for period in periods], bool)
    turns = own * (multiples * ((bases.imag != 0) | (not samples.real)))[:, None]
    ties = np.block([[own & grows, 0 * own], [0 * own, turns]]).astype(float)
    return Prior(rates, partners, free, np.zeros(()), ties), owners
