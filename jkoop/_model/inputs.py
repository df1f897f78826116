"""A record joined with its known inputs, which become its last channels."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
from .._record.ensemble import Trajectories
from .._record.record import Ensemble, Record
from .._support.diagnostics import warn
from .._support.text import listed
from .fields import ModelFields


def input_record(record: Record, inputs: Any, steps: int = 0) -> Record:
    """The inputs over each trajectory and so many further steps."""
    if isinstance(record, Ensemble) and eqx.is_array(inputs):
        inputs = Trajectories(inputs)
    driving, wanted = Record.of(inputs), np.add(record.lengths, steps).tolist()
    if driving.lengths != wanted:
        span = "cover the history and then the steps" if steps else "have a sample for each of the data's"
        raise ValueError(
            f"The inputs must {span}: [{listed(wanted)}] samples, not [{listed(driving.lengths)}]."
        )
    driving.refuse_infinities()
    for first, second in zip(record.axes, driving.axes, strict=False):
        if first.dated and second.dated and (first.start, first.dt) != (second.start, second.dt):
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
    return record if driving is None else record.beside(driving)


@numpy_or_eager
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
    assert model.input_terms is not None
    rows = inputs.reshape(-1, inputs.shape[-1])
    return model.input_terms.scaling.apply(rows, xp.zeros(len(rows), rows.real.dtype)).reshape(inputs.shape)
