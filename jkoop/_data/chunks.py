"""An iterator of chunks, which can be read only once."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._reporting.limits import require_memory
from .trajectory import as_array, as_columns, is_pandas


def checked_chunks(chunks: Iterable[Any]) -> Iterator[np.ndarray]:
    """As arrays that are all like the first."""
    first = None
    for number, given in enumerate(chunks, 1):
        chunk = np.asarray(as_array(given.to_numpy() if is_pandas(given) else given))
        if not chunk.size:
            continue
        chunk = chunk if chunk.ndim == 1 else as_columns(chunk)
        chunk = chunk.astype(float) if chunk.dtype.kind in "biu" else chunk
        first = chunk[:0] if first is None else first
        if chunk.shape[1:] != first.shape[1:] or not np.can_cast(chunk.dtype, first.dtype, "same_kind"):
            raise ValueError(
                f"Chunk {number} is {chunk.dtype} with shape {chunk.shape}, unlike the first. "
                "Give every chunk the same channels and dtype, with time along the first axis."
            )
        yield chunk.astype(first.dtype)  # a copy, since a reader may fill one buffer again and again
    if first is None:
        raise ValueError("The stream is empty. A generator can be read only once: make a new one.")


def at_least(chunks: Iterator[np.ndarray], values: float) -> np.ndarray | None:
    """The next chunks as one array of so many values, or of all that are left. None if there are none."""
    parts, size = [], 0
    for chunk in chunks:
        parts.append(chunk)
        if (size := size + chunk.size) >= values:
            break
        require_memory(
            4 * size * chunk.itemsize,
            "Holding the chunks",
            "To read them in passing, give fit only delays and rank. Or write them to a file, and pass a "
            "memory map.",
            host=True,
        )
    return None if not parts else parts[0] if len(parts) == 1 else np.concatenate(parts)


def collected(chunks: Iterator[np.ndarray]) -> Any:
    return at_least(chunks, np.inf)
