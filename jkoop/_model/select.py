"""Models of some of the modes or of other dynamics, and the parts of a record that modes explain."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int

from .._data.trajectory import as_array
from .._judge.autocorrelation import with_trust
from .._numerics.control import stop_gradient
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit
from .._numerics.factorisations import left_svd, whitener
from .._numerics.linalg import adjoint, as_dtype
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import warn
from .._reporting.status import Status
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.filters.mixed import MixedFilters
from .._subspace.spectrum import conjugate_pairs
from .apply import along_trajectory, checked_record, project, require_single
from .dynamics import FittedDynamics
from .fields import ModelFields
from .plan import SELECTED

M = TypeVar("M", bound=ModelFields)


def conjugate_indices(model: ModelFields) -> Int[Array, " rank"]:
    """The index of each mode's complex conjugate on real data, and otherwise its own."""
    if not model.origin.real:
        return xp.arange(model.rank)
    return conjugate_pairs(model.spectrum.rates, model.spectrum.mode_mask)


def _mask(
    model: ModelFields, keep: ArrayLike | None, band: tuple[float, float] | None
) -> Bool[Array, " rank"]:
    mask = xp.ones(model.rank, bool)
    if keep is not None:
        keep = xp.atleast_1d(xp.asarray(keep))
        seen = concrete(keep)
        outside = (
            keep.dtype != bool and seen is not None and ((seen < -model.rank) | (seen >= model.rank)).any()
        )
        if keep.dtype.kind not in "biu" or (keep.dtype == bool and keep.shape != mask.shape) or outside:
            raise ValueError(
                f"keep must be {model.rank} booleans, one for each mode, or indices below {model.rank}."
            )
        mask = (
            keep if keep.dtype == bool else (keep.reshape(-1, 1) % model.rank == xp.arange(model.rank)).any(0)
        )
    if band is not None:
        mask = mask & (xp.abs(model.frequencies) >= band[0]) & (xp.abs(model.frequencies) <= band[1])
    return mask


@numpy_or_eager
def _chosen(
    model: ModelFields,
    keep: ArrayLike | None,
    band: tuple[float, float] | None,
    max_residual: float | None = None,
    min_amplitude: float | None = None,
    invert: bool = False,
    trusted: bool | None = None,
) -> Bool[Array, " rank"]:
    mask = _mask(model, keep, band)
    if trusted is not None:
        mask = mask & (model.trusted == bool(trusted))
    if max_residual is not None:
        mask = mask & (model.residuals <= max_residual)
    if min_amplitude is not None:
        mask = mask & (model.amplitudes >= min_amplitude)
    return ((mask | mask[conjugate_indices(model)]) ^ bool(invert)) & model.spectrum.mode_mask


def _projector(model: ModelFields, mask: Bool[Array, " rank"]) -> Inexact[Array, "rank rank"]:
    return as_dtype(xp.where(mask, model.spectrum.right, 0) @ model.spectrum.left, model.step.dtype)


def require_modes(model: ModelFields) -> None:
    require_single(model)
    if concrete(model.spectrum.defective):
        raise ValueError(
            "K has no full set of eigenvectors to choose from. Fit with estimator=jkoop.Regression()."
        )
    if model.known_inputs is not None:
        raise ValueError("Inputs drive all the modes at once, so none can be dropped. Fit with a lower rank.")


def select(
    model: M,
    keep: ArrayLike | None,
    max_residual: float | None,
    min_amplitude: float | None,
    band: tuple[float, float] | None,
    invert: bool,
    trusted: bool | None,
) -> M:
    require_modes(model)
    mask = _chosen(model, keep, band, max_residual, min_amplitude, invert, trusted)
    count = None if concrete(mask) is None else np.count_nonzero(np.asarray(known(mask)))
    if count == 0:
        raise ValueError(
            "No mode meets the conditions. See model.table() for the values that the modes have."
        )
    _warn_of_dropped_closure(model)
    return _restricted(model, mask, model.rank if count is None else int(count))


def _warn_of_dropped_closure(model: ModelFields) -> None:
    if model.closure is not None:
        warn(
            "The closure needs all the coordinates, so it was dropped, and the selected modes alone will "
            "forecast. For the closure's forecasts, keep the whole model."
        )


@numpy_or_jit
def _restricted(model: M, mask: Bool[Array, " rank"], rank: int) -> M:
    projector, active = _projector(model, mask), xp.arange(rank) < mask.sum()
    # Any orthonormal basis of the projector's range serves, so only the range needs a derivative.
    directions = left_svd(stop_gradient(projector))[0][:, :rank]
    spanning = xp.where(active, projector @ directions, 0)
    synthesis = spanning @ adjoint(whitener(adjoint(spanning) @ spanning + xp.diag(~active)))
    analysis = adjoint(synthesis) @ projector
    dynamics = Dynamics(analysis @ model.step @ synthesis, True, model.method)
    filters, moments = (
        MixedFilters(model.basis, synthesis, analysis, model.dt),
        model.moments.transformed(analysis),
    )
    fields = FittedDynamics(dynamics, moments, active, model.status).model_fields(filters, model.scaling)
    return with_trust(
        dataclasses.replace(model, **fields, intervals=None, closure=None, recipe=SELECTED),
        model.spectrum.rates,
        model.spectrum.trusted,
        mask,
    )


def with_dynamics(model: M, generator: Any, step: Any) -> M:
    require_single(model)
    matrix = as_array(step if generator is None else generator)
    if (generator is None) == (step is None) or matrix.shape != model.step.shape:
        raise ValueError(f"Give either K or step, as a matrix of shape {model.step.shape}.")
    if np.iscomplexobj(matrix) and not np.iscomplexobj(model.step):
        raise ValueError("The model's coordinates are real, so its dynamics must be. Pass the real part.")
    return _with_matrix(model, matrix, generator is None)


@numpy_or_jit
def _with_matrix(model: M, matrix: Array, discrete: bool) -> M:
    dynamics = Dynamics(
        (matrix if discrete else matrix * model.dt).astype(model.step.dtype), discrete, model.method
    )
    status = model.status & ~np.int32(Status.DEFECTIVE | Status.BIASED)
    fields = FittedDynamics(dynamics, model.moments, model.active, status).model_fields(
        model.basis, model.scaling, model.system
    )
    return dataclasses.replace(model, **fields, intervals=None, closure=None)


@numpy_or_eager
def _trend_and_cycles(model: ModelFields) -> tuple[Array, Array]:
    slow = xp.abs(model.frequencies) * 2 * model.tau < 1
    return slow, ~slow


@numpy_or_jit
def _components(
    model: ModelFields, values: Array, start: Array, masks: list[Array], trend: int | None, chunk: int
) -> Inexact[Array, "time channels groups"]:
    """The last is the remainder. What `Preprocess` removed goes to the group numbered `trend`."""
    parts = []
    for number, mask in enumerate(masks):
        scaled = project(model, values, start, _projector(model, mask), chunk)
        with_baseline = model.scaling.undo(scaled, start + xp.arange(len(scaled)))
        parts.append(with_baseline if number == trend else model.scaling.unit * model.scaling.gain * scaled)
    return xp.stack([*parts, values - sum(parts)], -1)


@numpy_or_eager
def _unstacked(components: Array) -> list[Array]:
    return list(xp.moveaxis(components, -1, 0))


def decompose(
    model: ModelFields, y: Any, groups: Mapping[str, Any] | None, start: int | None
) -> dict[str, Any]:
    require_modes(model)
    record = checked_record(model, y, any_length=True)
    if groups is None:
        groups = dict(zip(("trend", "cycles"), _trend_and_cycles(model), strict=True))
    masks = [_chosen(model, *((None, g) if isinstance(g, tuple) else (g, None))) for g in groups.values()]
    known_masks = [mask for mask in map(concrete, masks) if mask is not None]
    if "remainder" in groups or np.any(np.sum(known_masks, 0) > 1):
        raise ValueError('Put each mode in one group at most, and leave the name "remainder" free.')
    names = [*groups, "remainder"]
    trend = names.index("trend") if "trend" in names else None
    results = [
        [
            part.like(values)
            for values in _unstacked(along_trajectory(_components, model, part, start, masks, trend))
        ]
        for part in record.trajectories
    ]
    return {name: record.collect([parts[i] for parts in results]) for i, name in enumerate(names)}
