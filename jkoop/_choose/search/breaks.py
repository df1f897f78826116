"""Change points, as at a kick or a switch. The modes keep their rates, and get new amplitudes."""

from typing import NamedTuple

import numpy as np

from ..._data.samples import Values

SHORTEST_PIECE = 16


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
