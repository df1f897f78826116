"""What would hide modes from the search: padding, offsets, unlike units and oversampling."""

import numpy as np
from jaxtyping import Inexact

from ..._data.samples import Values

_SHORTEST_PADDING = 8
_FEWEST_CHANGES = 16
_MOST_CHANNELS = 10


def without_padding(values: Values) -> Values:
    """A run of one repeated sample at either end is not signal, so it becomes a gap."""
    changes = np.flatnonzero((values[1:] != values[:-1]).any(1))
    if len(changes) < _FEWEST_CHANGES:
        return values
    index = np.arange(len(values))[:, None]
    first, last = changes[0] + 1, changes[-1] + 1
    before = (index < first) & (first >= _SHORTEST_PADDING)
    after = (index >= last) & (len(values) - last >= _SHORTEST_PADDING)
    return np.where(before | after, np.nan, values)


def principal_directions(values: Values) -> Inexact[np.ndarray, "components channels"]:
    """Of a few uncorrelated channels, none of them only round-off."""
    present = values[~np.isnan(values).any(1)]
    if values.shape[1] == 1:
        return np.ones((1, 1), values.dtype)
    _, sigma, directions = np.linalg.svd(present[:: max(len(present) // 20_000, 1)], full_matrices=False)
    return directions[: min(int((sigma > 1e-6 * sigma[0]).sum()), _MOST_CHANNELS) or 1]


def trimmed(values: Values) -> Values:
    """From the first measured sample to the last."""
    present = np.flatnonzero(~np.isnan(values).any(1))
    return values[present[0] : present[-1] + 1]
