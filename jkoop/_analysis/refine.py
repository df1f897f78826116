"""Optimized DMD: eigenvalues moved until sums of exponentials fit the whole record best."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool

from .._data.aliases import RecordLike
from .._data.record import Record
from .._data.samples import in_double_precision
from .._estimate.from_modes import model_of_modes
from .._estimate.modes.projection import Pieces, Prior, best_rates, strongest_amplitudes
from .._judge.autocorrelation import Verdict
from .._model.apply import checked_record
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Recipe, with_recipe
from .._model.select import conjugate_indices, require_modes
from .._model.updated import as_computed, up_to_date
from .._numerics.control import stop_gradient
from .._numerics.dispatch import numpy_or_replay
from .._numerics.linalg import nan_unless, zero_filled
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.diagnostics import public, warn
from .._reporting.limits import require_memory
from .._reporting.status import Status, flag
from .._subspace.estimators.formulas import Refined
from .._subspace.hankel.problem import HankelProblem, on_record


@public
def refine(model: Model, y: RecordLike, *, max_steps: int = 100) -> Model:
    """Improve a model's eigenvalues by variable projection, with Levenberg–Marquardt.

    For damped tones in white noise this is the maximum-likelihood estimate. It does not suit signals
    whose amplitudes or phases wander, and it lifts any constraint on growth. Each step costs O(L · rank²).

    Args:
        model: Where to start. Its frequencies should be right to within a cycle over the record.
        y: The record. Gaps are skipped, and each trajectory has amplitudes of its own.
        max_steps: The most steps to take.

    Returns:
        A new `Model`, with the same window and rank.

    Raises:
        ValueError: If the model has inputs, or the record does not suit it.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        print(jkoop.refine(jkoop.fit(y, delays=20, rank=2), y).eigenvalues)
        ```
    """
    model = up_to_date(model)
    require_modes(model)
    record = checked_record(model, y, any_length=True)
    size = 16 * record.length * (model.rank + model.channels) * record.dtype.itemsize
    require_memory(
        size,
        f"Refining rank {model.rank} on {record.length:,} samples",
        "Use part of the record, or fewer modes.",
    )
    parts = record.in_memory(shortest=model.delays)
    rates, shapes, converged = _optimise(model, parts, max_steps)
    if concrete(converged) is not None and not converged:
        warn(
            f"Refinement was still improving after {max_steps} steps. Raise max_steps, or drop weak modes "
            "with select."
        )
    refined = on_record(_rebuilt, record, model.delays, model.scaling.choice, model, rates, shapes, converged)
    return as_computed(with_recipe(refined, Refinement(max_steps)))


class Refinement(Recipe):
    """The model's own eigenvalues are the start."""

    max_steps: int = eqx.field(static=True, default=100)

    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        return refine(dataclasses.replace(like, origin=origin), record, max_steps=self.max_steps)


@functools.partial(numpy_or_replay, any_size=True)
def _optimise(model: Model, parts: list[Array], max_steps: int) -> tuple[Array, Array, Bool[Array, ""]]:
    scaled = [in_double_precision(model.scaling.apply(part, xp.arange(len(part)))) for part in parts]
    pieces, mask, partners = Pieces.of(scaled), model.spectrum.mode_mask, conjugate_indices(model)
    start, own = in_double_precision(stop_gradient(model.spectrum.rates)), xp.arange(model.rank)
    start = xp.where(partners < own, start[partners].conj(), start)
    rates, converged = best_rates(pieces, Prior(nan_unless(mask, start), partners, mask), steps=max_steps)
    leaders, shapes = xp.minimum(partners, own), strongest_amplitudes(pieces.fits(rates))
    rates, shapes = (zero_filled(x)[leaders].astype(model.spectrum.rates.dtype) for x in (rates, shapes))
    return rates, shapes, converged


def _rebuilt(problem: HankelProblem, model: Model, rates: Array, shapes: Array, converged: Array) -> Model:
    status = model.status & Status.RANK_REDUCED.value | flag(~converged, Status.NOT_CONVERGED)
    modes = (rates, shapes, conjugate_indices(model), model.spectrum.mode_mask)
    refined = model_of_modes(problem, *modes, model.dt, status, Refined(), model.origin)
    return Verdict.of(refined, problem.source).on(refined)
