"""Runs of true values in a mask."""

import numpy as np
from jaxtyping import Bool, Int


def runs(mask: Bool[np.ndarray, " time"]) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """Their starts and lengths."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]
