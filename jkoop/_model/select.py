"""Models of some of the modes."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Inexact, Int

from .._forecast.system import StateSpace, with_one
from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.factorisations import left_svd, whitener
from .._numerics.linalg import adjoint, as_dtype, nan_unless, safe_divide
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import warn
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.filters.mixed import MixedFilters
from .._subspace.spectrum import Spectrum, conjugate_pairs, paired_modes
from .apply import require_single
from .dynamics import FittedDynamics
from .fields import Intervals, ModelFields
from .plan import Derived, Estimate, NoPlan, Problem, plan_of, with_plan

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


@dispatched(cheap=True)
def chosen_modes(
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


def projector_onto(model: ModelFields, mask: Bool[Array, " rank"]) -> Inexact[Array, "rank rank"]:
    return as_dtype(xp.where(mask, model.spectrum.right, 0) @ model.spectrum.left, model.step.dtype)


def require_modes(model: ModelFields) -> None:
    require_single(model)
    if concrete(model.spectrum.defective):
        raise ValueError(
            "K has no full set of eigenvectors to choose from. Fit with estimator=jkoop.Regression()."
        )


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
    mask = chosen_modes(model, keep, band, max_residual, min_amplitude, invert, trusted)
    count = None if concrete(mask) is None else np.count_nonzero(np.asarray(known(mask)))
    if count == 0:
        raise ValueError(
            "No mode meets the conditions. See model.table() for the values that the modes have."
        )
    _warn_of_dropped_closure(model)
    found = _restricted(Estimate.of_judged(model), mask, model.rank if count is None else int(count))
    whole, spectrum = plan_of(model), found.model.spectrum
    inner = whole if isinstance(whole, NoPlan) else whole.for_spectrum()
    intervals = model.intervals and _intervals_of(model.intervals, model.spectrum, spectrum)
    part = dataclasses.replace(found.judged, intervals=intervals)
    return with_plan(part, SelectionPlan(inner, stop_gradient(spectrum.rates), spectrum.mode_mask))


@dispatched(cheap=True)
def _intervals_of(intervals: Intervals, whole: Spectrum, part: Spectrum) -> Intervals:
    """Those of the kept modes. The selection's forecast is another, so it gets none."""
    places, used = paired_modes(part.known_rates, whole), part.mode_mask[:, None]
    bounds = (nan_unless(used, ends[places]) for ends in (intervals.frequencies, intervals.growth_rates))
    return Intervals(intervals.level, *bounds, forecast=None)


def _warn_of_dropped_closure(model: ModelFields) -> None:
    if model.closure is not None:
        warn(
            "The closure needs all the coordinates, so it was dropped, and the selected modes alone will "
            "forecast. For the closure's forecasts, keep the whole model."
        )


class SelectionPlan(Derived):
    """The inner plan's modes that are nearest to those that were selected."""

    rates: Complex[Array, " rank"]
    """For each sample."""
    used: Bool[Array, " rank"]

    def after(self, found: Estimate, problem: Problem) -> Estimate:
        mask = _nearest_modes(found.model, self.rates, self.used)
        return _restricted(found, mask, min(len(self.rates), found.model.rank))


@dispatched(cheap=True)
def _nearest_modes(model: ModelFields, rates: Array, used: Array) -> Bool[Array, " rank"]:
    """A real mode that has become half of a pair is lost, since the other half has no room."""
    places = paired_modes(nan_unless(used, rates), model.spectrum)
    mask = ((places[:, None] == xp.arange(model.rank)) & used[:, None]).any(0) & model.spectrum.mode_mask
    return mask & mask[conjugate_indices(model)]


@dispatched
def _restricted(found: Estimate, mask: Bool[Array, " rank"], rank: int) -> Estimate:
    model = found.model
    projector, active = projector_onto(model, mask), xp.arange(rank) < mask.sum()
    # Any orthonormal basis of the projector's range serves, so only the range needs a derivative.
    directions = left_svd(stop_gradient(projector))[0][:, :rank]
    spanning = xp.where(active, projector @ directions, 0)
    synthesis = spanning @ adjoint(whitener(adjoint(spanning) @ spanning + xp.diag(~active)))
    analysis = adjoint(synthesis) @ projector
    dynamics = Dynamics(analysis @ model.step @ synthesis, True, model.method)
    filters = MixedFilters(model.basis, synthesis, analysis, model.dt)
    kept = FittedDynamics(dynamics, model.moments.transformed(analysis), active, model.status)
    if model.known_inputs is None:
        fields = kept.model_fields(filters, model.scaling)
    else:
        _, B, C, D = model.system
        D = with_level(D, C @ resting_state(model, ~mask))
        fields = kept.model_fields(
            filters, model.scaling, StateSpace(kept.step, analysis @ B, C @ synthesis, D)
        )
        observer = jax.tree.map(lambda part: part @ analysis.T, model.known_inputs.observer)
        whole = model.known_inputs.whole or model.system
        fields["known_inputs"] = dataclasses.replace(model.known_inputs, observer=observer, whole=whole)
        fields["noise"] = model.noise and dataclasses.replace(model.noise, gain=analysis @ model.noise.gain)
    part = dataclasses.replace(model, **fields, intervals=None, closure=None)
    return Estimate(part, found.evidence.carried_over(model.spectrum.rates, mask, part.spectrum))


def resting_inputs(model: ModelFields) -> Inexact[Array, " inputs_and_one"]:
    """Zero, or for a centred model their mean, in the core's units."""
    assert model.known_inputs is not None
    scaling = model.known_inputs.scaling
    return with_one(-scaling.offset / scaling.gain * (not model.scaling.choice.center))


def resting_state(model: ModelFields, mask: Bool[Array, " rank"]) -> Inexact[Array, " rank"]:
    """That of those modes, under the resting inputs. One that is slower than the record has none."""
    spectrum = model.spectrum
    leaks = 1 - xp.exp(spectrum.rates)
    settles = mask & spectrum.mode_mask & (xp.abs(leaks) * model.moments.counts[0] > 1)
    pushes = spectrum.left @ (model.system.B @ resting_inputs(model))
    return as_dtype(spectrum.right @ safe_divide(pushes, xp.where(settles, leaks, 0)), model.step.dtype)


def with_level(
    direct: Inexact[Array, "channels inputs_and_one"], level: Inexact[Array, " channels"]
) -> Inexact[Array, "channels inputs_and_one"]:
    """D, with more in its constant."""
    return xp.column_stack([direct[:, :-1], direct[:, -1] + level])
