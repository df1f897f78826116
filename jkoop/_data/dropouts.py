"""Stretches in which a sensor sticks or reads zero."""

import numpy as np
from jaxtyping import Bool, Inexact

from .._numerics.runs import runs

_SHORTEST = 5
_LONGER_THAN_CHANCE = 4
"""Rounding and clipping also repeat values, in runs of every length up to their longest."""


def dropouts(values: Inexact[np.ndarray, "time channels"]) -> Bool[np.ndarray, "time channels"]:
    """The runs of one value that are unlike the rest of their channel. Those at the ends are padding."""
    repeats, found = values[1:] == values[:-1], np.zeros(values.shape, bool)
    for channel in np.flatnonzero(repeats.sum(0) >= _SHORTEST - 1):
        starts, lengths = runs(repeats[:, channel])
        for start, length in _unlike_the_rest(values[:, channel], starts, lengths + 1):
            found[start : start + length, channel] = True
    return found


def _unlike_the_rest(
    values: Inexact[np.ndarray, " time"], starts: np.ndarray, lengths: np.ndarray
) -> list[tuple[int, int]]:
    inside = (starts > 0) & (starts + lengths < len(values))
    starts, lengths = starts[inside], lengths[inside]
    sizes = np.unique(np.append(1, lengths))
    apart = sizes[1:][sizes[1:] >= np.maximum(_LONGER_THAN_CHANCE * sizes[:-1], _SHORTEST)]
    if not len(apart):
        return []
    starts, lengths = starts[lengths >= apart[0]], lengths[lengths >= apart[0]]
    steps, present = np.nan_to_num(np.abs(np.diff(values))), (~np.isnan(values)).sum()
    # What rests on a schedule, or for much of the time, is signal.
    regular = len(starts) > 2 and all(x.std() < 0.3 * x.mean() for x in (np.diff(starts), lengths))
    if regular or lengths.sum() > 0.4 * present or (steps > 0).sum() < 0.4 * present:
        return []
    # So is what a clipper or a rectifier holds at an extreme, which it reaches and leaves without a jump.
    extreme = np.isin(values[starts].real, [np.nanmin(values.real), np.nanmax(values.real)])
    jumps = np.maximum(steps[starts - 1], steps[starts + lengths - 1]) > 4 * np.median(steps[steps > 0])
    return list(zip(starts[jumps | ~extreme], lengths[jumps | ~extreme], strict=True))
