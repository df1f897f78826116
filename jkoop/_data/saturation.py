"""Samples that a sensor clips while the signal is loud."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._numerics.runs import runs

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
