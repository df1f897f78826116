"""What a grid keeps, so that any of its cells can become a model."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Inexact, Int

from ..._data.record import Record
from ..._data.scaling import Preprocess, Scaled, Scaling
from ..._data.source import Gaps, InMemory
from ..._estimate.assemble import assemble
from ..._estimate.correction import with_bias_corrected
from ..._estimate.subspace import SubspacePlan
from ..._forecast.windows import split_inputs
from ..._model.inputs import joined
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Choice, Estimate, Problem
from ..._numerics.control import member
from ..._numerics.dispatch import dispatched, to_host
from ..._numerics.namespace import xp
from ..._numerics.tracing import concrete
from ..._reporting.status import Status
from ..._subspace.bases.basis import Basis, Projection
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.hankel import Hankel
from ..._subspace.hankel.past_future import past_and_future
from ..inputs.choice import choose_with_inputs
from ..request import Request
from .prepare import Cut


class SweptRecord(eqx.Module):
    """A sweep's samples and settings. Any inputs are the last channels of `values`."""

    values: Inexact[Array, "time channels"]
    starts: Int[Array, " trajectories"]
    shortest: Int[Array, ""]
    basis: Basis
    estimator: Estimator
    preprocess: Preprocess
    inputs: int = eqx.field(static=True, default=0)
    projections: Projection | None = None
    """Each window's, at the highest rank. With inputs there are none, and a cell is estimated again."""
    scaling: Scaling | None = None

    @staticmethod
    def of(problem: Problem, request: Request, **shared: Any) -> "SweptRecord":
        record, inputs = problem.record, problem.inputs
        values = joined(record, inputs).values
        return SweptRecord(
            values=jax.device_put(values) if isinstance(values, np.ndarray) else values,
            starts=jax.device_put(record.starts),
            shortest=jax.device_put(record.shortest),
            basis=request.basis,
            estimator=request.estimator,
            preprocess=request.preprocess,
            inputs=inputs.channels if inputs else 0,
            **shared,
        )

    def problem(self, dt: Array, origin: Origin) -> Problem:
        if (starts := concrete(self.starts)) is None:  # the joins are gaps, which is all that a fit needs
            starts = np.zeros(1, int)
        bounds = itertools.pairwise([*starts, len(self.values) + 1])
        parts = [split_inputs(to_host(self.values)[start : end - 1], self.inputs) for start, end in bounds]
        record, inputs = (list(channels) for channels in zip(*parts, strict=True))
        return Problem(Record.of(record), dt, origin, Record.of(inputs) if self.inputs else None)

    def choice(self, problem: Problem, window: int, delays: int, rank: int, statuses: Array) -> Choice:
        """That of one cell. `statuses` are the whole grid's."""
        if self.projections is None:
            request = Request(delays, None, rank, self.basis, self.estimator, self.preprocess)
            return choose_with_inputs(problem, request)
        plan = SubspacePlan(delays, rank, self.basis, self.estimator, self.preprocess)
        shared = dataclasses.replace(self, values=None)  # so that one program serves records of any length
        model = _cell_model(shared, problem.origin, statuses, np.int32(window), delays, rank)
        return Choice(
            plan,
            problem,
            trial=_with_evidence(model, self.basis, self.values, self.starts, chunk_samples(self.values)),
        )


@dispatched
def _cell_model(
    swept: SweptRecord, origin: Origin, statuses: Array, window: Array, delays: int, rank: int
) -> Model:
    assert swept.projections is not None and swept.scaling is not None
    status, whole = statuses[window, 0], member(swept.projections, window)
    kept = xp.eye(rank, len(whole.above_tolerance), dtype=whole.moments.gram.dtype)
    projection = Projection(
        filters=whole.filters.cropped(delays, rank),
        moments=whole.moments.transformed(kept),
        above_tolerance=whole.above_tolerance[:rank],
        converged=whole.converged[:rank],
        exhaustive=whole.exhaustive & ~whole.above_tolerance[rank:].any(),
    )
    valid = status & Status.BAD_INPUT.value == 0
    model = assemble(
        projection, swept.basis, swept.estimator, rank, valid, swept.scaling, swept.shortest, origin
    )
    return dataclasses.replace(model, status=model.status | (status & Status.GAPS_FILLED.value))


@dispatched
def _with_evidence(model: Model, basis: Basis, values: Array, starts: Array, chunk: int) -> Estimate:
    samples = InMemory(values, past_and_future(model.delays))
    source = Scaled(samples, model.scaling, starts, *values.shape, values.dtype)
    hankel = Hankel.of(source, model.delays, Gaps(len(starts)), chunk)
    return with_bias_corrected(model, hankel, source, basis).value


class Sizes(NamedTuple):
    delays: Int[np.ndarray, " windows"]
    taus: Any
    """Only for a basis whose windows can end between samples."""
    ranks: Int[np.ndarray, " ranks"]
    span: int
    """The longest window that the record has room for."""
    cut: Cut


@dispatched(cheap=True)
def durations(samples: Array, dt: Array) -> Array:
    return samples * dt
