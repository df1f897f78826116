"""A record joined with its known inputs, which become its last channels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.namespace import xp
from .._record.record import Record
from .._record.trajectory import Trajectory
from .._support.status import warn
from .fields import ModelFields


def input_record(record: Record, inputs: Any, steps: int = 0) -> Record:
    """The inputs over each trajectory and so many further steps."""
    driving, wanted = Record.of(inputs), [length + steps for length in record.lengths]
    if driving.lengths != wanted:
        span = "cover the history and then the steps" if steps else "have a sample for each of the data's"
        raise ValueError(f"The inputs must {span}: {wanted} samples, not {driving.lengths}.")
    driving.refuse_infinities()
    for part, drive in zip(record.trajectories, driving.trajectories, strict=True):
        first, second = part.axis, drive.axis
        if (
            first
            and second
            and first.dated
            and second.dated
            and (first.start, first.dt) != (second.start, second.dt)
        ):
            warn("The inputs have other dates than the data, and are paired with it by position. Align them.")
    return driving


def checked_inputs(model: ModelFields, record: Record, inputs: Any, steps: int = 0) -> Record | None:
    if model.input_terms is None:
        if inputs is not None:
            raise ValueError(
                "The model was fitted without inputs. Leave them out, or pass them to fit as well."
            )
        return None
    if inputs is None:
        span = "the history and the steps" if steps else "the record"
        raise ValueError(f"The model was fitted with inputs. Pass inputs= over {span}.")
    driving = input_record(record, inputs, steps)
    if driving.channels != model._input_count:
        raise ValueError(f"The model has {model._input_count} inputs, not {driving.channels}. Pass the same.")
    if driving.dtype.kind == "c" and model.step.dtype.kind != "c":
        raise ValueError(
            "The model was fitted to real inputs, and these are complex. Pass each part by itself."
        )
    return driving


def joined(record: Record, driving: Record | None) -> Record:
    """Inputs past the end of a trajectory are left out."""
    if driving is None:
        return record

    def join(part: Trajectory, drive: Trajectory) -> Trajectory:
        arrays = (part.samples, drive.samples[: len(part.values)])
        module: Any = jnp if any(isinstance(array, jax.Array) for array in arrays) else np
        values = module.hstack(arrays)
        return dataclasses.replace(part, values=values, dtype=values.dtype)

    return Record(tuple(map(join, record.trajectories, driving.trajectories)), record.several)


def in_core_units(model: ModelFields, values: Array, numbers: Array) -> Inexact[Array, "time channels"]:
    """Samples, and any inputs beside them. `numbers` count from the start of each trajectory."""
    outputs = model.scaling.apply(values[:, : model.channels], numbers)
    if values.shape[1] == model.channels:
        return outputs
    return xp.hstack([outputs, scaled_inputs(model, values[:, model.channels :])])


def scaled_inputs(model: ModelFields, inputs: Inexact[Array, "... inputs"]) -> Inexact[Array, "... inputs"]:
    assert model.input_terms is not None
    rows = inputs.reshape(-1, inputs.shape[-1])
    return model.input_terms.scaling.apply(rows, xp.zeros(len(rows), rows.real.dtype)).reshape(inputs.shape)
