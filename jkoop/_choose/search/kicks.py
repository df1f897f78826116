"""Sharp kicks, which show in the errors of an autoregression before any rate is known."""

import math

import numpy as np
from jaxtyping import Float

from ..._data.samples import Values
from .autoregression import Autoregression
from .breaks import SHORTEST_PIECE, Break

_MOST_ORDER = 96
_MOST_KICKS = 12
"""In one trajectory. The filter remembers each for long, so more would leave it too little to learn from."""


_HARD_HIT = 10
"""Where bursts are too many, those within this factor of the tallest are kicks."""
_ONSET = 10
"""The least variance after an onset, over that of the baseline."""


def kicks(parts: list[Values], floor: Float[np.ndarray, " channels"]) -> list[Break]:
    """Bursts in the errors of a long autoregression."""
    order = min(_MOST_ORDER, max(map(len, parts)) // 16)
    found: list[Break] = []
    if order < 4 or np.isnan(np.concatenate(parts)).mean() > 1 / (2 * order):
        return []
    for _ in range(2):  # the second filter is fitted without the first one's bursts
        masked = [part.copy() for part in parts]
        for index, start, stop in found:
            masked[index][start:stop] = np.nan
        noise = Autoregression.fit(masked, floor, order)
        errors = [np.abs(noise.whiten(part)) ** 2 for part in parts]
        usual = np.nanmedian(np.concatenate(errors), 0) / 0.45 + floor
        found = [
            Break(index, *burst)
            for index, own in enumerate(errors)
            for burst in _bursts(np.nan_to_num(own / usual, nan=1).mean(1), len(noise.taps))
        ]
        if not found:
            break
    return found


def _bursts(errors: Float[np.ndarray, " time"], memory: int) -> list[tuple[int, int]]:
    widths, threshold = 2 ** np.arange(7), math.log(len(errors)) + 8
    found: list[tuple[int, int]] = []
    heights = []
    while len(found) <= _MOST_KICKS:
        sums = np.cumsum(np.pad(errors, (1, widths[-1])))
        starts = np.array([(sums[w : w + len(errors)] - sums[: len(errors)]).argmax() for w in widths])
        means = np.maximum((sums[starts + widths] - sums[starts]) / widths, 1)
        # The log-likelihood ratio of a larger variance over so many samples.
        scores = widths / 2 * (means - 1 - np.log(means))
        which = scores.argmax()
        if scores[which] < threshold:
            return sorted(found)
        first = starts[which]
        # A kick spoils the predictions while the filter remembers it, and begins where they first fail.
        earlier = errors[max(first - memory, 0) : first + 1]
        start = max(int(first - np.cumsum(earlier[::-1] - 5).argmax()) - 6, 0)
        found.append((start, int(first) + 4))
        heights.append(scores[which])
        errors[start : first + max(memory + 8, widths[which])] = 1
    # What a hard hit leaves behind is also unpredictable, but far less so than the hit.
    tall = [burst for burst, height in zip(found, heights, strict=True) if height > heights[0] / _HARD_HIT]
    return sorted(tall) if len(tall) < len(found) else []


def onsets(parts: list[Values], floor: Float[np.ndarray, " channels"]) -> list[Break]:
    """The end of each trajectory's baseline: the likeliest change of mean and variance, if that is large."""
    found = []
    for index, part in enumerate(parts):
        present = ~np.isnan(part).any(1, keepdims=True)
        terms = [np.where(present, x, 0) for x in (1, part, np.abs(part) ** 2)]
        before = [np.cumsum(term, 0)[SHORTEST_PIECE:-SHORTEST_PIECE] for term in terms]
        after = [term.sum(0) - own for term, own in zip(terms, before, strict=True)]
        quiet, loud = (
            np.abs(squares / n - np.abs(sums / n) ** 2) + floor + 1e-14
            for n, sums, squares in (before, after)
        )
        costs, rises = (
            (before[0] * np.log(quiet) + after[0] * np.log(loud)).sum(1),
            (loud > _ONSET * quiet).any(1),
        )
        if rises.any() and (at := int(np.where(rises, costs, np.inf).argmin())) > 0:
            at += SHORTEST_PIECE
            found.append(Break(index, at - max(2, at // 16), at + 2))
    return found


def with_first_kicks(parts: list[Values], found: list[Break], starts: list[Break]) -> list[Break]:
    """A kick too early to be predicted from is taken to be the sharpest bend after an onset."""
    early = []
    for index, start, stop in starts if found else []:
        if stop < _MOST_ORDER and all(
            kick.start > 2 * _MOST_ORDER for kick in found if kick.trajectory == index
        ):
            bends = np.nansum(np.abs(np.diff(parts[index][stop : stop + _MOST_ORDER], 2, 0)), 1)
            early.append(Break(index, start, stop + int(bends.argmax()) + 4))
    return sorted(found + early)
