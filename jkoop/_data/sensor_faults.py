"""What a faulty sensor does to samples: outliers, clipping and dropouts."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._numerics.runs import runs
from .samples import Values

Mask = Bool[np.ndarray, "time channels"]

NEIGHBOURS = 16
"""On each side."""


def with_medians_for_outliers(values: Values, outliers: int = 3, passes: int = 4) -> tuple[Values, Mask]:
    """Each value that is far from all but so many of its neighbours becomes their median."""
    cleaned, spikes = values.copy(), np.zeros(values.shape, bool)
    padded = np.pad(values, ((NEIGHBOURS, NEIGHBOURS), (0, 0)), constant_values=np.nan)
    neighbourhoods = np.lib.stride_tricks.sliding_window_view(padded, 2 * NEIGHBOURS + 1, 0)
    for _ in range(passes):  # tall spikes hide low ones
        kinks = np.nan_to_num(np.abs(np.diff(np.pad(cleaned, ((1, 1), (0, 0)), "reflect"), 2, 0)))
        samples, channels = np.nonzero((kinks > 4 * np.sqrt((kinks**2).mean(0))) & ~spikes)
        near = neighbourhoods[samples, channels]
        medians = medians_of(near)
        distances = np.nan_to_num(np.abs(near - medians[:, None]))
        far = distances[:, NEIGHBOURS] > 6 * np.sort(distances)[:, -1 - outliers]
        far &= (~np.isnan(near)).sum(1) > NEIGHBOURS
        if not far.any():
            break
        cleaned[samples[far], channels[far]], spikes[samples[far], channels[far]] = medians[far], True
    return cleaned, spikes


def medians_of(rows: Inexact[np.ndarray, "rows size"]) -> Inexact[np.ndarray, " rows"]:
    if np.iscomplexobj(rows):
        return medians_of(rows.real) + 1j * medians_of(rows.imag)
    return np.nanmedian(rows, 1) if len(rows) else np.zeros(0)


_FEWEST_RUNS = 3


def saturated(values: Inexact[np.ndarray, "time channels"]) -> Bool[np.ndarray, "time channels"]:
    """Clipping that comes and goes flattens the envelope, and so biases growth rates.

    Clipping that goes on throughout only adds harmonics, and may be the signal's own.
    """
    if np.iscomplexobj(values):
        return saturated(values.real) | saturated(values.imag)
    found = np.zeros(values.shape, bool)
    for channel, column in enumerate(values.T):
        rails = [rail for rail in (np.fmin.reduce(column), np.fmax.reduce(column)) if _is_rail(column, rail)]
        # Counts, rainfall and rectified signals rest on zero by nature.
        if any(rails) and _comes_and_goes(clipped := np.isin(column, rails)):
            found[:, channel] = clipped
    return found


def _is_rail(values: Float[np.ndarray, " time"], extreme: float) -> bool:
    """Whether samples pile up on it, and arrive there in steps that rounding does not explain."""
    held = values == extreme
    starts = runs(held)[0]
    if len(starts) < _FEWEST_RUNS or not _FEWEST_RUNS < held.sum() < 0.4 * (~np.isnan(values)).sum():
        return False
    distances = np.abs(values - extreme)
    levels, counts = np.unique(np.round(distances / np.nanmax(distances), 9), return_counts=True)
    if len(levels) < 16 or counts[0] <= 3 * counts[1:4].max():
        return False
    steps = np.nan_to_num(distances[starts[starts > 0] - 1]) / np.nanmax(distances)
    return bool(np.median(steps) > 2 * np.nanmin(np.diff(levels)))


def _comes_and_goes(clipped: Bool[np.ndarray, " time"]) -> bool:
    pauses, intervals = runs(~clipped)[1], np.diff(runs(clipped)[0])
    return len(intervals) > 0 and bool(pauses[pauses > 8 * np.median(intervals)].sum() > len(clipped) / 5)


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
