"""Spectral lines: exponentials over the whole record, fitted by maximum likelihood in coloured noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .autoregression import Autoregression
from .detection import detection_threshold, peaks
from .exponentials import LinearFit, Rates, bounded, optimise
from .periodogram import Periodogram
from .screening import Values
from .stabilisation import tolerance

_MOST_LINES = 240
_MOST_NOISE_ORDER = 24
_ROUNDS = 5


class Lines(NamedTuple):
    rates: Rates
    """The constant comes first. On real data, both of each conjugate pair are here."""
    significance: Float[np.ndarray, " rates"]
    """Each line's squared amplitude over that amplitude's variance, as a multiple of what noise can reach."""
    fits: list[LinearFit]
    noise: Autoregression
    threshold: float

    @property
    def cost(self) -> float:
        """The noise's information criterion, with each line charged what it takes to detect one."""
        return self.noise.cost + self.threshold * (len(self.rates) - 1)

    @property
    def energies(self) -> Float[np.ndarray, " rates"]:
        """Each line's sum of squares, as if it were alone."""
        each = [
            (np.abs(fit.amplitudes) ** 2).sum(1) * np.diagonal(fit.table.gram()).real for fit in self.fits
        ]
        return np.sum(each, 0)

    @property
    def coloured(self) -> bool:
        return len(self.noise.taps) > 1

    @property
    def samples(self) -> int:
        return sum(int((~np.isnan(fit.residual)).sum()) for fit in self.fits)


def partners_of(rates: Rates, real: bool) -> Int[np.ndarray, " rates"]:
    own = np.arange(len(rates))
    if not real:
        return own
    return np.where(np.abs(rates.imag) % np.pi == 0, own, np.abs(rates[:, None] - rates.conj()).argmin(1))


def with_conjugates(rates: Rates, real: bool) -> Rates:
    return np.append(rates, rates[rates.imag % np.pi != 0].conj()) if real else rates


def joined(rates: Rates, more: Rates, length: int, real: bool) -> Rates:
    """With those of `more` that are not there yet, and on real data their conjugates."""
    for rate in bounded(more[more.imag >= 0] if real else more, length):
        if len(rates) < _MOST_LINES and np.abs(rate - rates[1:]).min(initial=np.inf) > tolerance(
            rate, length
        ):
            rates = np.append(rates, [rate, rate.conjugate()] if real and rate.imag % np.pi else [rate])
    return rates


def find_lines(parts: list[Values], seeds: Rates, floor: Float[np.ndarray, " channels"]) -> Lines:
    """In turn: fit the lines, fit the noise, drop weak lines, and add the peaks that are left."""
    length, real = max(map(len, parts)), not np.iscomplexobj(parts[0])
    threshold = detection_threshold(length, parts[0].shape[1] * len(parts))
    gaps = sum(int(np.diff(np.isnan(part).any(1).astype(int)).clip(0).sum()) + 1 for part in parts)
    order = min(_MOST_NOISE_ORDER, sum(map(len, parts)) // gaps // 12, min(map(len, parts)) // 2)

    def unwhitened(rates: Rates, significance: np.ndarray) -> Lines:
        fits = [LinearFit.of(part, rates) for part in parts]
        return Lines(
            rates,
            significance,
            fits,
            Autoregression.fit([fit.residual for fit in fits], floor, order),
            threshold,
        )

    def whitened(values: Values, noise: Autoregression) -> Values:
        return noise.whiten(values)[len(noise.taps) - 1 :] / np.sqrt(noise.variances)

    def improved(lines: Lines) -> Lines:
        white, rates = [whitened(part, lines.noise) for part in parts], lines.rates
        for steps in (3, 3, 3, 12, 12, 12):
            rates, fits = optimise(white, rates, partners_of(rates, real), steps)
            kept, significance = _pruned(fits, rates, threshold, real)
            rates = rates[kept]
            if kept.all() and steps > 3:
                break
        return unwhitened(rates, significance[kept])

    constant = np.zeros(1, complex)
    best = nothing = unwhitened(constant, np.ones(1))
    seeds = joined(constant, seeds, length, real)[: max(1, sum(part.size for part in parts) // 3) | 1]
    lines = unwhitened(joined(constant, seeds[1:], length, real), np.ones(0))
    for turn in range(_ROUNDS):
        lines = improved(lines)
        gain = best.cost - lines.cost
        if gain > 0:
            best = lines
        elif turn == 0:
            lines = nothing
        more = peaks([whitened(fit.residual, lines.noise) for fit in lines.fits])
        if lines.coloured and turn < 2:  # the filter may have taken a missing line for noise
            level = np.sqrt(
                Periodogram.of([fit.residual for fit in lines.fits]).level / (parts[0].shape[1] * len(parts))
            )
            more = np.append(
                more, peaks([fit.residual / (level + np.sqrt(floor)) for fit in lines.fits])[:12]
            )
        rates = joined(lines.rates, more, length, real)
        if turn > 1 and (gain < 0 or (gain < 2 and len(rates) == len(lines.rates))):
            break
        if len(rates) == len(lines.rates) == 1:
            break
        lines = unwhitened(rates, np.ones(0)) if len(rates) > len(lines.rates) else lines
    return best


def _pruned(
    fits: list[LinearFit], rates: Rates, threshold: float, real: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Backward elimination on whitened data: which lines stay, and their significance."""
    kept, partners = np.ones(len(rates), bool), partners_of(rates, real)
    states = [(fit.amplitudes, fit.inverse) for fit in fits]
    # The noise was measured before this fit, and lines that take up most of the samples hide some of it.
    samples = sum(int((~np.isnan(fit.residual)).sum()) for fit in fits)
    unknowns = len(rates) * (fits[0].residual.shape[1] * len(fits) + 1)
    variance = (
        max(1, sum(np.nansum(np.abs(fit.residual) ** 2) for fit in fits) / samples)
        * samples
        / max(samples - unknowns, 1)
    )
    while True:
        sizes = sum((np.abs(a) ** 2).sum(1) / np.abs(np.diagonal(inverse)) for a, inverse in states)
        significance = np.where(kept, np.nan_to_num(sizes), np.inf) / (variance * threshold)
        weakest = 1 + int(significance[1:].argmin()) if kept[1:].any() else 0
        if weakest == 0 or significance[weakest] > 1:
            return kept, significance
        for j in {weakest, partners[weakest]}:
            kept[j] = False
            states = [
                (a - np.outer(inv[:, j] / inv[j, j], a[j]), inv - np.outer(inv[:, j] / inv[j, j], inv[j]))
                for a, inv in states
            ]
