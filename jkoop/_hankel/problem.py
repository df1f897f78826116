"""The one compiled path from a record to a model, whether it is in memory, sharded or on disk."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._bases.basis import Basis
from .._bases.continuous import Frame
from .._estimators.estimator import Estimator
from .._model.assemble import assemble
from .._model.model import Model, Origin
from .._numerics.dispatch import compiled
from .._record.record import Record
from .._record.scaling import Preprocess, Scaling, scaled
from .._record.sharded import Split, over_shards, time_split
from .._record.source import Gaps, InMemory, Source
from .._record.streamed import streaming
from .blocks import chunk_samples
from .hankel import Hankel

T = TypeVar("T")


class HankelProblem(NamedTuple):
    """A record as compiled code sees it."""

    hankel: Hankel
    scaling: Scaling
    finite: Bool[Array, ""]
    shortest: Int[Array, ""]


def on_record(
    function: Callable[..., T],
    record: Record,
    delays: int,
    preprocess: Preprocess,
    *arguments: Any,
    progress: bool | None = None,
) -> T:
    """Compile and run `function(problem, *arguments)` where the record lives."""
    settings = (record.starts, delays, preprocess, record.gaps(delays), chunk_samples(), arguments)
    if not record.on_disk:
        return _run(function, record.values, time_split(record.values, delays), *settings)
    with streaming(np.asanyarray(record.values), record.dtype, delays, progress) as source:
        return jax.block_until_ready(_run(function, source, None, *settings))


@compiled
def _run(
    function: Callable[..., T],
    data: Any,
    split: Split | None,
    starts: Int[Array, " trajectories"],
    delays: int,
    preprocess: Preprocess,
    gaps: Gaps,
    chunk: int,
    arguments: tuple[Any, ...],
) -> T:
    def on_source(source: Source, starts: Array, *arguments: Any) -> T:
        view, finite = scaled(source, starts, preprocess)
        shortest = shortest_trajectory(starts, source.length)
        return function(
            HankelProblem(Hankel.of(view, delays, gaps, chunk), view.scaling, finite, shortest), *arguments
        )

    if split is not None:
        return over_shards(on_source, data, split, delays, starts, *arguments)
    return on_source(data if isinstance(data, Source) else InMemory(data, delays), starts, *arguments)


def shortest_trajectory(starts: Int[Array, " trajectories"], length: int) -> Int[Array, ""]:
    return (jnp.diff(starts, append=length + 1) - 1).min().astype(jnp.int32)


def frame_of(
    dt: Float[Array, ""], tau: Float[Array, ""] | None, delays: Any, span: int, channels: int
) -> Frame:
    half_width = jnp.asarray((delays - 1) / 2, dt.dtype) if tau is None else tau / dt
    return Frame(dt, half_width, delays, span, channels)


def valid_step(dt: Float[Array, ""]) -> Bool[Array, ""]:
    return (dt > 0) & jnp.isfinite(dt)


def fit_problem(
    problem: HankelProblem,
    dt: Float[Array, ""],
    tau: Float[Array, ""] | None,
    rank: int,
    basis: Basis,
    estimator: Estimator,
    origin: Origin,
) -> Model:
    hankel = problem.hankel
    frame = frame_of(dt, tau, hankel.span, hankel.span, hankel.channels)
    projection = basis.project(hankel, frame, rank)
    valid = problem.finite & valid_step(dt) & (jnp.abs(2 * frame.half_width - (hankel.span - 1)) <= 1)
    valid &= jnp.isfinite(projection.moments.gram).all()
    return assemble(projection, basis, estimator, rank, valid, problem.scaling, problem.shortest, origin)
