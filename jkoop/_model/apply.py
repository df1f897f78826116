"""A model's filters slid along any record."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._data.record import Record
from .._data.source import padded_for_reuse
from .._data.time_axis import TimeAxis
from .._data.trajectory import Trajectory
from .._forecast.system import Observer, StateSpace, WindowResponse, with_one
from .._numerics.control import slices
from .._numerics.dispatch import dispatched
from .._numerics.linalg import adjoint, nan_unless, safe_divide, squared, zero_filled
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._reporting.limits import require_memory
from .._subspace.hankel.blocks import chunk_samples, correlate
from .._subspace.hankel.hankel import run_lengths
from .fields import ModelFields
from .inputs import acting_inputs, in_core_units, joined, scaled_inputs

M = TypeVar("M", bound=ModelFields)


def require_single(model: ModelFields) -> None:
    if model.batch_shape:
        raise ValueError("This is a batch of models. Pick one, as in models[0], or call this under jax.vmap.")


def checked_record(
    model: ModelFields, y: Any, *, forecasting: bool = False, any_length: bool = False
) -> Record:
    """A record that the model's filters can be applied to. With `any_length`, one window is enough."""
    if model.origin.padded and not forecasting:
        require_single(model)
        raise ValueError(
            "With max_delays, a model under jit or vmap can only forecast. Return it, and then use models[i]."
        )
    record = matching_record(model, y)
    # With inputs, a linear model can fit its state to a shorter history.
    short = forecasting and model.known_inputs is not None
    if (max if any_length else min)(record.lengths) < model.delays and not short:
        raise ValueError(
            f"The model needs at least {model.delays} samples, one window, and got {min(record.lengths)}."
        )
    return record


def matching_record(model: ModelFields, y: Any) -> Record:
    """One of any length, with the model's channels and step."""
    require_single(model)
    record = Record.of(y)
    if record.channels != model.channels:
        raise ValueError(
            f"The model has {model.channels} channels and the data {record.channels}. "
            "Pass the same channels, with time along the first axis."
        )
    if model.origin.shape and len(shape := record.trajectories[0].shape) > 1 and shape != model.origin.shape:
        raise ValueError(
            f"The model's snapshots have shape {model.origin.shape}, not {shape}. Transpose them."
        )
    absent, own = (
        None if mask is None else concrete(mask)
        for mask in (record.trajectories[0].absent, model.origin.absent)
    )
    if absent is not None and own is not None and (absent & ~own).any():
        raise ValueError(
            f"{(absent & ~own).sum()} points that the model uses are NaN throughout this record. Pass a "
            "longer one, or fit again without them."
        )
    fitted, given = model.origin.columns, record.columns
    if fitted and given and fitted != given and set(fitted) & set(given):
        raise ValueError(
            f"The model was fitted to columns {list(fitted)}, not {list(given)}. Pass those, in order."
        )
    if model.origin.real and record.dtype.kind == "c":
        raise ValueError("The model was fitted to real data, and this is complex. Pass each part by itself.")
    _check_step(model, record.trajectories[0].axis)
    record.refuse_infinities()
    return record


def _check_step(model: ModelFields, axis: TimeAxis | None) -> None:
    dt, index = concrete(model.dt), model.origin.first_time_and_step
    if axis is None or not dt:
        return
    if axis.unit and model.time_unit:
        differs = axis.unit != model.time_unit or abs(axis.dt / dt - 1) > 0.01
    else:
        # A step of 1 is no claim about time, and dates say nothing of a model whose unit is unknown.
        steps = [step for step in (float(dt), *index[1:]) if step not in (None, 1)]
        differs = bool(index and steps) and axis.dt != 1 and not axis.dated
        differs = differs and all(abs(axis.dt / step - 1) > 0.01 for step in steps)
    if differs:
        own, given = (
            f"{step:g} {unit or ''}".strip() for step, unit in ((dt, model.time_unit), (axis.dt, axis.unit))
        )
        raise ValueError(f"The model's step is {own} and the data's {given}. Resample the data.")


def first_sample(model: ModelFields, part: Trajectory, start: Any) -> Any:
    """Where on a detrended model's line a trajectory begins."""
    if start is None and model.scaling.choice.detrend:
        start = _place_by_index(model, part)
        shortest = concrete(model.shortest)
        partial = start is None and shortest is not None and len(part.values) < shortest
        if partial or (not start and _is_off_the_line(model, part)):
            raise ValueError(
                f"The model removed a trend, so it must know where these {len(part.values)} samples lie in "
                "the fitted record. Pass start=, the position of the first one, or pass the whole record."
            )
    return start if isinstance(start, jax.core.Tracer) else np.asarray(0 if start is None else start)


def _place_by_index(model: ModelFields, part: Trajectory) -> int | None:
    """Row numbers from zero may have been reset, so they place nothing."""
    first, step = model.origin.first_time_and_step or (None, None)
    axis = part.axis
    if first is None or axis is None or axis.start is None or abs(axis.dt / step - 1) > 0.01:
        return None
    return None if axis.start == 0 and not axis.dated else round((axis.start - first) / step)


@dispatched(cheap=True)
def _departure(model: ModelFields, values: Array) -> tuple[Array, Array]:
    """The mean distance from the line along its slope, in samples, and that mean's standard error."""
    scaling = model.scaling
    slope = scaling.slope / scaling.gain
    along = (scaling.apply(values, xp.arange(len(values))) @ slope.conj()).real / squared(slope).sum()
    return xp.abs(xp.nanmean(along)), xp.nanstd(along) / len(values) ** 0.5


def _is_off_the_line(model: ModelFields, part: Trajectory) -> bool:
    """The fitted record scatters evenly about its own line, and a later stretch of it does not."""
    shortest, counts = concrete(model.shortest), concrete(model.moments.counts)
    if shortest is None or counts is None or concrete(part.values) is None:
        return False
    distance, error = (concrete(x) for x in _departure(model, part.samples[: int(shortest)]))
    alone = counts[0] == shortest - model.delays + 1  # several trajectories share a line that none follows
    if distance is None or error is None or not alone or not distance > 0.5:
        return False
    if distance > 4 * error:
        return True
    warn(
        "The model removed a trend, and these samples are not the fitted ones. They are taken to begin where "
        "that record did: pass start= to place them."
    )
    return False


def with_forecast_shape(model: M, record: Record) -> M:
    """With its forecast's interval laid out as the record's samples are."""
    if model.intervals is None or model.intervals.forecast is None:
        return model
    bounds = record.trajectories[0].shaped(model.intervals.forecast)
    return dataclasses.replace(model, intervals=dataclasses.replace(model.intervals, forecast=bounds))


def to_data(model: ModelFields, values: Array, numbers: Array) -> Inexact[Array, "time channels"]:
    """From the core's units to the data's. A model with no coordinates left gives NaN."""
    values = model.scaling.undo(values.real if model.origin.real else values, numbers)
    return nan_unless(model.active.any(), values)


def along_trajectory(
    function: Callable[..., Array], model: ModelFields, part: Trajectory, start: Any, *arguments: Any
) -> Array:
    """`function(model, samples, first, *arguments, chunk)`, which gives a row for each sample or window."""
    samples = part.samples
    if len(samples) < model.delays:  # it has no whole window
        samples = np.full((model.delays, samples.shape[1]), np.nan, part.dtype)
        start = 0
    samples = padded_for_reuse(samples)
    result = function(model, samples, first_sample(model, part, start), *arguments, chunk_samples(samples))
    return _first_rows(result, len(result) - (len(samples) - len(part.values)))


@dispatched(cheap=True)
def _first_rows(values: Array, count: int) -> Array:
    return values[: max(count, 0)]


def _scaled_coordinates(
    model: ModelFields, values: Array, start: Array, chunk: int
) -> tuple[Array, Bool[Array, " windows"]]:
    """Where `values` has the inputs too, their response over each window is taken out of it first."""
    scaled = in_core_units(model, values, start + xp.arange(len(values)))
    weights, offset = xp.where(model.active, model.basis.weights, 0), None
    if values.shape[1] > model.channels:
        rows = adjoint(weights.reshape(-1, model.rank))
        assert model.known_inputs is not None
        forced = WindowResponse.of(model.known_inputs.whole or model.system, model.delays).forced
        observer = Observer.of_rows(rows, -rows @ forced, model.delays)
        weights, offset = observer.filters.conj(), observer.offset
    outputs = correlate(weights, zero_filled(scaled), chunk)
    return outputs if offset is None else outputs + offset, run_lengths(scaled)[
        : len(outputs)
    ] >= model.delays


def with_any_inputs(model: ModelFields, y: Any, inputs: Any, needed: bool) -> tuple[Record, Record]:
    """The record, and the same joined with the inputs if there are some."""
    record = checked_record(model, y, any_length=True)
    return record, joined(
        record, acting_inputs(model, record, inputs)
    ) if needed or inputs is not None else record


@dispatched
def _coordinates(model: ModelFields, values: Array, start: Array, modal: bool, chunk: int) -> Array:
    outputs, whole = _scaled_coordinates(model, values, start, chunk)
    if modal:
        return nan_unless(whole, nan_unless(model.spectrum.mode_mask, model.spectrum.left @ outputs.T).T)
    return nan_unless(whole, outputs * (model.scaling.size * xp.sqrt(model.dt)))


def coordinates(
    model: ModelFields, y: Any, start: int | None, modal: bool = False, inputs: Any = None
) -> Any:
    record = with_any_inputs(model, y, inputs, modal)[1]
    size = 3 * max(record.lengths) * model.rank * model.step.dtype.itemsize
    require_memory(size, "Holding the coordinates", "Pass the record in parts.")
    return record.collect(
        [along_trajectory(_coordinates, model, part, start, modal) for part in record.trajectories]
    )


@dispatched(cheap=True)
def eigenfilters(model: ModelFields, dual: Inexact[Array, "... rank channels"]) -> Array:
    # The core's coordinates are w / (size · √dt).
    mixing = adjoint(model.spectrum.left) / (model.scaling.size * xp.sqrt(model.dt))
    return xp.einsum("...kc,kj->...jc", dual, mixing)


@dispatched
def windows(model: ModelFields, coordinates: Inexact[Array, "... rank"]) -> Array:
    values = xp.tensordot(xp.asarray(coordinates), model.basis.samples, (-1, -1)) / xp.sqrt(model.dt)
    return values.real if model.origin.real else values


def project(
    model: ModelFields, values: Array, start: Array, mixing: Array | None, system: StateSpace, chunk: int
) -> Array:
    """Project each window, after `mixing` its coordinates, add the system's response, and average.

    It is in the core's units.
    """
    outputs, whole = _scaled_coordinates(model, values, start, chunk)
    outputs, shapes = outputs if mixing is None else outputs @ mixing.T, model.basis.samples
    if values.shape[1] > model.channels:
        inputs = zero_filled(scaled_inputs(model, values[:, model.channels :]))
        windows = slices(inputs, xp.arange(len(outputs)), model.delays).swapaxes(1, 2)
        outputs = xp.hstack([outputs, with_one(windows.reshape(len(outputs), -1))])
        forced = WindowResponse.of(system, model.delays).forced
        shapes = xp.concatenate([shapes, forced.reshape(*shapes.shape[:2], -1)], 2)
    outputs, pad = xp.where(whole[:, None], outputs, 0), model.delays - 1
    total = correlate(shapes[::-1].swapaxes(1, 2).conj(), xp.pad(outputs, ((pad, pad), (0, 0))), chunk)
    running = xp.cumsum(xp.pad(whole, (pad + 1, pad)))
    cover = running[model.delays :] - running[: -model.delays]
    average = safe_divide(total, cover[:, None].astype(total.real.dtype))
    return nan_unless(cover > 0, average.real if model.origin.real else average)


@dispatched
def reconstruction(model: ModelFields, values: Array, start: Array, chunk: int) -> Array:
    scaled = project(model, values, start, None, model.system, chunk)
    return nan_unless(~xp.isnan(scaled), to_data(model, zero_filled(scaled), start + xp.arange(len(values))))


def reconstruct(model: ModelFields, y: Any, start: int | None, inputs: Any) -> Any:
    record, joint = with_any_inputs(model, y, inputs, needed=True)
    results = [along_trajectory(reconstruction, model, part, start) for part in joint.trajectories]
    return record.collect(
        [part.like(values) for part, values in zip(record.trajectories, results, strict=True)]
    )
