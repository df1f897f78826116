"""Runs of true values in a mask."""

import numpy as np
from jaxtyping import Array, Bool, Int

from .control import suffix_minimum
from .namespace import xp


def runs(mask: Bool[np.ndarray, " time"]) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """Their starts and lengths."""
    edges = edges_of(mask)
    return edges[::2], edges[1::2] - edges[::2]


def edges_of(mask: Bool[np.ndarray, " time"]) -> Int[np.ndarray, " edges"]:
    """The start and the end of each run, in turn."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False))


def within(edges: Int[Array, " edges"], length: int) -> Bool[Array, " time"]:
    """The mask that has these edges."""
    return xp.searchsorted(edges, xp.arange(length), side="right") % 2 == 1


def true_ahead(mask: Bool[Array, " time"]) -> Int[Array, " time"]:
    """How many entries in a row are true, from each one on."""
    index = xp.arange(len(mask), dtype=xp.int32)
    return suffix_minimum(xp.where(mask, len(mask), index)) - index
