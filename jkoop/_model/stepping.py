"""Any model, one sample at a time."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._data.trajectory import as_array, as_samples
from .._forecast.forecaster import Forecaster
from .._numerics.control import fori_loop
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .apply import checked_record, first_sample, require_single, to_data
from .fields import ModelFields
from .forecaster import forecaster_of, state_after
from .history import History
from .inputs import forecasting_inputs, input_record, joined, mean_inputs, scaled_inputs


class State(eqx.Module):
    """All that a model needs of the past. Its contents are private."""

    values: Any
    number: Int[Array, ""]
    """Of the next sample, which places it on a detrended model's line."""
    absent: Bool[Array, " channels"] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    pending: Inexact[Array, "dead_samples inputs"] | None = None
    """The latest inputs, oldest first, which have yet to act."""


def first_state(model: ModelFields, history: Any, inputs: Any, start: int | None) -> State:
    record = checked_record(model, history, forecasting=True)
    if record.several:
        raise ValueError("A state follows one history. For several, use jax.vmap or a loop.")
    part, joint = record.trajectories[0], joined(record, forecasting_inputs(model, record, inputs))
    past = History.of(model, joint.trajectories[0], first_sample(model, part, start))
    state = _started(model, past, part.absent, part.shape)
    if not model._dead_samples:
        return state
    return dataclasses.replace(state, pending=_pending(model, input_record(record, inputs).values))


@dispatched(cheap=True)
def _pending(model: ModelFields, inputs: Array) -> Inexact[Array, "dead_samples inputs"]:
    count = max(model._dead_samples)
    return xp.vstack([xp.tile(mean_inputs(model), (count, 1)), inputs])[-count:].astype(model.step.dtype)


@dispatched
def _started(model: ModelFields, past: History, absent: Any, shape: tuple[int, ...]) -> State:
    """The state after the history, and then after the missing samples at its end."""
    values = state_after(past.forecaster, model, past.samples, past.end)
    if past.skipped:
        values = fori_loop(past.skipped, lambda _, state: past.forecaster.advance(state, None)[0], values)
    return State(values, (past.end + past.skipped).astype(np.int32), absent, shape)


def advance(model: ModelFields, state: State, inputs: Any) -> tuple[State, Any]:
    require_single(model)
    if not isinstance(state, State):
        raise TypeError("advance takes what model.state or an earlier advance returned, and then the inputs.")
    count, inputs = model._input_count, None if inputs is None else as_array(inputs)
    if (0 if inputs is None else inputs.size) != count:
        remedy = f"Pass {count} for this step, as advance(state, u)" if count else "Leave them out"
        raise ValueError(f"The model has {count or 'no'} input{'s' * (count != 1)}. {remedy}.")
    if count and (seen := concrete(inputs)) is not None and not np.isfinite(seen).all():
        raise ValueError("An input is missing or infinite. Fill it in.")
    return _advanced(forecaster_of(model), model, state, inputs if count else None)


@dispatched
def _advanced(
    forecaster: Forecaster, model: ModelFields, state: State, inputs: Array | None
) -> tuple[State, Array]:
    pending = state.pending
    if inputs is not None:
        inputs = inputs.reshape(1, -1).astype(model.step.dtype)
        if pending is not None:
            queue = xp.vstack([pending, inputs])
            inputs = xp.take_along_axis(queue, len(pending) - np.array([model._dead_samples]), 0)
            pending = queue[1:]
        inputs = scaled_inputs(model, inputs)
    values, samples = forecaster.advance(state.values, inputs)
    sample = as_samples(to_data(model, samples, state.number[None])[0], state.absent, state.shape, 0)
    return State(values, state.number + np.int32(1), state.absent, state.shape, pending), sample
