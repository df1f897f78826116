"""A record joined with its known inputs, which become its last channels."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._data.ensemble import Trajectories
from .._data.record import Ensemble, Record
from .._data.scaling import sample_numbers
from .._data.time_axis import TimeAxis
from .._data.trajectory import Trajectory
from .._numerics.dispatch import dispatched, to_host
from .._numerics.namespace import module_for, xp
from .._reporting.diagnostics import warn
from .._reporting.text import listed
from .fields import ModelFields

_JITTER = 0.2
"""Of a step."""


def input_record(record: Record, inputs: Any, steps: int = 0) -> Record:
    """The inputs over each trajectory and so many further steps. Where both have dates, those pair them."""
    if isinstance(record, Ensemble) and eqx.is_array(inputs):
        inputs = Trajectories(inputs)
    driving, wanted = Record.of(inputs), np.add(record.lengths, steps).tolist()
    if len(record.axes) == len(driving.axes) == len(wanted):
        pairs = zip(driving.trajectories, record.axes, wanted, strict=True)
        driving = Record(tuple(_on_dates(*pair) for pair in pairs), driving.several)
    if driving.lengths != wanted:
        span = "cover the history and then the steps" if steps else "have a sample for each of the data's"
        raise ValueError(
            f"The inputs must {span}: [{listed(wanted)}] samples, not [{listed(driving.lengths)}]."
        )
    driving.refuse_infinities()
    return driving


def _on_dates(inputs: Trajectory, axis: TimeAxis, length: int) -> Trajectory:
    """With gaps at the dates that the inputs lack."""
    own = inputs.axis
    if own is None or not (own.dated and axis.dated) or own.start is None or axis.start is None:
        return inputs
    shift = (own.start - axis.start) / axis.dt
    if own.unit != axis.unit or abs(own.dt / axis.dt - 1) > 1e-3 or abs(shift - round(shift)) > _JITTER:
        raise ValueError(
            "The inputs' dates lie on another grid than the data's. Resample them to it, or to pair the two "
            "by position, pass inputs.to_numpy()."
        )
    places = np.arange(length) - round(shift)
    known = (places >= 0) & (places < len(inputs.values))
    if not known.any():
        raise ValueError(
            "The inputs have none of the data's dates. To pair the two by position, pass inputs.to_numpy()."
        )
    values = np.where(known[:, None], np.take(inputs.samples, places, 0, mode="clip"), np.nan)
    return dataclasses.replace(inputs, values=values, axis=None)


def delayed(driving: Record, samples: tuple[int, ...], before: Any = np.nan) -> Record:
    """Each input so many samples later, and `before` until then."""
    if not any(samples):
        return driving
    positions = np.arange(driving.length)
    ages = positions - driving.starts[np.searchsorted(driving.starts, positions, side="right") - 1]
    sources, known = np.maximum(positions[:, None] - samples, 0), ages[:, None] >= samples
    values, module = driving.values, module_for([driving.values, before])
    return driving.with_values(module.where(known, module.take_along_axis(values, sources, 0), before))


def acting_inputs(model: ModelFields, record: Record, inputs: Any, steps: int = 0) -> Record | None:
    """The inputs as they reach the plant. What came before a trajectory is missing."""
    driving = checked_inputs(model, record, inputs, steps)
    return driving and delayed(driving, model._dead_samples)


def forecasting_inputs(model: ModelFields, record: Record, inputs: Any, steps: int = 0) -> Record | None:
    """The same, but before a history they are taken to have rested at their mean."""
    driving = checked_inputs(model, record, inputs, steps)
    if driving is None or not model._dead_samples:
        return driving
    if min(record.lengths) < max(model._dead_samples):
        warn(
            f"The history is shorter than the dead time of {max(model._dead_samples)} samples, so earlier "
            "inputs are taken to have been at their mean. Pass a longer one."
        )
    return delayed(driving, model._dead_samples, to_host(mean_inputs(model)))


@dispatched(cheap=True)
def mean_inputs(model: ModelFields) -> Inexact[Array, " inputs"]:
    assert model.known_inputs is not None
    return model.known_inputs.scaling.unit * model.known_inputs.scaling.offset


def checked_inputs(model: ModelFields, record: Record, inputs: Any, steps: int = 0) -> Record | None:
    """As they were given, without any dead time."""
    if model.known_inputs is None:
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
    return record if driving is None else record.beside(driving)


@dispatched(cheap=True)
def are_parameters(inputs: Inexact[Array, "time inputs"]) -> Bool[Array, ""]:
    """Whether each input changes between trajectories, and none within one."""
    return (
        ~(xp.abs(xp.diff(inputs, axis=0)) > 0).any()
        & (xp.nanmax(inputs.real, 0) > xp.nanmin(inputs.real, 0)).all()
    )


def in_core_units(model: ModelFields, values: Array, numbers: Array) -> Inexact[Array, "time channels"]:
    """Samples, and any inputs beside them. `numbers` count from the start of each trajectory."""
    outputs = model.scaling.apply(values[:, : model.channels], numbers)
    if values.shape[1] == model.channels:
        return outputs
    return xp.hstack([outputs, scaled_inputs(model, values[:, model.channels :])])


def scaled_inputs(model: ModelFields, inputs: Inexact[Array, "... inputs"]) -> Inexact[Array, "... inputs"]:
    assert model.known_inputs is not None
    rows = inputs.reshape(-1, inputs.shape[-1])
    return model.known_inputs.scaling.apply(rows, xp.zeros(len(rows), rows.real.dtype)).reshape(inputs.shape)


def scaled_values(model: ModelFields, values: Any, starts: Any) -> Inexact[Array, "time channels"]:
    return in_core_units(model, values, sample_numbers(xp.arange(len(values), dtype=np.int32), starts))
