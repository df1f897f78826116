"""A model that is updated as samples arrive."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._data.aliases import RecordLike, StepLike
from .._data.clock import Clock
from .._data.labelled import is_xarray, time_dimension, with_time_index
from .._data.record import checked_step
from .._data.scaling import Preprocess, Scaled, Scaling, unit_for
from .._data.source import InMemory
from .._data.trajectory import Trajectory, as_array, is_pandas
from .._judge.judge import judge
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Choice, Estimate, Problem, estimate
from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.factorisations import leading_eigh
from .._numerics.linalg import safe_sqrt
from .._numerics.namespace import module_for, using_numpy, xp
from .._numerics.precision import allowed_dtype
from .._numerics.tracing import HashedByIdentity, concrete
from .._reporting.diagnostics import public
from .._reporting.limits import as_delays, require_memory, whole_number
from .._subspace.bases.basis import Frame
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.estimator import Estimator
from .._subspace.hankel.blocks import chunk_samples
from .._subspace.hankel.summed import LagSums, spans_of
from .._subspace.solvers.iteration import SubspaceEstimate
from .._subspace.solvers.solver import KEPT_OVERSAMPLING
from .arguments import as_estimator
from .assemble import assemble
from .correction import with_bias_corrected
from .excerpt import Excerpt
from .rank import GavishDonoho, RankRule, apply_rule, at_usable_rank
from .subspace import SubspacePlan

_LONGEST_GAP = 2**20
"""Of a gap between dates, so many missing samples are written out."""


class Seen(eqx.Module):
    """All that a stream keeps of its samples. The sums are in multiples of `unit`."""

    sums: LagSums
    excerpt: Excerpt
    unit: Float[Array, ""]
    """A power of two near the largest sample so far, or zero."""
    length: Float[Array, ""]
    """Of the present run."""
    shortest: Float[Array, ""]
    """Of the runs before it."""
    finite: Bool[Array, ""]


class Stream(HashedByIdentity):
    """The running sums of a record, from which a model can be had at any time. It does not grow.

    It is frozen: `update` and `merge` return a new one. It passes through `scan`, `vmap` and `grad`, and
    `save` takes it. However the record is cut, `model()` is that of `fit(y, dt, delays=, rank=)`, but gaps
    are never filled, and singular values under about 1e-7 of the largest are lost (2e-3 in float32).

    Args:
        dt: The step between samples.
        delays: Samples in a window.
        rank: How many coordinates to keep.
        memory: The time, in the units of dt, over which a sample's weight falls by e. By default none does.
        channels: How many the chunks have. Outside `scan`, the first chunk decides this and the dtype.
        dtype: The chunks' dtype.

    Example:
        ```python
        stream = jkoop.Stream(0.1, delays=20, rank=2)
        for chunk in np.split(np.cos(0.3 * np.arange(300)), 10):
            stream = stream.update(chunk)
        assert np.allclose(stream.model().eigenvalues, [3j, -3j])
        ```
    """

    seen: Seen
    origin: Origin
    """Its index is the `Clock`."""
    dt: float = eqx.field(static=True)
    delays: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    memory: float | None = eqx.field(static=True)

    def __init__(
        self,
        dt: StepLike = 1.0,
        *,
        delays: int,
        rank: int,
        memory: StepLike | None = None,
        channels: int = 1,
        dtype: Any = float,
    ) -> None:
        step, unit = checked_step(dt, float)
        if concrete(step) is None:
            raise ValueError("A stream's dt cannot be traced. Give a number, and scale the model's rates.")
        self.dt, self.delays, self.rank = float(step), as_delays(delays), whole_number(rank, "rank")
        if hasattr(memory, "total_seconds") or isinstance(memory, np.timedelta64):
            if unit is None:
                raise ValueError("memory is a duration, so dt must be one too. Or give both as numbers.")
            memory = memory / dt * self.dt
        if memory is not None and not memory >= self.delays * self.dt:
            raise ValueError(
                f"memory is a time, and must be at least the window's {self.delays * self.dt:g}, not "
                f"{memory}."
            )
        self.memory = None if memory is None or memory == np.inf else float(memory)
        dtype = allowed_dtype(np.dtype(dtype))
        self.seen = _nothing_seen(self.delays, whole_number(channels, "channels"), self._fading, dtype)
        self.origin = Origin(dtype.kind != "c", unit)

    @property
    def channels(self) -> int:
        return self.seen.excerpt.samples.shape[-1]

    @property
    def _dtype(self) -> np.dtype:
        return self.seen.excerpt.samples.dtype

    @property
    def _fading(self) -> float:
        return 0.0 if self.memory is None else self.dt / self.memory

    def _with(self, seen: Seen, origin: Origin) -> Stream:
        new = object.__new__(Stream)
        new.__dict__.update(vars(self), seen=seen, origin=origin)
        return new

    def update(self, chunk: RecordLike) -> Stream:
        """The stream after these samples.

        Args:
            chunk: Any number of samples, with NaN for missing ones. If it has times, they must follow on at
                the stream's step, and any that are skipped are a gap.

        Returns:
            A new `Stream`.

        Raises:
            ValueError: If the chunk's channels, step or dates do not suit the stream, or it is infinite.

        Example:
            ```python
            stream = jkoop.Stream(delays=20, rank=2).update(np.cos(0.3 * np.arange(100)))
            ```
        """
        self._require_single()
        is_new = concrete(self.seen.excerpt.filled) == 0
        samples, index, columns = _rows_of(chunk, self.channels)
        if not len(samples):
            return self
        seen, origin, part = self.seen, self.origin, Trajectory.of(samples)
        samples = part.samples if part.absent is None else part.shaped(part.samples).reshape(len(samples), -1)
        if is_new and (samples.shape[1], part.dtype) != (self.channels, self._dtype):
            seen = _nothing_seen(self.delays, samples.shape[1], self._fading, part.dtype)
            origin = dataclasses.replace(origin, real=part.dtype.kind != "c")
        if is_new:
            origin = dataclasses.replace(
                origin, columns=columns, shape=None if part.absent is None else part.shape
            )
        _check_chunk(seen, origin, samples, columns)
        if index is not None:
            clock, places = Clock(*origin.first_time_and_step).advanced(index, self.dt, origin.time_unit)
            origin, samples = dataclasses.replace(origin, index=tuple(clock)), _on_grid(samples, places)
        elif (clock := Clock(*origin.first_time_and_step)).step:
            latest = clock.latest + type(clock.latest)(len(samples) * clock.step)
            origin = dataclasses.replace(origin, index=(latest, clock.step))
        # The start is a gap, which costs four passes, so a long first chunk is cut.
        first = 4 * self.delays if is_new and len(samples) > 64 * self.delays else len(samples)
        for piece in filter(len, (samples[:first], samples[first:])):
            seen = _extended(
                seen, piece.astype(seen.excerpt.samples.dtype), self._fading, chunk_samples(piece)
            )
        return self._with(seen, origin)

    def merge(self, other: Stream) -> Stream:
        """One stream of two separate runs, as if they were fitted as a list. Updates then follow the other.

        Args:
            other: A stream with the same settings and channels.

        Returns:
            A new `Stream`.

        Raises:
            ValueError: If the two differ in their settings or their channels.

        Example:
            ```python
            empty, y = jkoop.Stream(delays=20, rank=2), np.cos(0.3 * np.arange(100))
            both = empty.update(y).merge(empty.update(2 * y))
            ```
        """
        if not isinstance(other, Stream):
            raise TypeError("merge takes another Stream. To add samples, use update.")
        for one in (self, other):
            one._require_single()
        empty = [concrete(one.seen.excerpt.filled) == 0 for one in (self, other)]
        names = ["dt", "delays", "rank", "memory"] + ["channels", "_dtype"] * (not any(empty))
        differing = [name.strip("_") for name in names if getattr(self, name) != getattr(other, name)]
        columns = {one.origin.columns for one in (self, other)} - {None}
        if differing or len(columns) > 1:
            raise ValueError(
                f"The streams differ in {', '.join(differing) or 'their columns'}. Make them alike."
            )
        if any(empty):
            return other if empty[0] else self
        return self._with(_merged(self.seen, other.seen, self._fading), other.origin)

    @public
    def model(self) -> Model:
        """The model of all that the stream has seen, with the default estimator.

        Its verdicts and standard errors come from the first 512 windows or so, or with a `memory` from the
        latest.

        Returns:
            An ordinary `Model`.

        Raises:
            ValueError: If no window and its successor have been whole yet.

        Example:
            ```python
            print(jkoop.Stream(delays=20, rank=2).update(np.cos(0.3 * np.arange(100))).model())
            ```
        """
        return model_of_stream(self, self.rank, None)

    def _require_single(self) -> None:
        if self.seen.unit.ndim:
            raise ValueError("This is a batch of streams. Call this under jax.vmap.")

    def __repr__(self) -> str:
        windows = concrete(self.seen.sums.counts[..., 0])
        held = "traced, or a batch" if windows is None or windows.ndim else f"{windows:,.0f} windows"
        memory = "" if self.memory is None else f", memory {self.memory:g}"
        return f"Stream: rank {self.rank}, {self.delays} delays, dt {self.dt:g}{memory} ({held})"


def memory_of_sums(delays: int, channels: int, dtype: Any) -> int:
    """In bytes, with the copies that forming a model makes."""
    return 5 * sum((span * channels) ** 2 for span in spans_of(delays)) * np.dtype(dtype).itemsize


def _nothing_seen(delays: int, channels: int, fading: float, dtype: np.dtype) -> Seen:
    remedy = "Use fewer delays or channels, or fit a memory map, which needs no such matrix."
    require_memory(
        memory_of_sums(delays, channels, dtype), f"A stream of {delays * channels:,} values a window", remedy
    )
    with using_numpy():
        zero = xp.zeros((), np.finfo(dtype).dtype)
        parts = LagSums.empty(delays, channels, dtype), Excerpt.empty(delays, channels, fading, dtype)
        seen = Seen(*parts, zero, zero, xp.full_like(zero, np.inf), xp.ones((), bool))
    with jax.ensure_compile_time_eval():
        return jax.device_put(seen)


def _rows_of(chunk: Any, channels: int) -> tuple[Any, Any, tuple[str, ...] | None]:
    """The samples with time first, and any index and names of columns."""
    if is_pandas(chunk):
        part = Trajectory.of(chunk.reset_index(drop=True)) if len(chunk) else None
        return (part.samples, chunk.index, part.columns) if part else ((), None, None)
    if is_xarray(chunk):
        chunk = with_time_index(chunk)
        time = time_dimension(chunk)
        return np.asarray(chunk.transpose(time, ...)), chunk.get_index(time), None
    samples = as_array(chunk)
    is_one_sample = samples.ndim == 0 or (channels > 1 and samples.shape == (channels,))
    return (samples.reshape(1, -1) if is_one_sample else samples), None, None


def _check_chunk(seen: Seen, origin: Origin, samples: Any, columns: tuple[str, ...] | None) -> None:
    channels = seen.excerpt.samples.shape[1]
    if samples.shape[1] != channels or (origin.real and samples.dtype.kind == "c"):
        raise ValueError(
            f"The stream takes {channels} {'real' if origin.real else 'complex'} channels, and the chunk is "
            f"{samples.dtype} with shape {samples.shape}. Put time first. For a scan, give Stream channels= "
            "and dtype=."
        )
    if columns and origin.columns and columns != origin.columns:
        raise ValueError(
            f"The stream has columns {list(origin.columns)}, not {list(columns)}. Pass those, in order."
        )
    if isinstance(samples, np.ndarray) and np.isinf(samples).any():
        raise ValueError("The chunk has an infinite sample. Replace it with NaN to treat it as missing.")


def _on_grid(samples: Any, places: Int[np.ndarray, " rows"]) -> Any:
    places = np.cumsum(np.minimum(np.diff(places, prepend=-1), _LONGEST_GAP)) - 1
    if places[-1] == len(places) - 1:
        return samples
    values = np.full((places[-1] + 1, samples.shape[1]), np.nan, samples.dtype)
    values[places] = samples
    return values


@dispatched
def _extended(seen: Seen, values: Inexact[Array, "time channels"], fading: float, chunk: int) -> Seen:
    sizes = xp.abs(stop_gradient(values))
    largest = xp.where(xp.isnan(sizes), 0, sizes).max()
    unit = xp.maximum(seen.unit, xp.where(largest > 0, unit_for(largest), 0))
    sums = _in_unit(seen, unit).extended(values / xp.where(unit > 0, unit, 1), fading, chunk)
    excerpt = seen.excerpt.extended(stop_gradient(values), len(values), bool(fading))
    return Seen(
        sums, excerpt, unit, seen.length + len(values), seen.shortest, seen.finite & xp.isfinite(largest)
    )


def _in_unit(seen: Seen, unit: Array) -> LagSums:
    return seen.sums.times(xp.where(unit > 0, seen.unit / xp.where(unit > 0, unit, 1), 1))


@dispatched
def _merged(first: Seen, second: Seen, fading: float) -> Seen:
    unit = xp.maximum(first.unit, second.unit)
    lengths = xp.stack([first.shortest, second.shortest, xp.where(first.length > 0, first.length, xp.inf)])
    return Seen(
        sums=_in_unit(first, unit).followed_by(_in_unit(second, unit), fading),
        excerpt=first.excerpt.followed_by(second.excerpt, bool(fading)),
        unit=unit,
        length=second.length,
        shortest=lengths.min(),
        finite=first.finite & second.finite,
    )


def model_of_stream(stream: Stream, rank: int | RankRule | None, estimator: Estimator | None) -> Model:
    stream._require_single()
    seen, rows, counts = stream.seen, stream.delays * stream.channels, concrete(stream.seen.sums.counts)
    if counts is not None and counts[1] == 0:
        raise ValueError(
            f"The stream has not yet had {stream.delays + 1} samples in a row. Update it further."
        )
    filled, starts = concrete(seen.excerpt.filled), concrete(seen.excerpt.starts)
    if filled is not None and starts is not None:  # so that a short record is judged just as `fit` judges it
        samples = module_for([seen.excerpt.samples]).asarray(concrete(seen.excerpt.samples))[:filled]
        seen = dataclasses.replace(seen, excerpt=Excerpt(samples, filled, np.unique(starts[starts < filled])))
    pairs = rows if counts is None else int(np.ceil(counts[1]))
    notes: tuple[str, ...] = ()
    if not isinstance(rank, int):
        rule = rank or GavishDonoho()
        rank = min(
            apply_rule(rule, lambda count: _leading(seen.sums, stream._fading, count), (rows, pairs)), pairs
        )
        notes = (f"rank {rank} chosen by {type(rule).__name__}",)
    plan = SubspacePlan(stream.delays, rank, HankelSVD(), as_estimator(estimator, HankelSVD()), Preprocess())
    origin, dt = (
        dataclasses.replace(stream.origin, index=(None, None)),
        np.asarray(stream.dt, seen.unit.dtype),
    )

    def at_rank(rank: int) -> Estimate:
        return _estimate(seen, dataclasses.replace(plan, rank=rank), stream._fading, dt, origin)

    no_record: Any = None
    choice = Choice(
        plan, Problem(no_record, dt, origin), notes, trial=at_usable_rank(at_rank, rank, rows, pairs, True)
    )
    return judge(estimate(choice), choice)


@dispatched
def _leading(sums: LagSums, fading: float, count: int) -> tuple[Array, Array]:
    hankel = sums.hankel(fading)
    sigma = safe_sqrt(leading_eigh(hankel.grams[0], count)[0])
    return xp.where(sigma > hankel.floor * sigma[0], sigma, 0), xp.trace(hankel.grams[0]).real


@dispatched
def _estimate(seen: Seen, plan: SubspacePlan, fading: float, dt: Array, origin: Origin) -> Estimate:
    hankel, samples = seen.sums.hankel(fading), seen.excerpt.samples
    vectors = leading_eigh(stop_gradient(hankel.grams[0]), min(plan.rank + KEPT_OVERSAMPLING, hankel.rows))[1]
    projection = HankelSVD().project(hankel, Frame.of(hankel, dt), plan.rank, SubspaceEstimate.exact(vectors))
    projection = projection.with_instruments(hankel) if plan.estimator.needs_instruments else projection
    zeros, unit = xp.zeros(hankel.channels, hankel.dtype), xp.where(seen.unit > 0, seen.unit, 1)
    scaling = Scaling(unit, zeros, zeros, xp.ones(hankel.channels, unit.dtype), Preprocess())
    shortest = xp.minimum(xp.minimum(seen.length, seen.shortest), 2**30).astype(np.int32)
    model = assemble(
        projection, plan.basis, plan.estimator, plan.rank, seen.finite, scaling, shortest, origin
    )
    excerpt = InMemory(samples, plan.delays)
    source = Scaled(excerpt, scaling, seen.excerpt.starts, excerpt.length, excerpt.channels, excerpt.dtype)
    return with_bias_corrected(model, hankel, source, plan.basis).value
