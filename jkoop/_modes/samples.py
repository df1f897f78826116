"""Decimation and filtering of samples in which NaN marks a gap."""

import numpy as np
from jaxtyping import Bool, Inexact

Values = Inexact[np.ndarray, "time channels"]
Taps = Inexact[np.ndarray, "lags filters"]


def block_means(values: Values, size: int) -> Values:
    """Decimation that keeps every exponential's rate exactly."""
    return (
        values[: len(values) // size * size].reshape(-1, size, values.shape[1]).mean(1)
        if size > 1
        else values
    )


def filtered(values: Values, taps: Taps) -> Inexact[np.ndarray, "windows channels"]:
    columns = zip(values.T, np.broadcast_to(taps.T, (values.shape[1], len(taps))), strict=True)
    return np.stack([np.convolve(column, own[::-1], "valid") for column, own in columns], 1)


def whole_windows(values: Values, size: int) -> Bool[np.ndarray, " windows"]:
    counts = np.cumsum(np.append(0, np.isnan(values).any(1)))
    return np.asarray(counts[size:] == counts[:-size])
