"""The one path from a record to its Hankel operator, whether it is in memory, sharded or on disk."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._data.record import Record
from ..._data.scaling import Preprocess, Scaled, Scaling, scaled
from ..._data.sharded import Split, over_shards, time_split
from ..._data.source import Gaps, InMemory, Source, padded_for_reuse
from ..._data.streamed import streaming
from ..._numerics.derivative import value_of
from ..._numerics.dispatch import SMALL_VALUES, dispatched, should_compile
from .blocks import chunk_samples
from .hankel import Hankel
from .past_future import past_and_future

T = TypeVar("T")


class HankelProblem(NamedTuple):
    """The scaled Hankel operator, whether its samples are finite, and its shortest trajectory's length."""

    hankel: Hankel
    source: Scaled
    finite: Bool[Array, ""]
    shortest: Int[Array, ""]

    @property
    def scaling(self) -> Scaling:
        return self.source.scaling

    def with_scaling(self, scaling: Scaling) -> "HankelProblem":
        """With a scaling that was measured elsewhere."""
        source = dataclasses.replace(self.source, scaling=scaling)
        hankel = dataclasses.replace(self.hankel, source=source.for_many_passes())
        return self._replace(hankel=hankel, source=source)


def on_record(
    function: Callable[..., Any],
    record: Record,
    delays: int,
    preprocess: Preprocess,
    *arguments: Any,
    progress: bool | None = None,
    instruments: bool = False,
) -> Any:
    """Run `function(problem, *arguments)` where the record lives. `instruments` needs longer pieces.

    If the function returns what it `Solved`, this gives the value.
    """
    lengths = (record.starts, np.int32(record.length), record.shortest)
    reach = past_and_future(delays) if instruments else delays
    settings = (
        lengths,
        delays,
        reach,
        preprocess,
        record.gaps(delays),
        chunk_samples(record.values),
        arguments,
    )
    if record.on_disk or should_compile((record.values, arguments)):
        record.warn_of_lost_digits()
    if not record.on_disk:
        values = padded_for_reuse(record.values, arguments)
        run = _run_small if values.size < SMALL_VALUES else _run
        return run(function, values, time_split(values, reach), *settings)
    with streaming(np.asanyarray(record.values), record.dtype, reach, progress) as source:
        return jax.block_until_ready(_run(function, source, None, *settings))


def _on_data(
    function: Callable[..., T],
    data: Any,
    split: Split | None,
    lengths: tuple[Array, Array, Array],
    delays: int,
    reach: int,
    preprocess: Preprocess,
    gaps: Gaps,
    chunk: int,
    arguments: tuple[Any, ...],
    **solution: Any,
) -> Any:
    def on_source(source: Source, lengths: tuple[Array, Array, Array], *arguments: Any) -> T:
        starts, end, shortest = lengths
        view, finite = scaled(source, starts, preprocess)
        hankel = Hankel.of(view.for_many_passes(), delays, gaps, chunk, end)
        return function(HankelProblem(hankel, view, finite, shortest), *arguments, **solution)

    if split is not None:
        return over_shards(
            lambda *given: value_of(on_source(*given)), data, split, reach, lengths, *arguments
        )
    return on_source(data if isinstance(data, Source) else InMemory(data, reach), lengths, *arguments)


_run = dispatched(_on_data)
_run_small = dispatched(_on_data, lean=True)
