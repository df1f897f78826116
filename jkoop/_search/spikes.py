"""Outliers of a few samples, which the search leaves out."""

import numpy as np

from .screening import Values

_NEIGHBOURS = 16


def find_spikes(values: Values) -> list[tuple[int, int, complex]]:
    """The sample, the channel and the local median of each value that is far from all its neighbours."""
    if len(values) < 4 * _NEIGHBOURS:
        return []
    kinks = np.nan_to_num(np.abs(np.diff(np.pad(values, ((1, 1), (0, 0)), "reflect"), 2, 0)))
    found = []
    for sample, channel in np.argwhere(kinks > 4 * np.sqrt((kinks**2).mean(0)))[:10_000]:
        near = values[max(sample - _NEIGHBOURS, 0) : sample + _NEIGHBOURS + 1, channel]
        near = near[~np.isnan(near)]
        if len(near) > _NEIGHBOURS:
            median = np.median(near)
            # The fourth largest, so that a spike may be up to three samples wide.
            if abs(values[sample, channel] - median) > 6 * np.sort(np.abs(near - median))[-4]:
                found.append((int(sample), int(channel), median))
    # Pulses as frequent as this are the signal.
    return found if len(found) <= max(6, values.size / 200) else []
