"""Records that stay on disk and are read piece by piece, once for each pass."""

import contextlib
import itertools
import mmap
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numerics.control import accumulate, add
from .._numerics.interpolation import MARGIN
from .._reporting.progress import progress_bar
from .source import Piece, Source, halo, padded_length

T = TypeVar("T")

PIECE_VALUES = 2**20
"""8 MB in float64: enough to keep an FFT busy, and little beside any machine's memory."""

# Compiled code names a file by number, so that it is reused for the next file and keeps none open.
_readers: dict[int, Callable[[int, int], np.ndarray]] = {}
_handles = itertools.count()


def release_pages(values: np.ndarray) -> None:
    """Mapped pages count as the process's memory until they are given back."""
    mapping = getattr(values, "_mmap", None)
    # Giving back a copy-on-write page would lose the user's changes to it.
    if mapping is not None and getattr(values, "mode", "c") != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


class Streamed(Source):
    needs_jax: ClassVar = True

    handle: Int[Array, ""] | np.int32
    delays: int = eqx.field(static=True)
    length: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def fold(self, function: Callable[[Piece], T], merge: Callable[[T, T], T] = add) -> T:
        count = min(self.length, max(PIECE_VALUES // self.channels, 4 * self.delays))
        rows = MARGIN + count + halo(self.delays)

        def read(handle: Array, first: Array) -> np.ndarray:
            return _readers[int(handle)](int(first) - MARGIN, rows)

        def on_piece(first: Array) -> T:
            shape = jax.ShapeDtypeStruct((rows, self.channels), self.dtype)
            return function(Piece(jax.pure_callback(read, shape, self.handle, first), first, count))

        return accumulate(on_piece, jnp.arange(0, self.length, count), merge)


@contextlib.contextmanager
def streaming(values: np.ndarray, dtype: Any, delays: int, progress: bool | None) -> Iterator[Streamed]:
    """A source for a memory map. Results must be waited for before the context closes."""
    with progress_bar(len(values), "pass 1", progress, unit="samples") as bar:
        passes = itertools.count(1)

        def read(start: int, rows: int) -> np.ndarray:
            piece = np.full((rows, values.shape[1]), np.nan, dtype)
            part = values[max(start, 0) : start + rows]
            piece[max(-start, 0) :][: len(part)] = part
            release_pages(values)
            if start < 0:
                bar.reset()
                bar.set_description(f"pass {next(passes)}")
            bar.update(min(start + rows, len(values)) - bar.n)
            return piece

        handle = next(_handles)
        _readers[handle] = read
        try:
            yield Streamed(
                np.int32(handle), delays, padded_length(len(values)), values.shape[1], np.dtype(dtype)
            )
        finally:
            del _readers[handle]
