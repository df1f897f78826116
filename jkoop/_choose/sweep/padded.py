"""`fit` with a traced window or rank: arrays of the largest size, and masks for the rest, as in a sweep."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._data.ensemble import Trajectories
from ..._data.record import Ensemble, Record
from ..._data.scaling import Preprocess
from ..._estimate.assemble import assemble, valid_step
from ..._estimate.correction import judged
from ..._estimate.subspace import Settings
from ..._model.batch import unpadded
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import with_recipe
from ..._numerics.compilation import compiled
from ..._numerics.tracing import concrete
from ..._subspace.bases.basis import Basis, Frame, reads_the_window_before
from ..._subspace.bases.function import converted
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.problem import HankelProblem, on_record
from .program import project_masked


def fit_masked(
    record: Record,
    dt: Any,
    delays: Any,
    tau: Any,
    rank: Any,
    max_delays: int,
    max_rank: int,
    basis: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
    origin: Origin,
) -> Model:
    delays = jnp.round(2 * jnp.asarray(tau) / dt) + 1 if delays is None else jnp.asarray(delays)
    if jnp.ndim(delays) or jnp.ndim(rank):
        raise ValueError(
            "delays, tau and rank are single numbers. Map over several with jax.vmap or jkoop.sweep."
        )
    tau = jnp.asarray(tau, dt.dtype) if tau is not None and basis.any_tau else None
    settings = (
        dt,
        delays.astype(jnp.int32),
        tau,
        jnp.asarray(rank),
        min(max_rank, max_delays * record.channels),
    )
    basis = converted(basis, settings[-1], max_delays, dt)
    rules = (basis, estimator, dataclasses.replace(origin, padded=True))
    instruments = reads_the_window_before(basis, estimator)
    parts = (
        Trajectories(record.trajectories.stacked)
        if isinstance(record, Ensemble)
        else record.split(record.values)
    )
    model = _run(parts, max_delays, preprocess, instruments, *settings, *rules)
    model = with_recipe(model, Settings.of(basis))
    return model if concrete(model.status) is None else unpadded(model)


@compiled
def _run(
    parts: list[Array] | Trajectories,
    max_delays: int,
    preprocess: Preprocess,
    instruments: bool,
    *arguments: Any,
) -> Model:
    return on_record(_fit, Record.of(parts), max_delays, preprocess, *arguments, instruments=instruments)


def _fit(
    problem: HankelProblem,
    dt: Array,
    delays: Array,
    tau: Array | None,
    rank: Array,
    max_rank: int,
    basis: Basis,
    estimator: Estimator,
    origin: Origin,
) -> Model:
    hankel = dataclasses.replace(problem.hankel, delays=jnp.clip(delays, 2, problem.hankel.span))
    frame = Frame.of(hankel, dt, tau)
    projection = project_masked(hankel, basis, frame, max_rank)[1]
    projection = projection.with_instruments(hankel) if estimator.needs_instruments else projection
    valid = problem.finite & valid_step(dt) & (hankel.delays == delays) & (rank >= 1) & (rank <= max_rank)
    valid &= jnp.abs(2 * frame.half_width - (delays - 1)) <= 1
    model = assemble(projection, basis, estimator, rank, valid, problem.scaling, problem.shortest, origin)
    return judged(model, hankel, problem.source)
