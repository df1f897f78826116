"""The linear model of a record, at a given window and rank."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._data.record import Record
from .._data.scaling import Preprocess, Scaling
from .._data.sharded import shares_of
from .._judge.advice import advise_on_settings, is_known_to_have
from .._judge.judge import Evidence, with_notes
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Estimate, Faults, Plan, Problem
from .._numerics.derivative import Solved
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.threads import serial_blas
from .._reporting.diagnostics import handed_on
from .._reporting.limits import require_memory
from .._reporting.status import Status
from .._subspace.bases.analytic import AnalyticBasis, OnSamples
from .._subspace.bases.basis import Basis, reads_the_window_before
from .._subspace.bases.borrowed import Borrowed
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.estimator import Estimator
from .._subspace.hankel.past_future import past_and_future
from .._subspace.hankel.problem import HankelProblem, on_record
from .._subspace.hankel.routes import falls_back_on_dense_svd
from .._subspace.solvers.dense import Dense
from .._subspace.solvers.solver import Solver
from .assemble import BasisSolution, model_in_basis
from .correction import Correction, with_bias_corrected
from .gaps import filled_if_needed
from .rank import RankRule, at_usable_rank

_MOST_ROWS_FOR_ONE_THREAD = 256
"""On smaller matrices, BLAS's threads cost more than they save."""


class SubspacePlan(Plan):
    """Filters from a basis, and their dynamics from an estimator."""

    delays: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    basis: Basis
    estimator: Estimator
    preprocess: Preprocess
    tau: Float[Array, ""] | None = None
    """For an analytic basis whose window ends between samples."""
    scaling: Scaling | None = None
    """In place of the record's own. Learned filters keep the one that they were trained under."""
    steady: bool = eqx.field(static=True, default=True)
    """False if a search found no steady mode, so that the model only stands in for a spectrum."""

    @staticmethod
    def holding(model: Model, estimator: Estimator) -> SubspacePlan:
        """The plan that keeps a model's filters."""
        return SubspacePlan(model.delays, model.rank, Borrowed(model.basis), estimator, model.scaling.choice)

    def estimate(self, problem: Problem) -> Estimate:
        if problem.fixed_shapes:
            return self._at(self.rank, self.basis, problem)
        check_size(problem.record, self.delays, self.rank)
        record, was_filled = filled_if_needed(problem.record, self.delays, self.rank)
        problem, rows = problem._replace(record=record), self.delays * record.channels
        pairs = usable_pairs(record, self.delays, self.basis, self.estimator)
        if isinstance(self.basis, HankelSVD) and type(self.basis.solver).check is not Solver.check:
            hankel = on_record(_hankel, record.without_derivative(), self.delays, self.preprocess)
            self.basis.solver.check(hankel)

        def run(rank: int) -> Estimate:
            found = self._at(rank, self.basis, problem)
            unconverged = is_known_to_have(found.model, Status.NOT_CONVERGED)
            if unconverged and self.basis == HankelSVD() and falls_back_on_dense_svd(rows, pairs):
                return self._at(rank, HankelSVD(Dense()), problem)
            return found

        with serial_blas(rows <= _MOST_ROWS_FOR_ONE_THREAD):
            found = at_usable_rank(run, self.rank, rows, pairs, self.basis.from_record)
        return found._replace(model=with_notes(found.model, Status.GAPS_FILLED * was_filled))

    def _at(self, rank: int, basis: Basis, problem: Problem) -> Estimate:
        found = on_record(
            _estimate,
            problem.record,
            self.delays,
            self.preprocess,
            dataclasses.replace(self, rank=rank, basis=basis, steady=True),
            problem.dt,
            problem.origin,
            progress=problem.progress,
            instruments=reads_the_window_before(basis, self.estimator),
        )
        return found if self.steady else with_nothing_steady(found)

    def like(self, model: Model) -> SubspacePlan:
        own_filters = isinstance(self.basis, AnalyticBasis | Borrowed | OnSamples)
        return SubspacePlan(
            delays=model.delays,
            rank=model.rank,
            basis=Borrowed(model.basis) if own_filters else self.basis,
            estimator=model.rule,
            preprocess=self.preprocess,
            scaling=self.scaling and model.scaling,
            steady=self.steady,
        )

    def advise(self, model: Model, problem: Problem) -> None:
        with handed_on(dropping=None if self.steady else "modes"):
            advise_on_settings(model)

    @property
    def screening_of_histories(self) -> Faults:
        return "none" if self.steady else "spikes"


class _Solution(NamedTuple):
    basis: BasisSolution | None = None
    correction: Correction | None = None


def _estimate(
    problem: HankelProblem, plan: SubspacePlan, dt: Array, origin: Origin, solution: _Solution | None = None
) -> Solved[Estimate]:
    problem, known = (
        problem if plan.scaling is None else problem.with_scaling(plan.scaling),
        solution or _Solution(),
    )
    model, basis = model_in_basis(
        problem, dt, plan.tau, plan.rank, plan.basis, plan.estimator, origin, known.basis
    )
    found, correction = with_bias_corrected(
        model, problem.hankel, problem.source, plan.basis, known.correction
    )
    return Solved(found, _Solution(basis, correction))


def with_nothing_steady(found: Estimate) -> Estimate:
    return found._replace(evidence=_against_all(found.evidence))


@dispatched(cheap=True)
def _against_all(evidence: Evidence) -> Evidence:
    return Evidence.of(xp.zeros_like(evidence.borne_out), evidence.errors, none_steady=True)


def usable_pairs(record: Record, delays: int, basis: Basis, estimator: Estimator) -> int:
    """How many windows have a successor, and any instruments that are needed. It raises if none has."""
    if record.whole_windows(delays + 1) == 0:
        assert record.runs is not None
        raise ValueError(
            f"No window of {delays} delays is whole: the longest run without a gap has "
            f"{record.runs[:, 1].max()} samples. Use fewer delays than that."
        )
    instruments = basis.needs_instruments or estimator.needs_instruments
    pairs = record.whole_windows(past_and_future(delays) if instruments else delays + 1)
    if pairs == 0:
        raise ValueError(
            f"Instruments come from the window before, so {delays} delays need {past_and_future(delays)} "
            "samples in a row, and the record has no such run. Use fewer delays."
        )
    return pairs


def check_size(record: Record, delays: int, rank: int | RankRule | None) -> None:
    rows = delays * record.channels
    block = min(rank if isinstance(rank, int) else 48, rows) + 8
    held = 0 if record.on_disk else 4 * record.length * record.channels // shares_of(record.values, delays)
    size = (48 * rows * block + held) * record.dtype.itemsize
    remedy = "Use fewer delays or a lower rank, or pass a long record as a memory map."
    require_memory(size, f"A fit with {delays:,} delays and rank {block - 8:,}", remedy)


def _hankel(problem: HankelProblem) -> Any:
    return problem.hankel
