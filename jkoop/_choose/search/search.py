"""Choosing a record's modes: lines where exponentials fit it, and predictable poles where it is driven."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.record import Record
from ..._data.samples import Values, block_means
from ..._estimate.modes.exponentials import LinearFit, Rates
from ..._estimate.modes.imputation import short_gaps
from ..._estimate.modes.lines import Span
from ..._reporting.budget import portion
from .autoregression import Autoregression
from .breaks import Break, spans, split
from .change_points import best_breaks, likelihood_gain
from .detection import peaks
from .harmonics import harmonics, period_of
from .imputation import with_short_gaps_filled
from .line_search import LineSearch
from .lines import FASTEST_DECAY, Lines, oscillates, with_conjugates
from .merging import Mode, merge
from .noise_level import NoiseLevel
from .screening import trimmed
from .stabilisation import (
    MOST_ROWS,
    Pole,
    persistent_lines,
    persistent_poles,
    predictable_rates,
    window_ladder,
)

_SHORTEST_DECIMATED = 600
_PASS_BAND = 0.75 * np.pi
"""Block means colour the noise near their own Nyquist frequency, so faster poles are theirs."""
_DRIVEN_MISMATCH = 0.01
"""A record that repeats more exactly than this is not driven by noise."""
_LEAST_UNEXPLAINED = 1e-4


class Findings(NamedTuple):
    modes: list[Mode]
    """The constant is not among them."""
    decimation: int = 1
    breaks: list[Break] = []
    spans: tuple[Span, ...] = ()
    """The pieces between the breaks, in decimated samples."""
    noise: Autoregression | None = None
    """What the lines leave."""
    level: NoiseLevel = NoiseLevel([None])
    directions: Any = None
    """Of the components that were searched."""
    cut_short: bool = False
    """Whether the budget of work ran out."""

    @property
    def coloured(self) -> bool:
        return self.noise is not None and self.noise.order > 0

    @property
    def has_candidates(self) -> bool:
        return any(mode.trusted for mode in self.modes)

    def lines(self, real: bool) -> Rates:
        """The constant and the modes that nothing drives, with their conjugates on real data."""
        rates = [mode.rate for mode in self.modes if not mode.driven]
        return with_conjugates(np.array([0, *rates], complex), real)


def find_modes(parts: list[Values], precision: float) -> Findings:
    """`parts` are trajectories of unit size and no offset, whose samples are known to that `precision`."""
    floor = np.full(parts[0].shape[1], precision**2)
    findings = _lines_and_poles(parts, floor)
    return _as_harmonics(parts, findings, floor) or findings


def _as_harmonics(parts: list[Values], findings: Findings, floor: np.ndarray) -> Findings | None:
    """For a periodic record, if the lines that were found leave out much of what repeats."""
    repetition, length, real = period_of(parts), max(map(len, parts)), not np.iscomplexobj(parts[0])
    trusted = findings._replace(modes=[mode for mode in findings.modes if mode.trusted])
    if repetition is None or (
        repetition[1] > _DRIVEN_MISMATCH and any(mode.driven for mode in trusted.modes)
    ):
        return None
    rates = trusted.lines(real)
    # Regular taps repeat too, and their modes are those that ring down.
    ringing = np.append(0, rates[oscillates(rates, length) & (rates.real * length < -3)])
    if findings.breaks and _unexplained(split(parts, findings.breaks), ringing) < 0.5:
        return None
    if _unexplained(parts, rates) < 2 * repetition[1] + _LEAST_UNEXPLAINED:
        return None
    lines = harmonics(parts, repetition[0], floor)
    modes = [Mode(rate, True) for rate in lines.rates[1:] if rate.imag > 0 or not real]
    spans = tuple((index, 0, len(part)) for index, part in enumerate(parts))
    return Findings(modes, 1, [], spans, lines.noise, lines.level) if modes else None


def _unexplained(pieces: list[Values], rates: Rates) -> float:
    """The share of the variation within pieces that these lines leave. The constant is the first."""
    left, whole = (sum(LinearFit.of(piece, own).misfit for piece in pieces) for own in (rates, rates[:1]))
    return left / (whole + 1e-300)


def _lines_and_poles(parts: list[Values], floor: Float[np.ndarray, " channels"]) -> Findings:
    real, decimation, measured = not np.iscomplexobj(parts[0]), 1, parts
    for _ in range(3):
        parts = [block_means(part, decimation) for part in measured]
        further = _oversampling(parts)
        if further < 2:
            break
        decimation *= further
    means = [block_means(part, decimation) for part in measured]
    used = [i for i, part in enumerate(means) if len(part) >= 4 and not np.isnan(part).any(1).all()]
    parts = [means[i] for i in used]
    filled = with_short_gaps_filled(parts)
    record, length = Record.of(filled), max(map(len, parts))
    ladder = {delays: predictable_rates(record, delays) for delays in window_ladder(record, MOST_ROWS)}
    poles = [pole for pole in persistent_poles(ladder, length) if pole.rate.imag >= 0 or not real]
    poles = [pole for pole in poles if decimation == 1 or abs(pole.rate.imag) < _PASS_BAND]

    firsts = [int(np.isnan(part).any(1).argmin()) for part in parts]
    parts, filled = ([trimmed(part) for part in own] for own in (parts, filled))
    lines, breaks = _lines_and_breaks(parts, poles, floor)
    if not breaks:
        # A filter that also has to predict the lines leaves ripples in the spectrum of what it fills.
        filled = [
            np.where(short_gaps(part)[:, None], fit.signal + np.nan_to_num(noise), part)
            for part, fit, noise in zip(parts, lines.fits, lines.residuals, strict=True)
        ]
    modes = merge(filled, lines, poles, len(ladder), len(breaks))
    modes = [mode.slowed(decimation) for mode in modes if decimation == 1 or abs(mode.rate.imag) < np.pi]
    places = [(i, samples.start, len(trimmed(parts[i][samples]))) for i, samples in spans(parts, breaks)]
    places = places if breaks else [(i, 0, len(part)) for i, part in enumerate(parts)]
    pieces = tuple((used[i], firsts[i] + at, firsts[i] + at + size) for i, at, size in places)
    breaks = [Break(used[i], *((firsts[i] + at) * decimation for at in ends)) for i, *ends in breaks]
    return Findings(modes, decimation, breaks, pieces, lines.noise, lines.level)


def _lines_and_breaks(parts: list[Values], poles: list[Pole], floor: np.ndarray) -> tuple[Lines, list[Break]]:
    length = max(map(len, parts))
    centres = np.array([pole.rate for pole in poles], complex)
    broad = np.array(
        [p.rate for p in poles if len(p.windows) > 3 and p.rate.real * length < -10 and not p.splits]
    )

    def seeds(parts: list[Values]) -> Rates:
        """A long window splits a driven peak into many lines, which would only be fitted to be dropped."""
        rates = persistent_lines(with_short_gaps_filled(parts))
        widths = np.minimum(-10 * broad.real, 0.1 * np.abs(broad.imag))
        apart = ~(np.abs(rates.imag[:, None] - broad.imag) < widths).any(1)
        # Poles that die at once are the noise's colour. As lines they would all fit the first few samples.
        return np.append(rates[apart], centres[centres.real > -FASTEST_DECAY])

    def search_of(pieces: list[Values], known: Rates) -> LineSearch:
        return LineSearch(pieces, np.append(seeds(pieces), known), floor)

    with portion(0.6):
        whole = search_of(parts, np.zeros(0, complex))
        unbroken = whole.in_steady_noise()
    with portion(0.4):
        changing = whole.in_changing_noise()
    # Breaks are placed in steady noise, since a changing level would pass off a missed kick as loud noise.
    segmented = best_breaks(parts, unbroken, centres, floor, search_of)
    if changing is None or changing.cost > unbroken.cost:
        return (segmented.lines, segmented.breaks) if segmented else (unbroken, [])
    if segmented is None:
        return changing, []
    # Loud noise also looks like kicks. The lines that fit it vanish once samples are weighted by its level.
    weighted = segmented.search.in_changing_noise()
    fewer = weighted is not None and len(weighted.rates) < len(segmented.lines.rates)
    tried = [one for one in (None if fewer else segmented.lines, weighted) if one and len(one.rates) > 1]
    if any(likelihood_gain(changing, one, segmented.breaks) > 0 for one in tried):
        return tried[0], segmented.breaks
    return changing, []


def _oversampling(parts: list[Values]) -> int:
    """By how much the record can be decimated and still have eight samples in its shortest period."""
    most = max(map(len, parts)) // _SHORTEST_DECIMATED
    record = Record.of(parts)
    ladder = window_ladder(record, MOST_ROWS // 3)[-3:]
    if most < 2 or not ladder or np.isnan(block_means(np.asarray(record.values), 2)).mean() > 0.05:
        return 1
    noise = Autoregression.fit(parts, np.full(record.channels, 1e-20), 8)
    lines = peaks([noise.whiten(part)[8:] / np.sqrt(noise.variances) for part in parts if len(part) > 16])
    poles = np.concatenate([predictable_rates(record, delays, spare=0) for delays in ladder])
    poles = poles[poles.real > math.log(0.01)]
    speeds = np.abs(np.append(lines, poles))
    return int(min(most, 16, np.pi / 4 / speeds.max())) if speeds.any() else 1
