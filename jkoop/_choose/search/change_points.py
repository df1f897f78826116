"""Change points: candidate breaks are compared with no breaks by a penalised likelihood ratio."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._data.samples import Values
from ..._estimate.modes.exponentials import Rates
from ..._estimate.modes.periodogram import Periodogram
from ..._estimate.modes.trust import SAMPLES_PER_LINE, detection_threshold
from ..._reporting.budget import can_spend, has_run_out
from .breaks import FEW_BREAKS, Break, split, without_scraps
from .imputation import with_short_gaps_filled
from .kicks import kicks, onsets, with_first_kicks
from .line_search import LineSearch
from .lines import FASTEST_DECAY, SIGNIFICANT, Lines, joined, oscillates
from .modulation import modulated_clusters
from .noise_level import NoiseLevel, fit_in_noise
from .screening import trimmed
from .segmentation import MOST_RINGING, Segmentation, segmentations
from .switch_off import switch_off

_MOST_TRAJECTORIES = 32
_MOST_AMPLITUDES = 1 / 8
"""For each sample, in coloured noise."""
_MOST_STEP_ORDER = 3
"""More lines than these, none of which rings, could follow any smooth shape after a baseline."""
_DECISIVE = 10
"""A difference in BIC that is very strong evidence, on Kass and Raftery's scale."""
_COLOUR_PENALTY = 0.15
"""For each sample: breaks that leave coloured noise must lower its variance by about this share."""
_SAMPLES_PER_LINE = 40
"""A long piece may hold more lines than `MOST_RINGING`, at one for so many samples."""


class Segmented(NamedTuple):
    lines: Lines
    breaks: list[Break]
    search: LineSearch


def best_breaks(
    parts: list[Values],
    unbroken: Lines,
    poles: Rates,
    floor: np.ndarray,
    search_of: Callable[[list[Values], Rates], LineSearch],
) -> Segmented | None:
    """The breaks of the lowest BIC, if any have a lower one than no breaks."""
    if len(parts) > _MOST_TRAJECTORIES or not can_spend():
        return None
    length, real = max(map(len, parts)), not np.iscomplexobj(parts[0])
    spectrum = Periodogram.of(parts)
    selection = _Selection(parts, unbroken, floor, search_of, SAMPLES_PER_LINE * len(poles))
    rough = joined(np.zeros(1, complex), _main_peaks(spectrum, poles, real), length // 10, real)
    starts = onsets(parts, floor)
    selection.try_breaks(with_first_kicks(parts, kicks(parts, floor), starts), rough)
    kicked = selection.best is not None and len(selection.best.breaks) > 1
    if unbroken.energies[_steady_and_alone(unbroken, length)].sum() > spectrum.power.sum() / 2:
        return selection.best

    if selection.best is None:
        selection.try_breaks(starts, rough, step=True)
    if has_run_out():  # any pieces would do better than an unfinished fit of the whole
        return selection.best
    if not _is_modulated(unbroken, real):
        selection.try_segmentations(joined(rough, poles[oscillates(poles, length)][:6], length // 10, real))
    if len(rough) > 1 and len(parts) == 1 and not kicked:
        breaks, rates = switch_off(parts[0], spectrum, rough[1].imag)
        selection.try_breaks(breaks, joined(rough[:1], np.append(rates, rough[2 + real :]), length, real))
    return selection.best


class _Selection:
    """Of the candidates whose likelihood gain is positive, the one of the lowest BIC so far."""

    def __init__(
        self,
        parts: list[Values],
        unbroken: Lines,
        floor: np.ndarray,
        search_of: Callable[[list[Values], Rates], LineSearch],
        shortest: int,
    ) -> None:
        self.parts, self.unbroken, self.floor, self.search_of = parts, unbroken, floor, search_of
        self.length, self.shortest, self.least_cost = max(map(len, parts)), shortest, math.inf
        self.best: Segmented | None = None

    def try_breaks(self, breaks: list[Break], rates: Rates, step: bool = False) -> Lines | None:
        """Search for the lines between these breaks, and return them if they ring or follow a `step`."""
        breaks = without_scraps(self.parts, breaks, self.shortest)
        pieces = self._pieces(breaks)
        if not breaks or not pieces or not can_spend():
            return None
        # The loudest stretch is the least linear, and leaving it out would always lower the BIC.
        if self.best and _variation(pieces) < _variation(self._pieces(self.best.breaks)) / 2:
            return None
        search = self.search_of(pieces, rates[1:])
        lines = search.in_steady_noise()
        ringing = _ringing(lines, max(map(len, pieces)))
        if step and len(lines.rates) <= 1 + _MOST_STEP_ORDER:
            ringing |= (lines.rates.real < 0) & (lines.rates.real > -FASTEST_DECAY) & (lines.significance > 2)
        most = max(MOST_RINGING, sum(map(len, pieces)) // len(pieces) // _SAMPLES_PER_LINE)
        # The share is of the variation within pieces, since a step in the level can hold nearly all energy.
        if lines.energies[ringing].sum() < 0.01 * _variation(pieces) or ringing.sum() > most:
            return None
        # With many amplitudes and a noise filter, short pieces fit anything smooth, such as chaos.
        if lines.coloured and len(pieces) * len(lines.rates) > _MOST_AMPLITUDES * sum(map(len, pieces)):
            return None
        cost = self._cost(lines, breaks)
        if cost < self.least_cost and likelihood_gain(self.unbroken, lines, breaks) > 0:
            self.best, self.least_cost = Segmented(lines, breaks, search), cost
        return lines

    def try_segmentations(self, rough: Rates) -> None:
        """Partition the record, starting from the best candidate so far, or else from these rates."""
        start, filled = Segmentation([], rough), with_short_gaps_filled(self.parts)
        if self.best:
            start = Segmentation(self.best.breaks, _lasting(self.best.lines, self.length))
        for _ in range(2):
            found = self._most_promising(segmentations(filled, start))
            lines = found and self.try_breaks(*found)
            if not (found and lines and len(found.breaks) > len(self.parts)):
                break
            # Some of those breaks may have made up for lines that the search has since found or moved.
            start = Segmentation([], _lasting(lines, self.length))

    def _most_promising(self, candidates: list[Segmentation]) -> Segmentation | None:
        """The one that is worth a search for lines, judged by the rates that it comes with."""
        best, least = None, self.least_cost - _DECISIVE
        for candidate in candidates:
            (breaks, rates), pieces = candidate, self._pieces(candidate.breaks)
            fit = fit_in_noise(pieces, rates, NoiseLevel([None] * len(pieces)), self.floor, 0)
            threshold = detection_threshold(self.length, len(pieces) * len(self.floor))
            lines = Lines(rates, np.ones(len(rates)), *fit, threshold)
            # The search may yet drop some of the lines.
            gains = likelihood_gain(self.unbroken, lines._replace(threshold=threshold / 2), breaks) > 0
            if gains and (cost := self._cost(lines, breaks)) < least:
                best, least = candidate, cost
        return best

    def _pieces(self, breaks: list[Break]) -> list[Values]:
        return [trimmed(piece) for piece in split(self.parts, breaks)]

    def _cost(self, lines: Lines, breaks: list[Break]) -> float:
        """That of the whole record, as if the samples left out had twice the variance of the noise."""
        cost = lines.cost + len(breaks) * _break_penalty(lines) + _coloured_noise_penalty(lines)
        return self.unbroken.samples * cost / lines.samples - math.log(2) * lines.samples


def _variation(pieces: list[Values]) -> float:
    return sum(np.nansum(np.abs(piece - np.nanmean(piece, 0)) ** 2) for piece in pieces)


def likelihood_gain(unbroken: Lines, broken: Lines, breaks: list[Break]) -> float:
    """The fall in BIC over the samples that both fits see, less the penalties of breaks."""
    gain = _cost_between(unbroken, breaks) * broken.samples - broken.cost
    # Leaving samples out moves the cost by chance.
    gain -= _DECISIVE + 4 * math.sqrt(abs(unbroken.samples - broken.samples))
    gain -= max(len(breaks) - FEW_BREAKS, 0) * _break_penalty(broken)
    gain -= unbroken.threshold * _ring_downs_lost(unbroken, broken)
    return gain - _coloured_noise_penalty(broken) * (unbroken.level.steady or not unbroken.coloured)


def _ring_downs_lost(unbroken: Lines, broken: Lines) -> int:
    """A brief ring-down fits within a break. To be rid of its line in that way is no gain."""
    length, rates = max(len(fit.residual) for fit in unbroken.fits), unbroken.rates
    brief = oscillates(rates, length) & (unbroken.significance > SIGNIFICANT) & (rates.real * length < -10)
    brief = rates[brief & (unbroken.inflation < 2)]  # those in a comb describe the break itself
    return int((np.abs(brief.imag[:, None] - broken.rates.imag).min(1) > -3 * brief.real).sum())


def _break_penalty(lines: Lines) -> float:
    """What it takes to describe its place, and one more set of amplitudes as finely as the noise allows."""
    gains = lines.noise.response(1j * lines.rates.imag)
    sizes = [np.abs(f.amplitudes * gains).T ** 2 * np.diagonal(f.table.gram()).real for f in lines.fits]
    return math.log(lines.samples) + np.log1p(np.array(sizes) / 3).sum() / len(sizes)


def _coloured_noise_penalty(lines: Lines) -> float:
    """Extra BIC where the residual is not white, as when breaks approximate a slowly varying amplitude."""
    return _COLOUR_PENALTY * lines.samples * lines.coloured


def _ringing(lines: Lines, length: int) -> Bool[np.ndarray, " rates"]:
    return oscillates(lines.rates, length) & (lines.significance > 2)


def _lasting(lines: Lines, length: int) -> Rates:
    """The lines that ring, and the slow ones of a trend."""
    return lines.rates[_ringing(lines, length) | (np.abs(lines.rates) * length < 10)]


def _cost_between(lines: Lines, breaks: list[Break]) -> float:
    """The mean cost of a sample outside the breaks, which is lower if they leave out the loudest noise."""
    mean = lines.cost / lines.samples
    if lines.level.steady:
        return mean
    costs = [
        np.where(np.isnan(fit.residual), np.nan, -np.log(weights)[:, None])
        for fit, weights in zip(lines.fits, lines.level.weights, strict=True)
        if weights is not None
    ]
    return mean + np.nanmean(np.concatenate(split(costs, breaks))) - np.nanmean(np.concatenate(costs))


def _steady_and_alone(lines: Lines, length: int) -> Bool[np.ndarray, " rates"]:
    """Lines that neither decay nor have strong neighbours, as those of a comb would."""
    rates, energies = lines.rates, lines.energies
    beside = (np.abs(rates.imag[:, None] - rates.imag) * length < 25) & (energies > 0.02 * energies[:, None])
    return (np.abs(rates.real) * length < 0.3) & (beside.sum(1) == 1) & (rates.imag != 0)


def _is_modulated(lines: Lines, real: bool) -> bool:
    """Whether smooth envelopes hold nearly all the energy. They need fewer parameters than pieces would."""
    clusters = [] if lines.coloured else modulated_clusters(lines, (lines.rates.imag >= 0) | (not real))
    return (1 + real) * sum(modulation.share for _, modulation in clusters) > 0.9


def _main_peaks(spectrum: Periodogram, poles: Rates, real: bool) -> Rates:
    """Rough rates for up to six peaks, with a pole's own rate where it has one."""
    power, length = spectrum.power, len(spectrum.power)
    smooth = np.convolve(np.tile(power, 2), [0.25, 0.5, 1, 0.5, 0.25], "same")[2 : length + 2]
    speeds = 2 * np.pi * np.roll(np.fft.fftfreq(length), -2)
    found: list[complex] = []
    level = 20 * np.median(smooth)
    smooth[(np.abs(speeds) * length < 15) | ((speeds < 0) & real)] = 0
    level = max(level, smooth.max() / 100)
    while len(found) < 6 and smooth.max() > level:
        rate = complex(-1 / length, speeds[smooth.argmax()])
        near = poles[(np.abs(poles.imag - rate.imag) < 3 / length - poles.real / 2) & (poles.real < 0)]
        found.append(near[0] if len(near) else rate)
        reach = 20 / length - 4 * found[-1].real
        # The skirts of a peak fall as the square of the distance from it.
        smooth[smooth <= smooth.max() * (reach / np.maximum(np.abs(speeds - rate.imag), reach)) ** 2] = 0
    return np.array(found, complex)
