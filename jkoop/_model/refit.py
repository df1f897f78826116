"""A model's recipe applied to other samples."""

import dataclasses
from typing import Any, TypeVar

from .._data.record import Record
from .apply import checked_record
from .fields import ModelFields
from .inputs import acting_inputs
from .origin import layout_of
from .plan import recipe_of
from .updated import as_computed

M = TypeVar("M", bound=ModelFields)


def refit(model: M, other: Any, inputs: Any) -> M:
    record = checked_record(model, other, any_length=True)
    if not model.origin.real and record.dtype.kind != "c":
        raise ValueError("The model was fitted to complex data, and this is real. Pass y + 0j, or fit anew.")
    inputs = acting_inputs(model, record, inputs)
    needed = recipe_of(model).needs_windows or max(record.lengths) == model.delays
    record.check_fit(model.delays if needed else None)
    return refitted(model, record, record.time_step(model.dt)[0], inputs)


def refitted(model: M, record: Record, dt: Any, inputs: Any = None) -> M:
    """`refit` with no checks, at a step that may be traced."""
    origin = dataclasses.replace(model.origin, **layout_of(record))
    new = recipe_of(model).refit(model, record, dt, origin, inputs)
    return as_computed(dataclasses.replace(new, recipe=model.recipe))
