"""A model's filters slid along any record."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._hankel.blocks import chunk_samples, correlate
from .._hankel.hankel import run_lengths
from .._numerics.dispatch import concrete, numpy_or_eager, numpy_or_jit
from .._numerics.linalg import adjoint, nan_unless, safe_divide, zero_filled
from .._numerics.namespace import xp
from .._record.record import Record
from .._record.source import padded_for_reuse
from .._record.trajectory import Trajectory
from .._support.limits import require_memory
from .fields import ModelFields


def checked_record(model: ModelFields, y: Any) -> Record:
    """A record that the model's filters can be applied to."""
    if model.step.ndim > 2:
        raise ValueError(
            "This is a batch of models. Call the method under jax.vmap, or pick one with jax.tree.map."
        )
    record = Record.of(y)
    if record.channels != model.channels:
        raise ValueError(
            f"The model has {model.channels} channels and the data {record.channels}. "
            "Pass the same channels, with time along the first axis."
        )
    fitted, given = model.origin.columns, record.columns
    if fitted and given and fitted != given and set(fitted) & set(given):
        raise ValueError(
            f"The model was fitted to columns {list(fitted)}, not {list(given)}. Pass those, in order."
        )
    if model.origin.real and record.dtype.kind == "c":
        raise ValueError("The model was fitted to real data, and this is complex. Pass each part by itself.")
    if min(record.lengths) < model.delays:
        raise ValueError(
            f"The model needs at least {model.delays} samples, one window, and got {min(record.lengths)}."
        )
    axis, dt = record.trajectories[0].axis, concrete(model.dt)
    units = {axis and axis.unit, model.time_unit}
    if axis and dt and None not in units and (len(units) > 1 or abs(axis.dt / dt - 1) > 0.01):
        raise ValueError(
            f"The model's step is {dt:g} {model.time_unit} and the data's {axis.dt:g} {axis.unit}. Resample "
            "the data."
        )
    record.refuse_infinities()
    return record


def first_sample(model: ModelFields, part: Trajectory, start: Any) -> Any:
    """Where on a detrended model's line a trajectory begins."""
    shortest = concrete(model.shortest)
    partial = shortest is not None and len(part.values) < shortest
    if start is None and model.scaling.choice.detrend and partial:
        raise ValueError(
            f"The model removed a trend, so it must know where these {len(part.values)} samples lie in the "
            "fitted record. Pass start=, the position of the first one, or pass the whole record."
        )
    return start if isinstance(start, jax.core.Tracer) else np.asarray(0 if start is None else start)


def to_data(model: ModelFields, values: Array, numbers: Array) -> Inexact[Array, "time channels"]:
    """From the core's units to the data's. A model with no coordinates left gives NaN."""
    values = model.scaling.undo(values.real if model.origin.real else values, numbers)
    return nan_unless(model.active.any(), values)


def along_trajectory(
    function: Callable[..., Array], model: ModelFields, part: Trajectory, start: Any, *arguments: Any
) -> Array:
    """`function(model, samples, first, *arguments, chunk)`, which gives a row for each sample or window."""
    samples = padded_for_reuse(part.samples)
    result = function(model, samples, first_sample(model, part, start), *arguments, chunk_samples())
    return _first_rows(result, len(result) - (len(samples) - len(part.values)))


@numpy_or_eager
def _first_rows(values: Array, count: int) -> Array:
    return values[:count]


def _scaled_coordinates(
    model: ModelFields, values: Array, start: Array, chunk: int
) -> tuple[Array, Bool[Array, " windows"]]:
    scaled = model.scaling.apply(values, start + xp.arange(len(values)))
    outputs = correlate(xp.where(model.active, model.basis.weights, 0), zero_filled(scaled), chunk)
    return outputs, run_lengths(scaled)[: len(outputs)] >= model.delays


@numpy_or_jit
def _coordinates(model: ModelFields, values: Array, start: Array, modal: bool, chunk: int) -> Array:
    outputs, whole = _scaled_coordinates(model, values, start, chunk)
    if modal:
        return nan_unless(whole, nan_unless(model.spectrum.mode_mask, model.spectrum.left @ outputs.T).T)
    return nan_unless(whole, outputs * (model.scaling.size * xp.sqrt(model.dt)))


def coordinates(model: ModelFields, y: Any, start: int | None, modal: bool = False) -> Any:
    record = checked_record(model, y)
    size = 3 * max(record.lengths) * model.rank * model.step.dtype.itemsize
    require_memory(size, "Holding the coordinates", "Pass the record in parts.")
    return record.collect(
        [along_trajectory(_coordinates, model, part, start, modal) for part in record.trajectories]
    )


@numpy_or_eager
def eigenfilters(model: ModelFields, dual: Inexact[Array, "... rank channels"]) -> Array:
    # The core's coordinates are w / (size · √dt).
    mixing = adjoint(model.spectrum.left) / (model.scaling.size * xp.sqrt(model.dt))
    return xp.einsum("...kc,kj->...jc", dual, mixing)


@numpy_or_jit
def windows(model: ModelFields, coordinates: Inexact[Array, "... rank"]) -> Array:
    values = xp.tensordot(xp.asarray(coordinates), model.basis.samples, (-1, -1)) / xp.sqrt(model.dt)
    return values.real if model.origin.real else values


def project(model: ModelFields, values: Array, start: Array, mixing: Array | None, chunk: int) -> Array:
    """Project each window, after `mixing` its coordinates, and average. In the core's units."""
    outputs, whole = _scaled_coordinates(model, values, start, chunk)
    outputs = xp.where(whole[:, None], outputs if mixing is None else outputs @ mixing.T, 0)
    pad = model.delays - 1
    total = correlate(
        model.basis.samples[::-1].swapaxes(1, 2).conj(), xp.pad(outputs, ((pad, pad), (0, 0))), chunk
    )
    running = xp.cumsum(xp.pad(whole, (pad + 1, pad)))
    cover = running[model.delays :] - running[: -model.delays]
    average = safe_divide(total, cover[:, None].astype(total.real.dtype))
    return nan_unless(cover > 0, average.real if model.origin.real else average)


@numpy_or_jit
def reconstruction(model: ModelFields, values: Array, start: Array, chunk: int) -> Array:
    scaled = project(model, values, start, None, chunk)
    return nan_unless(~xp.isnan(scaled), to_data(model, zero_filled(scaled), start + xp.arange(len(values))))


def reconstruct(model: ModelFields, y: Any, start: int | None) -> Any:
    record = checked_record(model, y)
    return record.collect(
        [part.like(along_trajectory(reconstruction, model, part, start)) for part in record.trajectories]
    )
