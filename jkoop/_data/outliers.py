"""Samples that stand far from nearly all of their neighbours."""

import numpy as np
from jaxtyping import Bool, Inexact

Values = Inexact[np.ndarray, "time channels"]
Mask = Bool[np.ndarray, "time channels"]

NEIGHBOURS = 16
"""On each side."""


def without_outliers(values: Values, outliers: int = 3, passes: int = 4) -> tuple[Values, Mask]:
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
