"""Which candidate breaks, if any, let the lines explain a record better."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .breaks import Break, changes_of_amplitude, kicks, split, switch_off
from .exponentials import Rates
from .line_search import LineSearch
from .lines import Lines, joined
from .periodogram import Periodogram
from .screening import Values

_MOST_STRUCK = 24
_FASTEST_DECAY = 1 / 3
"""A line that dies within three samples fits the edge of a jump, and does not ring."""


class Struck(NamedTuple):
    lines: Lines
    breaks: list[Break]
    search: LineSearch


def best_breaks(
    values: Values,
    unbroken: Lines,
    poles: Rates,
    floor: np.ndarray,
    search_of: Callable[[list[Values], Rates], LineSearch],
) -> Struck | None:
    """The breaks that explain the record best, if any do better than none."""
    length, real, energy = len(values), not np.iscomplexobj(values), np.nansum(np.abs(values) ** 2)
    spectrum = Periodogram.of([values])
    rough = joined(np.zeros(1, complex), _main_peaks(spectrum, poles, real), length // 10, real)
    best: Struck | None = None
    best_gain = 0.0

    def attempt(candidate: list[Break], rates: Rates) -> Rates:
        """Keep these breaks if they are the best so far. Return the rates that ring between them."""
        nonlocal best, best_gain
        pieces = [trimmed(piece) for piece in split(values, candidate) if not np.isnan(piece).any(1).all()]
        if not candidate or not pieces or (best and candidate == best.breaks):
            return rough
        search = search_of(pieces, rates[1:])
        broken = search.in_steady_noise()
        ringing = (np.abs(broken.rates.imag) > 10 / length - 5 * broken.rates.real) & (
            broken.significance > 2
        )
        ringing &= broken.rates.real > -_FASTEST_DECAY
        # A step in the level can hold nearly all of the energy, and says nothing of what rings.
        varying = sum(np.nansum(np.abs(piece - np.nanmean(piece, 0)) ** 2) for piece in pieces)
        if broken.energies[ringing].sum() < 0.01 * varying or ringing.sum() > _MOST_STRUCK:
            return rough
        if (gain := gain_by_breaks(unbroken, broken, candidate)) > best_gain:
            best, best_gain = Struck(broken, candidate, search), gain
        return np.append(0, broken.rates[ringing])

    better = attempt(kicks(values, floor), rough)
    if unbroken.energies[_steady_and_alone(unbroken, length)].sum() > energy / 2:
        return best
    better = max(
        better,
        attempt(*changes_of_amplitude(values, rough)),
        key=lambda rates: (rates is not rough, len(rates)),
    )
    if len(rough) > 1:
        candidate, rates = switch_off(values, spectrum, rough[1].imag)
        rates = joined(rough[:1], np.append(rates, rough[2 + real :]), length, real)
        switched = attempt(candidate, rates)
        better = switched if best and best.breaks == candidate else better
    if better is not rough:
        attempt(*changes_of_amplitude(values, better))
    return best


def gain_by_breaks(unbroken: Lines, broken: Lines, breaks: list[Break]) -> float:
    gain = _cost_between(unbroken, breaks) * broken.samples - broken.cost
    # Leaving samples out moves the cost by chance, and breaks also soak up a slowly wandering amplitude.
    gain -= 10 + 4 * math.sqrt(abs(unbroken.samples - broken.samples))
    return gain - 0.15 * broken.samples * broken.coloured


def _cost_between(lines: Lines, breaks: list[Break]) -> float:
    """The mean cost of a sample outside the breaks, which is lower if they leave out the loudest noise."""
    mean, (weights,) = lines.cost / lines.samples, lines.level.weights
    if weights is None:
        return mean
    costs = np.where(np.isnan(lines.fits[0].residual), np.nan, -np.log(weights)[:, None])
    return mean + np.nanmean(np.concatenate(split(costs, breaks))) - np.nanmean(costs)


def _steady_and_alone(lines: Lines, length: int) -> Bool[np.ndarray, " rates"]:
    """Lines that neither decay nor have strong neighbours, which a struck mode's comb of lines would."""
    rates, energies = lines.rates, lines.energies
    beside = (np.abs(rates.imag[:, None] - rates.imag) * length < 25) & (energies > 0.02 * energies[:, None])
    return (np.abs(rates.real) * length < 0.3) & (beside.sum(1) == 1) & (rates.imag != 0)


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


def trimmed(values: Values) -> Values:
    present = np.flatnonzero(~np.isnan(values).any(1))
    return values[present[0] : present[-1] + 1]
