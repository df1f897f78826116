"""Decimation and filtering of samples in which NaN marks a gap."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._numerics.linalg import squared, zero_filled
from .._numerics.namespace import xp
from .._numerics.runs import true_ahead
from .._reporting.budget import spend

Values = Inexact[Any, "time channels"]
Taps = Inexact[Any, "lags filters"]
"""Oldest first, and ending in 1. A single column is shared by the channels."""


def block_means(values: Values, size: int) -> Values:
    """Decimation that keeps every exponential's rate exactly."""
    if size == 1:
        return values
    return values[: len(values) // size * size].reshape(-1, size, values.shape[1]).mean(1)


def whole_windows(values: Values, size: int) -> Bool[Any, " windows"]:
    counts = xp.cumsum(xp.pad(xp.isnan(values).any(1), (1, 0)))
    return counts[size:] == counts[:-size]


def bridged(values: Values, longest: int) -> Bool[Any, " time"]:
    """The samples in gaps of up to that length which lie between measured ones."""
    missing, index = xp.isnan(values).any(1), xp.arange(len(values), dtype=np.int32)
    after, before = true_ahead(missing), true_ahead(missing[::-1])[::-1]
    return missing & (after + before <= longest + 1) & (index >= before) & (index + after < len(values))


def periodogram(values: Values, size: int) -> Float[Any, "size channels"]:
    """Two-sided, with zeros in the gaps. A real record needs only half of the transform."""
    spend(size * values.shape[1] * 20)
    transform = xp.fft.fft if xp.iscomplexobj(values) else xp.fft.rfft
    power = squared(transform(zero_filled(values).T, size)).T
    return xp.concatenate([power, power[size - len(power) : 0 : -1]])


def interpolated(values: Values, missing: Bool[np.ndarray, "time channels"]) -> Values:
    """With straight lines across what is missing. A channel that has no sample stays as it is."""
    index, columns = np.arange(len(values)), list(values.T)
    for channel in np.flatnonzero(missing.any(0) & ~missing.all(0)):
        present = index[~missing[:, channel]]
        columns[channel] = xp.interp(index, present, columns[channel][present]).astype(values.dtype)
    return xp.stack(columns, 1)
