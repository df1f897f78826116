"""The linear model of a record, at a given window."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .._data.record import Record
from .._data.scaling import Preprocess, Scaling
from .._data.sharded import shares_of
from .._forecast.forecaster import Forecaster
from .._model.diagnose import fitted, is_known_to_have, with_notes
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Faults, Recipe, recipe_of, with_recipe
from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
from .._numerics.threads import serial_blas
from .._reporting.limits import require_memory
from .._reporting.status import Status
from .._subspace.bases.analytic import AnalyticBasis, OnSamples
from .._subspace.bases.basis import Basis, reads_the_window_before
from .._subspace.bases.borrowed import Borrowed
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.function import converted
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.estimator import Estimator
from .._subspace.hankel.past_future import past_and_future
from .._subspace.hankel.problem import HankelProblem, on_record
from .._subspace.hankel.routes import falls_back_on_dense_svd
from .._subspace.solvers.dense import Dense
from .._subspace.solvers.solver import Solver
from .assemble import fit_problem
from .closed import with_closure
from .gaps import filled_if_needed
from .rank import GavishDonoho, RankRule, choose_rank, rank_by_correlation


class Settings(Recipe):
    """The recipe of a model whose window and rank say nearly all."""

    basis: Basis | None = None
    """None where the filters do not depend on the record, so that the model's own serve."""
    closure: Forecaster | None = None
    """Its settings, as they were before it was fitted."""
    trained: bool = eqx.field(static=True, default=False)
    """Whether the filters were learned. They keep the scaling and any network that they had then."""
    steady: bool = eqx.field(static=True, default=True)
    """False if a search found no steady mode, so that the model only stands in for a spectrum."""

    @staticmethod
    def of(basis: Basis) -> Settings:
        return Settings(None if isinstance(basis, AnalyticBasis | Borrowed | OnSamples) else basis)

    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        settings = (like.rank, self.basis or Borrowed(like.basis), like.rule, like.scaling.choice, origin)
        scaling = like.scaling if self.trained else None
        model = linear_model(record, dt, like.delays, None, *settings, None, scaling)
        if self.closure is not None:
            return with_closure(model, self.closure, record)
        model = model if self.steady else without_trust(model)
        return dataclasses.replace(model, closure=like.closure) if self.trained else model

    @property
    def screening_of_histories(self) -> Faults:
        return "none" if self.steady else "spikes"

    def for_spectrum(self) -> Settings:
        return dataclasses.replace(self, closure=None)


@numpy_or_eager
def without_trust(model: Model) -> Model:
    spectrum = dataclasses.replace(model.spectrum, trusted=xp.zeros_like(model.spectrum.trusted))
    return dataclasses.replace(
        model, spectrum=spectrum, status=model.status & ~np.int32(Status.BIASED) | Status.NO_STEADY_MODE.value
    )


def linear_model(
    record: Record,
    dt: Any,
    delays: int,
    tau: Any,
    rank: int | RankRule | None,
    chosen: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
    origin: Origin,
    progress: bool | None,
    scaling: Scaling | None = None,
) -> Model:
    """`scaling` replaces the record's own."""
    notes: list[str] = []
    check_size(record, delays, rank)
    record, was_filled = filled_if_needed(record, delays, rank if isinstance(rank, int) else None)
    if record.whole_windows(delays + 1) == 0:
        assert record.runs is not None
        raise ValueError(
            f"No window of {delays} delays is whole: the longest run without a gap has "
            f"{record.runs[:, 1].max()} samples. Use fewer delays than that."
        )
    instruments = chosen.needs_instruments or estimator.needs_instruments
    pairs = record.whole_windows(past_and_future(delays) if instruments else delays + 1)
    if pairs == 0:
        raise ValueError(
            f"Instruments come from the window before, so {delays} delays need {past_and_future(delays)} "
            "samples in a row, and the record has no such run. Use fewer delays."
        )
    if rank is None and isinstance(chosen, CanonicalVariates):
        rank = rank_by_correlation(record, delays, preprocess, progress)
        notes.append(f"rank {rank} chosen: so many canonical correlations stand above those of noise")
    if not isinstance(rank, int):
        rule = rank or GavishDonoho()
        rank = choose_rank(rule, record, delays, preprocess, progress)
        notes.append(f"rank {rank} chosen by {type(rule).__name__}")
    if isinstance(chosen, HankelSVD) and type(chosen.solver).check is not Solver.check:
        chosen.solver.check(on_record(_hankel, record.without_derivative(), delays, preprocess))

    if isinstance(chosen, Borrowed):
        chosen = chosen.for_window(delays, dt.dtype)
    chosen = converted(chosen, min(rank, delays * record.channels), delays, dt)

    def in_basis(basis: Basis, rank: int) -> Model:
        return on_record(
            fit_in_scaling,
            record,
            delays,
            preprocess,
            scaling,
            dt,
            tau,
            rank,
            basis,
            estimator,
            origin,
            progress=progress,
            instruments=reads_the_window_before(chosen, estimator),
        )

    def run(rank: int) -> Model:
        model = in_basis(chosen, rank)
        unconverged = is_known_to_have(model, Status.NOT_CONVERGED)
        if unconverged and chosen == HankelSVD() and falls_back_on_dense_svd(rows, pairs):
            return in_basis(HankelSVD(Dense()), rank)
        return model

    rows = delays * record.channels
    with serial_blas(rows <= 256):
        model = fitted(run, rank, rows, pairs, chosen.from_record)
    return with_recipe(with_notes(model, Status.GAPS_FILLED * was_filled, notes), Settings.of(chosen))


def fit_in_scaling(problem: HankelProblem, scaling: Scaling | None, *settings: Any) -> Model:
    return fit_problem(problem if scaling is None else problem.with_scaling(scaling), *settings)


def with_fitted_closure(
    model: Model, closure: Forecaster, record: Record, progress: bool | None = None
) -> Model:
    """With that closure fitted, and its settings added to the recipe."""
    recipe = dataclasses.replace(recipe_of(model), closure=closure)
    return with_recipe(with_closure(model, closure, record, progress), recipe)


def check_size(record: Record, delays: int, rank: int | RankRule | None) -> None:
    rows = delays * record.channels
    block = min(rank if isinstance(rank, int) else 48, rows) + 8
    held = 0 if record.on_disk else 4 * record.length * record.channels // shares_of(record.values, delays)
    size = (48 * rows * block + held) * record.dtype.itemsize
    remedy = "Use fewer delays or a lower rank, or pass a long record as a memory map."
    require_memory(size, f"A fit with {delays:,} delays and rank {block - 8:,}", remedy)


def _hankel(problem: HankelProblem) -> Any:
    return problem.hankel
