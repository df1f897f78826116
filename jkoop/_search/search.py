"""A record's modes: lines where exponentials explain it, and predictable poles where something drives it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._record.record import Record
from .autoregression import Autoregression
from .breaks import Break, changes_of_amplitude, kicks, split
from .detection import peaks
from .exponentials import Rates
from .lines import Lines, LineSearch, joined, with_conjugates
from .merging import Mode, merge
from .periodogram import Periodogram
from .screening import Values, block_means
from .stabilisation import (
    MOST_ROWS,
    Pole,
    persistent_lines,
    persistent_poles,
    predictable_rates,
    window_ladder,
)
from .vector_autoregression import VectorAutoregression

_SHORTEST_DECIMATED = 600
_MOST_STRUCK = 24


class Findings(NamedTuple):
    modes: list[Mode]
    """The constant is not among them."""
    decimation: int
    breaks: list[Break]
    coloured: bool = False
    """Whether what the lines leave is coloured noise."""
    uneven: bool = False
    """Whether that noise changes its level."""


def find_modes(parts: list[Values], precision: float) -> Findings:
    """`parts` are trajectories of unit size and no offset, whose samples are known to that `precision`."""
    real, decimation, measured = not np.iscomplexobj(parts[0]), 1, parts
    for _ in range(3):
        parts = [block_means(part, decimation) for part in measured]
        further = _oversampling(parts)
        if further < 2:
            break
        decimation *= further
    parts = [block_means(part, decimation) for part in measured if len(part) >= 4 * decimation]
    record, length = Record.of(parts), max(map(len, parts))
    ladder = {delays: predictable_rates(record, delays) for delays in window_ladder(record, MOST_ROWS)}
    poles = [pole for pole in persistent_poles(ladder, length) if pole.rate.imag >= 0 or not real]

    parts = [_trimmed(part) for part in parts if not np.isnan(part).any(1).all()]
    lines, breaks = _lines_and_breaks(parts, poles, np.full(record.channels, precision**2))
    modes = [mode._replace(rate=mode.rate / decimation) for mode in merge(parts, lines, poles, len(ladder))]
    modes = by_autoregression(measured, modes)
    first = int(np.isnan(measured[0]).any(1).argmin())
    breaks = [(first + start * decimation, first + end * decimation) for start, end in breaks]
    return Findings(modes, decimation, breaks, lines.coloured, not lines.level.steady)


def by_autoregression(parts: list[Values], modes: list[Mode]) -> list[Mode]:
    """With no sensor noise, driven modes are an autoregression's poles, and its fit is the most exact."""
    if not modes or not all(mode.driven and mode.trusted for mode in modes):
        return modes
    found = np.array([mode.rate for mode in modes])
    count, samples = len(with_conjugates(found, not np.iscomplexobj(parts[0]))), sum(map(len, parts))
    rates = VectorAutoregression.fit(parts, 3 * count + parts[0].shape[1], math.log(samples)).rates()
    if len(rates) != count:
        return modes
    rates = rates[np.abs(found[:, None] - rates).argmin(1)]
    agree = (np.abs(rates - found) < -found.real / 2).all()
    return [mode._replace(rate=rate) for mode, rate in zip(modes, rates, strict=True)] if agree else modes


def _lines_and_breaks(parts: list[Values], poles: list[Pole], floor: np.ndarray) -> tuple[Lines, list[Break]]:
    length = max(map(len, parts))
    centres = np.array([pole.rate for pole in poles], complex)
    broad = np.array(
        [p.rate for p in poles if len(p.windows) > 3 and p.rate.real * length < -10 and not p.splits]
    )

    def seeds(parts: list[Values]) -> Rates:
        """A long window splits a driven peak into many lines, which would only be fitted to be dropped."""
        rates = persistent_lines(parts)
        widths = np.minimum(-10 * broad.real, 0.1 * np.abs(broad.imag))
        return np.append(rates[~(np.abs(rates.imag[:, None] - broad.imag) < widths).any(1)], centres)

    def search_of(pieces: list[Values], known: Rates) -> LineSearch:
        return LineSearch(pieces, np.append(seeds(pieces), known), floor)

    whole = search_of(parts, np.zeros(0, complex))
    unbroken, changing = whole.in_steady_noise(), whole.in_changing_noise()
    # Breaks are placed in steady noise, since a changing level would pass off a missed kick as loud noise.
    struck = _struck(parts[0], unbroken, centres, floor, search_of) if len(parts) == 1 else None
    if changing is None or changing.cost > unbroken.cost:
        return (struck.lines, struck.breaks) if struck else (unbroken, [])
    if struck is None:
        return changing, []
    # Loud noise also looks like kicks. It is then fitted by lines that its level does away with.
    rival = struck.search.in_changing_noise()
    broken = rival if rival and len(rival.rates) < len(struck.lines.rates) else struck.lines
    return (broken, struck.breaks) if _gain(changing, broken, struck.breaks) > 0 else (changing, [])


class _Struck(NamedTuple):
    lines: Lines
    breaks: list[Break]
    search: LineSearch


def _struck(
    values: Values,
    unbroken: Lines,
    poles: Rates,
    floor: np.ndarray,
    search_of: Callable[[list[Values], Rates], LineSearch],
) -> _Struck | None:
    """The breaks that explain the record best, if any do better than none."""
    length, real, energy = len(values), not np.iscomplexobj(values), np.nansum(np.abs(values) ** 2)
    rough = joined(np.zeros(1, complex), _main_peaks(values, poles), length // 10, real)
    best: _Struck | None = None
    best_gain = 0.0

    def attempt(candidate: list[Break], rates: Rates) -> Rates:
        """Keep these breaks if they are the best so far. Return the rates that ring between them."""
        nonlocal best, best_gain
        pieces = [_trimmed(piece) for piece in split(values, candidate) if not np.isnan(piece).any(1).all()]
        if not candidate or not pieces or (best and candidate == best.breaks):
            return rough
        search = search_of(pieces, rates[1:])
        broken = search.in_steady_noise()
        ringing = (np.abs(broken.rates.imag) > 10 / length - 5 * broken.rates.real) & (
            broken.significance > 2
        )
        if broken.energies[ringing].sum() < 0.01 * energy or ringing.sum() > _MOST_STRUCK:
            return rough
        if (gain := _gain(unbroken, broken, candidate)) > best_gain:
            best, best_gain = _Struck(broken, candidate, search), gain
        return np.append(0, broken.rates[ringing])

    better = attempt(kicks(values, floor), rough)
    if unbroken.energies[_steady_and_alone(unbroken, length)].sum() > energy / 2:
        return best
    better = max(
        better,
        attempt(*changes_of_amplitude(values, rough)),
        key=lambda rates: (rates is not rough, len(rates)),
    )
    if better is not rough:
        attempt(*changes_of_amplitude(values, better))
    return best


def _gain(unbroken: Lines, broken: Lines, breaks: list[Break]) -> float:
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


def _main_peaks(values: Values, poles: Rates) -> Rates:
    """Rough rates for up to six peaks, with a pole's own rate where it has one."""
    power, length = Periodogram.of([values]).power, len(values)
    smooth = np.convolve(np.tile(power, 2), [0.25, 0.5, 1, 0.5, 0.25], "same")[2 : length + 2]
    speeds = 2 * np.pi * np.roll(np.fft.fftfreq(length), -2)
    found: list[complex] = []
    level = 20 * np.median(smooth)
    smooth[(np.abs(speeds) * length < 15) | ((speeds < 0) & (not np.iscomplexobj(values)))] = 0
    level = max(level, smooth.max() / 100)
    while len(found) < 6 and smooth.max() > level:
        rate = complex(-1 / length, speeds[smooth.argmax()])
        near = poles[(np.abs(poles.imag - rate.imag) < 3 / length - poles.real / 2) & (poles.real < 0)]
        found.append(near[0] if len(near) else rate)
        reach = 20 / length - 4 * found[-1].real
        # The skirts of a peak fall as the square of the distance from it.
        smooth[smooth <= smooth.max() * (reach / np.maximum(np.abs(speeds - rate.imag), reach)) ** 2] = 0
    return np.array(found, complex)


def _trimmed(values: Values) -> Values:
    present = np.flatnonzero(~np.isnan(values).any(1))
    return values[present[0] : present[-1] + 1]


def _oversampling(parts: list[Values]) -> int:
    """By how much the record can be decimated and still have eight samples in its shortest period."""
    most = max(map(len, parts)) // _SHORTEST_DECIMATED
    record = Record.of(parts)
    ladder = window_ladder(record, MOST_ROWS // 3)[-3:]
    if most < 2 or not ladder or np.isnan(block_means(np.asarray(record.values), 2)).mean() > 0.05:
        return 1
    noise = Autoregression.fit(parts, np.full(record.channels, 1e-20), 8)
    lines = peaks([noise.whiten(part)[8:] / np.sqrt(noise.variances) for part in parts if len(part) > 16])
    poles = np.concatenate([predictable_rates(record, delays) for delays in ladder])
    speeds = np.abs(np.append(lines, poles))
    return int(min(most, 16, np.pi / 4 / speeds.max())) if speeds.any() else 1
