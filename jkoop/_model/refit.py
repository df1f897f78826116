"""A model's plan applied to other samples."""

import dataclasses
from typing import Any

from .apply import checked_record
from .fields import ModelFields
from .inputs import checked_inputs
from .origin import layout_of
from .plan import Plan, Problem, model_by, plan_of
from .uneven import uneven_record


def problem_for(model: ModelFields, y: Any, inputs: Any = None) -> Problem:
    """A record that suits the model, with the model's step and labels."""
    record = checked_record(model, y, any_length=True)
    if not model.origin.real and record.dtype.kind != "c":
        raise ValueError("The model was fitted to complex data, and this is real. Pass y + 0j, or fit anew.")
    origin = dataclasses.replace(model.origin, **layout_of(record))
    return Problem(record, record.time_step(model.dt)[0], origin, checked_inputs(model, record, inputs))


def refit(model: ModelFields, other: Any, inputs: Any, plan: Plan | None = None) -> Any:
    plan = plan or plan_of(model)
    if plan.takes_any_times and inputs is None:
        record: Any = uneven_record(model, other)
        return model_by(plan, Problem(record, model.dt, dataclasses.replace(model.origin, notes=())))
    problem = problem_for(model, other, inputs)
    needed = plan.needs_windows or max(problem.record.lengths) == model.delays
    problem.record.check_fit(model.delays if needed else None)
    return model_by(plan, problem)
