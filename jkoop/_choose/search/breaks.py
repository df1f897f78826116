"""Change points, as at a kick or a switch. The modes keep their rates, and get new amplitudes."""

from typing import NamedTuple

import numpy as np

from ..._data.samples import Values
from ..._estimate.modes.trust import SCRAP

SHORTEST_PIECE = 16
FEW_BREAKS = 4
"""With more, pieces can follow a mode that is driven all the time."""


class Break(NamedTuple):
    """The samples of a trajectory within which it happens."""

    trajectory: int
    start: int
    stop: int


def spans(parts: list[Values], breaks: list[Break]) -> list[tuple[int, slice]]:
    """Each piece with its own amplitudes: its trajectory, and its samples from the first measured one."""
    found = []
    for index, part in enumerate(parts):
        own = [each for each in breaks if each.trajectory == index]
        firsts, lasts = [0, *(each.stop for each in own)], [*(each.start for each in own), len(part)]
        for first, last in zip(firsts, lasts, strict=True):
            present = np.flatnonzero(~np.isnan(part[first:last]).any(1))
            if len(present) > 3 and (not own or last - first >= SHORTEST_PIECE):
                found.append((index, slice(first + int(present[0]), last)))
    return found


def split(parts: list[Values], breaks: list[Break]) -> list[Values]:
    return [parts[index][samples] for index, samples in spans(parts, breaks)]


def without_scraps(parts: list[Values], breaks: list[Break], shortest: int) -> list[Break]:
    """The breaks widened over the pieces that are shorter than that, and a scrap of the longest.

    Many lines fit such a piece exactly, with amplitudes that round-off decides.
    """
    pieces = [Break(index, samples.start, samples.stop) for index, samples in spans(parts, breaks)]
    shortest = min(shortest, int(SCRAP * max((stop - start for _, start, stop in pieces), default=0)))
    scraps = [piece for piece in pieces if piece.stop - piece.start < shortest]
    struck, widened = {each.trajectory for each in breaks}, list[Break]()
    for index, start, stop in sorted(breaks + [each for each in scraps if each.trajectory in struck]):
        if widened and widened[-1].trajectory == index and start <= widened[-1].stop:
            _, start, earlier = widened.pop()
            stop = max(stop, earlier)
        widened.append(Break(index, start, stop))
    return widened
