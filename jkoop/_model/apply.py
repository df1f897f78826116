"""A model's filters slid along any record."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact

from .._hankel.blocks import chunk_samples, correlate
from .._hankel.hankel import run_lengths, zero_filled
from .._numerics.dispatch import compiled, concrete
from .._numerics.linalg import adjoint, safe_divide
from .._record.record import Record
from .._record.trajectory import Trajectory
from .._support.limits import require_memory
from .modal import nan_unless

if TYPE_CHECKING:
    from .model import Model


def checked_record(model: "Model", y: Any) -> Record:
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
    _ = record.runs  # refuses infinite samples
    return record


def first_sample(model: "Model", part: Trajectory, start: Any) -> Any:
    """Where on a detrended model's line a trajectory begins."""
    shortest = concrete(model.shortest)
    partial = shortest is not None and len(part.values) < shortest
    if start is None and model.scaling.choice.detrend and partial:
        raise ValueError(
            f"The model removed a trend, so it must know where these {len(part.values)} samples lie in the "
            "fitted record. Pass start=, the position of the first one, or pass the whole record."
        )
    return np.int32(0) if start is None else jnp.asarray(start)


def samples_of(part: Trajectory) -> Any:
    return part.values if part.values.dtype == part.dtype else part.values.astype(part.dtype)


def to_data(model: "Model", values: Array, clock: Array) -> Inexact[Array, "time channels"]:
    """From the core's units to the data's. A model with no coordinates left gives NaN."""
    values = model.scaling.undo(values.real if model.origin.real else values, clock)
    return nan_unless(model.active.any(), values)


def _scaled_coordinates(
    model: "Model", values: Array, start: Array, chunk: int
) -> tuple[Array, Bool[Array, " windows"]]:
    scaled = model.scaling.apply(values, start + jnp.arange(len(values)))
    outputs = correlate(jnp.where(model.active, model.basis.weights, 0), zero_filled(scaled), chunk)
    return outputs, run_lengths(scaled)[: len(outputs)] >= model.delays


@compiled
def _coordinates(model: "Model", values: Array, start: Array, modal: bool, chunk: int) -> Array:
    outputs, whole = _scaled_coordinates(model, values, start, chunk)
    if modal:
        return nan_unless(whole, nan_unless(model.spectrum.mode_mask, model.spectrum.left @ outputs.T).T)
    return nan_unless(whole, outputs * (model.scaling.size * jnp.sqrt(model.dt)))


def coordinates(model: "Model", y: Any, start: int | None, modal: bool = False) -> Any:
    record = checked_record(model, y)
    size = 3 * max(record.lengths) * model.rank * model.step.dtype.itemsize
    require_memory(size, "Holding the coordinates", "Pass the record in parts.")
    return record.collect(
        [
            _coordinates(model, samples_of(part), first_sample(model, part, start), modal, chunk_samples())
            for part in record.trajectories
        ]
    )


@compiled
def eigenfilters(model: "Model", s: ArrayLike) -> Array:
    # The core's coordinates are w / (size · √dt).
    mixing = adjoint(model.spectrum.left) / (model.scaling.size * jnp.sqrt(model.dt))
    return jnp.einsum("...kc,kj->...jc", model.basis.dual()(s), mixing)


@compiled
def windows(model: "Model", coordinates: Inexact[Array, "... rank"]) -> Array:
    values = jnp.einsum("ncr,...r->...nc", model.basis.samples, coordinates) / jnp.sqrt(model.dt)
    return values.real if model.origin.real else values


@compiled
def project(model: "Model", values: Array, start: Array, mixing: Array | None, chunk: int) -> Array:
    """Project each window, after `mixing` its coordinates, and average. In the core's units."""
    outputs, whole = _scaled_coordinates(model, values, start, chunk)
    outputs = jnp.where(whole[:, None], outputs if mixing is None else outputs @ mixing.T, 0)
    pad = model.delays - 1
    total = correlate(
        model.basis.samples[::-1].swapaxes(1, 2).conj(), jnp.pad(outputs, ((pad, pad), (0, 0))), chunk
    )
    running = jnp.cumsum(jnp.pad(whole, (pad + 1, pad)))
    cover = running[model.delays :] - running[: -model.delays]
    average = safe_divide(total, cover[:, None].astype(total.real.dtype))
    return nan_unless(cover > 0, average.real if model.origin.real else average)


@compiled
def reconstruction(model: "Model", values: Array, start: Array, chunk: int) -> Array:
    scaled = project(model, values, start, None, chunk)
    return nan_unless(
        ~jnp.isnan(scaled), to_data(model, zero_filled(scaled), start + jnp.arange(len(values)))
    )


def reconstruct(model: "Model", y: Any, start: int | None) -> Any:
    record = checked_record(model, y)
    return record.collect(
        [
            part.like(
                reconstruction(model, samples_of(part), first_sample(model, part, start), chunk_samples())
            )
            for part in record.trajectories
        ]
    )
