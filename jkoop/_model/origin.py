"""What a model remembers of its record, and of how it was made."""

import json
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, UInt8

from .._data.record import Record
from .._numerics.tracing import concrete

_NOTE_BYTES, _INDEX_BYTES = 2048, 64
"""Room for some twenty notes, and for two numbers."""


def _packed(items: Any, size: int) -> Any:
    """A list as JSON in an array of fixed size. As a static field it would make `jit` retrace."""
    if not isinstance(items, tuple | list):
        return items
    text = json.dumps(items, ensure_ascii=False).encode()
    return np.frombuffer(text.ljust(size), np.uint8) if len(text) <= size else _packed(items[:-1], size)


def _unpacked(array: Array) -> tuple[Any, ...]:
    """Nothing, if it is traced, batched, or has been through arithmetic."""
    seen = concrete(array)
    try:
        return tuple(json.loads(seen.tobytes())) if seen is not None and seen.ndim == 1 else ()
    except ValueError:
        return ()


class Origin(eqx.Module):
    real: bool = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True, default=None)
    columns: tuple[str, ...] | None = eqx.field(static=True, default=None)
    notes: UInt8[Array, " bytes"] = eqx.field(default=(), converter=lambda notes: _packed(notes, _NOTE_BYTES))
    index: UInt8[Array, " bytes"] = eqx.field(
        default=(), converter=lambda index: _packed(index, _INDEX_BYTES)
    )
    """The first time and the step of the record's index, if it had one."""
    shape: tuple[int, ...] | None = eqx.field(static=True, default=None)
    """Of one snapshot, if the record was a field."""
    absent: Bool[Array, " channels"] | None = None
    """The field's points that are always NaN."""
    padded: bool = eqx.field(static=True, default=False)
    """Whether the arrays have room for more delays than the window has."""

    @property
    def note_texts(self) -> tuple[str, ...]:
        return _unpacked(self.notes)

    @property
    def first_time_and_step(self) -> tuple[Any, ...]:
        return _unpacked(self.index)


def origin_of(record: Record, time_unit: str | None) -> Origin:
    return Origin(record.dtype.kind != "c", time_unit, record.columns, **layout_of(record))


def layout_of(record: Record) -> dict[str, Any]:
    """The fields of `Origin` that tell one record of a system from another."""
    first = record.trajectories[0]
    index = (
        (None, None) if first.axis is None else (None if record.several else first.axis.start, first.axis.dt)
    )
    return dict(index=index, shape=None if first.absent is None else first.shape, absent=first.absent)
