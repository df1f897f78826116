"""What would hide modes from the search: padding, spikes, offsets, unlike units and oversampling."""

import numpy as np
from jaxtyping import Inexact

Values = Inexact[np.ndarray, "time channels"]

_SHORTEST_PADDING = 8
_NEIGHBOURS = 16
_MOST_CHANNELS = 10


def without_padding(values: Values) -> Values:
    """A run of one repeated sample at either end is not signal, so it becomes a gap."""
    changes = np.flatnonzero((values[1:] != values[:-1]).any(1))
    if len(changes) < _NEIGHBOURS:
        return values
    index = np.arange(len(values))[:, None]
    first, last = changes[0] + 1, changes[-1] + 1
    before = (index < first) & (first >= _SHORTEST_PADDING)
    after = (index >= last) & (len(values) - last >= _SHORTEST_PADDING)
    return np.where(before | after, np.nan, values)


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


def principal_directions(values: Values) -> Inexact[np.ndarray, "components channels"]:
    """Of a few uncorrelated channels, none of them only round-off."""
    present = values[~np.isnan(values).any(1)]
    if values.shape[1] == 1:
        return np.ones((1, 1), values.dtype)
    _, sigma, directions = np.linalg.svd(present[:: max(len(present) // 20_000, 1)], full_matrices=False)
    return directions[: min(int((sigma > 1e-6 * sigma[0]).sum()), _MOST_CHANNELS) or 1]


def block_means(values: Values, size: int) -> Values:
    """Decimation that keeps every exponential's rate exactly."""
    return (
        values[: len(values) // size * size].reshape(-1, size, values.shape[1]).mean(1)
        if size > 1
        else values
    )
