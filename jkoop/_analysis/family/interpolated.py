"""A family's model at any value of its parameter."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._data.scaling import Scaling
from ..._data.trajectory import as_array
from ..._estimate.from_modes import model_without_windows
from ..._judge.advice import is_known_to_have
from ..._judge.judge import Evidence, with_evidence, with_notes
from ..._model.model import Model
from ..._model.plan import NoPlan, with_plan
from ..._model.updated import as_computed
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import dispatched
from ..._numerics.linalg import norm, safe_divide
from ..._numerics.namespace import xp
from ..._numerics.tolerances import DISTINCT
from ..._numerics.tracing import concrete
from ..._reporting.diagnostics import warn
from ..._reporting.status import Status
from ..._subspace.spectrum import ModeErrors
from .fields import FamilyFields
from .interpolation import from_splits, method_for

_PLAN = NoPlan(
    "its eigenvalues were interpolated, and not estimated from a record. Use jkoop.refine to fit them to one."
)


def model_at(family: FamilyFields, value: Any, dt: float | None) -> Model:
    value = value if hasattr(value, "dtype") else as_array(value) * 1.0
    seen, shape = concrete(value), family.values.shape[1:]
    if value.shape != shape or np.iscomplexobj(value) or (seen is not None and not np.isfinite(seen).all()):
        each = f" for each of the {shape[0]} parameters" if shape else ""
        raise ValueError(f"at takes one finite real value{each}. For several, use jax.vmap(family.at).")
    step = family.common_step if dt is None else concrete(dt)
    if step is None or not 0 < step < np.inf:
        raise ValueError("The model needs one step, and the members' differ. Pass dt=, a positive number.")
    if not family.modes_alone:
        warn(
            "Inputs and closures are not interpolated, so this model has the modes alone. For one nonlinear "
            "model of a family, give the parameter as a constant input to a StateSpaceClosure."
        )
    present, errors, trusted, lost = map(concrete, verdicts := _verdicts(family, value))
    rank = len(family.curve_of) if present is None else int(present.sum())
    if rank == 0:
        raise ValueError(
            f"No branch reaches {_written(seen)}: the members there have no modes. Look at their fits."
        )
    channels = family.curves.log_gains.shape[-1]
    delays = max(round(family.window / float(step)), -(-len(family.curve_of) // channels)) + 1
    settings = (*verdicts[:3], np.asarray(step, family.dt.dtype), delays, rank)
    model = _model(family, value, *settings)
    if is_known_to_have(model, Status.RANK_REDUCED):
        # Two branches cross here, and a model cannot hold one mode twice.
        span = np.ptp(np.asarray(concrete(family.values)), axis=0)
        model = _model(family, value + DISTINCT(family.values) * span, *settings)
    if is_known_to_have(model, Status.RANK_REDUCED):
        warn(
            "Two branches coincide here and nearby, so the model lost modes. Fit the members at a lower rank."
        )
    if seen is not None and errors is not None and lost is not None:
        model = with_notes(model, 0, [_remarks(family, seen, errors[present], lost.any())])
    return as_computed(with_plan(model, _PLAN))


def _written(value: Any) -> str:
    return f"({', '.join(map(_written, value))})" if np.ndim(value) else f"{value:g}"


def _remarks(family: FamilyFields, value: np.ndarray, errors: np.ndarray, lost: Any) -> str:
    values = np.asarray(concrete(family.values))
    low, high, value = values.min(0), values.max(0), value.astype(values.dtype)
    note = f"leave-one-out error {errors[0]:.2g} in the strongest eigenvalue, {errors.max():.2g} at most"
    if ((value < low) | (value > high)).any():
        warn(
            f"{_written(value)} is outside the members' range, {_written(low)} to {_written(high)}, so the "
            f"model is extrapolated and no mode is trusted: {note}. Add members there."
        )
    elif lost:
        warn(
            f"The members near {_written(value)} are too far apart to trust some modes: {note}. Add members "
            "there."
        )
    return f"at {_written(value)} in a family; {note}"


@dispatched(cheap=True)
def _verdicts(family: FamilyFields, value: Array) -> tuple[Array, ...]:
    """For each branch: whether it is there, its error, its trust, and whether the error cost it that."""
    values, curves, value = stop_gradient((family.values, family.curves, value))
    value, columns = xp.asarray(value, values.dtype), np.array(family.curve_of)
    nearest, around, on_member = method_for(values).position(values, value)
    mirrored = np.diff(columns, prepend=-1) == 0
    present = curves.spanned[nearest][columns] & (curves.paired[nearest][columns] | ~mirrored)
    errors = method_for(values).error_at(values, xp.abs(curves.errors), value)[columns]
    borne_out = curves.trusted[around].all(0)[columns] & present & (_inside(values, value) == value).all()
    # A spline passes through its members. Between them, the phase must hold to a radian over a window.
    accurate = (errors * family.window < 1) | on_member
    return present, errors, borne_out & accurate, borne_out & ~accurate


def _inside(values: Array, value: Array) -> Array:
    """Unlike `clip`, it keeps the whole derivative at the edge of the range."""
    low, high = values.min(0), values.max(0)
    return xp.where(value < low, low, xp.where(value > high, high, value))


@dispatched
def _model(
    family: FamilyFields,
    value: Array,
    present: Bool[Array, " branches"],
    errors: Float[Array, " branches"],
    trusted: Bool[Array, " branches"],
    dt: Float[Array, ""],
    delays: int,
    rank: int,
) -> Model:
    values, curves, real = family.values, family.curves, family.origin.real
    value = xp.asarray(value, values.dtype)
    inside, spline_at = _inside(values, value), method_for(values).value_at
    order = xp.argsort(~present, stable=True)[:rank]
    columns, mask, own = xp.asarray(family.curve_of)[order], present[order], xp.arange(rank)
    twins = (columns[:, None] == columns) & mask & (own[:, None] != own)
    conjugates = xp.where(mask & twins.any(1), twins.argmax(1), own)

    plain, splits = (spline_at(values, curve, value) for curve in (curves.rates, curves.splits))
    rates = from_splits(plain, splits, curves.partners)[columns] * dt
    if real:  # a mode with no conjugate is constant in sign, or alternates
        alone = rates.real + 1j * np.pi * xp.round(stop_gradient(rates.imag) / np.pi)
        rates = xp.where(conjugates == own, alone, rates)
    rates, scaling = xp.where(mask, rates, 0), _scaling(family, inside, dt)
    shapes = spline_at(values, curves.directions, inside)[columns] / scaling.gain
    amplitudes = xp.exp(spline_at(values, curves.log_amplitudes, inside))[columns] / scaling.unit
    model = model_without_windows(
        modes=(rates, shapes, conjugates, mask),
        sizes=amplitudes * safe_divide(norm(shapes, 1), norm(shapes * scaling.gain, 1)),
        residuals=xp.minimum(errors[order] * dt, 1),
        count=xp.maximum(xp.round(family.durations.min() / dt), delays).astype(xp.int32),
        delays=delays,
        dt=dt,
        scaling=scaling,
        origin=family.origin,
    )
    rates = xp.where(conjugates < own, rates.conj(), rates)
    spread = ModeErrors.of_variances(
        (errors[order] * dt) ** 2, xp.full(rank, xp.inf, dt.dtype), real & (conjugates == own)
    )
    return with_evidence(model, Evidence.of(trusted[order], spread).carried_over(rates, mask, model.spectrum))


def _scaling(family: FamilyFields, value: Array, dt: Array) -> Scaling:
    spline_at = method_for(family.values).value_at
    offset, slope = spline_at(family.values, family.curves.baselines, value) / family.unit
    gain = xp.exp(spline_at(family.values, family.curves.log_gains, value)) / family.unit
    gain = gain if family.preprocess.scale else xp.ones_like(gain)
    return Scaling(family.unit, offset, slope * dt, gain, family.preprocess)
