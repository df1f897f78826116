"""Optimized DMD: eigenvalues moved until sums of exponentials fit the whole record best."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._estimators.refined import Refined
from .._hankel.problem import HankelProblem, on_record
from .._model.apply import checked_record
from .._model.from_modes import model_of_modes
from .._model.model import Model
from .._model.select import conjugate_indices, require_modes
from .._model.updated import as_computed, up_to_date
from .._model.verdict import with_verdict
from .._numerics.compilation import compiled
from .._numerics.linalg import adjoint, regress, zero_filled
from .._numerics.namespace import xp
from .._numerics.platform import on_device_of_arguments
from .._numerics.tolerances import OPTIMUM
from .._numerics.tracing import concrete
from .._support.aliases import RecordLike
from .._support.limits import require_memory
from .._support.status import Status, flag, warn


@on_device_of_arguments
def refine(model: Model, y: RecordLike, *, max_steps: int = 100) -> Model:
    """Improve a model's eigenvalues by variable projection, with Levenberg–Marquardt.

    For damped tones in white noise this is the maximum-likelihood estimate. It does not suit signals
    whose amplitudes or phases wander, and it lifts any constraint on growth. Each step costs O(L · rank³).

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
    size = 6 * record.length * model.rank * (model.rank + model.channels) * record.dtype.itemsize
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
    return as_computed(
        on_record(_rebuilt, record, model.delays, model.scaling.choice, model, rates, shapes, converged)
    )


def _exponentials(
    model: Model, rates: Complex[Array, " rank"], times: Float[Array, " time"], last: Any
) -> Inexact[Array, "time rank"]:
    """One column for each mode, at most 1 up to time `last`. A conjugate pair gives a cosine and a sine."""
    peak = jnp.where(jax.lax.stop_gradient(rates.real) > 0, last, 0)
    waves = jnp.where(model.spectrum.mode_mask, jnp.exp(rates * times[:, None] - rates.real * peak), 0)
    if not model.origin.real:
        return waves
    return jnp.where(_leaders(model) == jnp.arange(model.rank), waves.real, waves.imag)


def _leaders(model: Model) -> Int[Array, " rank"]:
    return xp.minimum(conjugate_indices(model), xp.arange(model.rank))


@compiled
def _optimise(model: Model, parts: list[Array], max_steps: int) -> tuple[Array, Array, Bool[Array, ""]]:
    parts = [model.scaling.apply(part, jnp.arange(len(part))) for part in parts]
    longest, leaders = max(map(len, parts)), _leaders(model)
    free = (conjugate_indices(model) != jnp.arange(model.rank)) | (not model.origin.real)
    leading = model.spectrum.mode_mask & (leaders == jnp.arange(model.rank))
    effective = jnp.stack([leading, leading & free])

    def rates_of(moves: Float[Array, "2 rank"]) -> Complex[Array, " rank"]:
        # A unit move is one radian over the record, whatever its length.
        change = jax.lax.complex(moves[0], jnp.where(free, moves[1], 0)) / longest
        return (model.spectrum.rates + change)[leaders]

    def project(moves: Array, part: Array) -> tuple[Array, Array]:
        present = ~jnp.isnan(part).any(1, keepdims=True)
        times = jnp.arange(len(part), dtype=model.dt.dtype)
        columns = jnp.where(present, _exponentials(model, rates_of(moves), times, len(part) - 1), 0)
        values, gram = jnp.where(present, zero_filled(part), 0), adjoint(columns) @ columns
        weights = adjoint(regress(adjoint(values) @ columns, gram))
        return weights, values - columns @ weights

    def misfit(moves: Array, _: None) -> list[Array]:
        errors = [project(moves, part)[1] for part in parts]
        if not model.origin.real:
            errors = [half for error in errors for half in (error.real, error.imag)]
        # Moves that change nothing are held at zero, or the optimum would have no derivative.
        return [*errors, jnp.where(effective, 0, moves)]

    solver: Any = optimistix.LevenbergMarquardt(rtol=OPTIMUM(model.dt), atol=OPTIMUM(model.dt))
    solution = optimistix.least_squares(
        misfit, solver, jnp.zeros((2, model.rank), model.dt.dtype), max_steps=max_steps, throw=False
    )
    moves = jnp.where(jnp.isfinite(solution.value).all(), solution.value, 0)
    weights = jnp.stack([project(moves, part)[0] for part in parts])
    if model.origin.real:  # a cos + b sin is the real part of (a − ib) exp
        weights = jnp.where(
            free[:, None],
            weights[:, leaders]
            - 1j * weights[:, jnp.maximum(conjugate_indices(model), jnp.arange(model.rank))],
            weights,
        )
    strongest = jnp.linalg.norm(weights, axis=2).argmax(0)
    shapes = weights[strongest, jnp.arange(model.rank)]
    return rates_of(moves), shapes, solution.result == optimistix.RESULTS.successful


def _rebuilt(problem: HankelProblem, model: Model, rates: Array, shapes: Array, converged: Array) -> Model:
    status = model.status & Status.RANK_REDUCED.value | flag(~converged, Status.NOT_CONVERGED)
    modes = (rates, shapes, conjugate_indices(model), model.spectrum.mode_mask)
    refined = model_of_modes(problem, *modes, model.dt, status, Refined(), model.origin)
    return with_verdict(refined, problem.source)
