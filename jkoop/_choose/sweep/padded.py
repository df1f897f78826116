"""A traced window or rank: arrays of the largest size, and masks for the rest, as in a sweep."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._data.ensemble import Trajectories
from ..._data.record import Ensemble, Record
from ..._estimate.assemble import assemble, valid_step
from ..._estimate.correction import with_bias_corrected
from ..._estimate.subspace import SubspacePlan, check_size
from ..._model.batch import unpadded
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Estimate, Plan, Problem, with_plan
from ..._numerics.compilation import compiled
from ..._numerics.tracing import concrete
from ..._subspace.bases.basis import Frame, reads_the_window_before
from ..._subspace.bases.function import converted
from ..._subspace.hankel.problem import HankelProblem, on_record
from ..request import Request
from .program import project_masked


class PaddedPlan(Plan):
    largest: SubspacePlan
    """It sets the shapes."""
    delays: Int[Array, ""]
    rank: Int[Array, ""]

    @staticmethod
    def of(problem: Problem, request: Request) -> "PaddedPlan":
        assert request.largest is not None
        (max_delays, max_rank), dt, delays, tau = request.largest, problem.dt, request.delays, request.tau
        check_size(problem.record, max_delays, max_rank)
        delays = jnp.round(2 * jnp.asarray(tau) / dt) + 1 if delays is None else jnp.asarray(delays)
        if jnp.ndim(delays) or jnp.ndim(request.rank):
            raise ValueError(
                "delays, tau and rank are single numbers. Map over several with jax.vmap or jkoop.sweep."
            )
        max_rank = min(max_rank, max_delays * problem.record.channels)
        largest = SubspacePlan(
            delays=max_delays,
            rank=max_rank,
            basis=converted(request.basis, max_rank, max_delays, dt),
            estimator=request.estimator,
            preprocess=request.preprocess,
            tau=jnp.asarray(tau, dt.dtype) if tau is not None and request.basis.any_tau else None,
        )
        return PaddedPlan(largest, delays.astype(jnp.int32), jnp.asarray(request.rank))

    def estimate(self, problem: Problem) -> Estimate:
        record = problem.record
        parts = (
            Trajectories(record.trajectories.stacked)
            if isinstance(record, Ensemble)
            else record.split(record.values)
        )
        found = _run(self, parts, problem.dt, dataclasses.replace(problem.origin, padded=True))
        if concrete(found.model.status) is None:
            return found
        return Estimate.of_judged(unpadded(with_plan(found.judged, self.largest)))

    def like(self, model: Model) -> SubspacePlan:
        return self.largest.like(model)


@compiled
def _run(plan: PaddedPlan, parts: list[Array] | Trajectories, dt: Array, origin: Origin) -> Estimate:
    largest, record = plan.largest, Record.of(parts)
    instruments = reads_the_window_before(largest.basis, largest.estimator)
    return on_record(
        _estimate, record, largest.delays, largest.preprocess, plan, dt, origin, instruments=instruments
    )


def _estimate(problem: HankelProblem, plan: PaddedPlan, dt: Array, origin: Origin) -> Estimate:
    largest, basis, estimator = plan.largest, plan.largest.basis, plan.largest.estimator
    hankel = dataclasses.replace(problem.hankel, delays=jnp.clip(plan.delays, 2, problem.hankel.span))
    frame = Frame.of(hankel, dt, largest.tau)
    projection = project_masked(hankel, basis, frame, largest.rank)[1]
    projection = projection.with_instruments(hankel) if estimator.needs_instruments else projection
    valid = problem.finite & valid_step(dt) & (hankel.delays == plan.delays)
    valid &= (plan.rank >= 1) & (plan.rank <= largest.rank)
    valid &= jnp.abs(2 * frame.half_width - (plan.delays - 1)) <= 1
    model = assemble(
        projection, basis, estimator, plan.rank, valid, problem.scaling, problem.shortest, origin
    )
    return with_bias_corrected(model, hankel, problem.source, basis).value
