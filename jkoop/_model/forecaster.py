"""What steps a model, and forecasts by that in the data's units."""

from typing import Any

import numpy as np
from jaxtyping import Array, Inexact, Int

from .._forecast.average import Unclosed
from .._forecast.forecaster import Forecaster, Inputs
from .._forecast.state_space.step import StateSpaceStep
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit, numpy_or_jit_by
from .._numerics.linalg import norm
from .._numerics.namespace import xp
from .._numerics.tolerances import EXACT
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .apply import to_data
from .fields import ModelFields
from .inputs import in_core_units, scaled_inputs
from .state_space import as_filters, least_squares_observer, window_response

_MOST_GAIN = 10
"""On the noise, of a short history's filters over a whole window's."""


def ending_at_newest(model: ModelFields) -> tuple[Array, ...]:
    """The weights and the samples. Any padding is moved from after the window to before it."""
    parts = (model.basis.weights, model.basis.samples)
    if not model.origin.padded:
        return parts
    padding = model.delays - 1 - xp.round(2 * model.basis.half_width).astype(np.int32)
    return tuple(xp.roll(part, padding, 0) for part in parts)


def forecaster_of(model: ModelFields, history: int | None = None) -> Forecaster:
    """What steps a model: its closure, or else its own linear step. `history` may be under a window."""
    step = model.closure or _linear_step(model, min(history or model.delays, model.delays))
    if model.closure is None and step.memory < model.delays and concrete(_magnifies_noise(model, step)):
        warn(
            f"The history has {history} samples, which barely determine the state, so any noise is "
            f"magnified. Pass {model.delays} or more."
        )
    return step


@numpy_or_eager
def _magnifies_noise(model: ModelFields, step: Any) -> Array:
    assert model.input_terms is not None
    own, full = (norm(one.filters[:, : model.channels]) for one in (step, model.input_terms))
    return (own > _MOST_GAIN * full) & (model._closure_error > EXACT(own))


@numpy_or_eager
def _linear_step(model: ModelFields, history: int) -> Forecaster:
    terms = model.input_terms
    if terms is None:
        weights, samples = ending_at_newest(model)
        return Unclosed(xp.where(model.active, weights, 0), model.step, samples[-1])
    observer, history = (terms.filters, terms.offset), max(history, -(-len(terms.offset) // model.channels))
    if history < model.delays:
        observer = as_filters(*least_squares_observer(window_response(model, history)), history)
    plant = StateSpaceStep(*observer, terms.linear(model.step))
    return plant if terms.noise is None or history < model.delays else terms.noise.added_to(plant)


def scaled_histories(
    model: ModelFields, histories: Inexact[Array, "origins time channels"], ends: Array
) -> Array:
    """`ends` are the sample numbers that follow them."""
    numbers = (ends[:, None] + xp.arange(-histories.shape[1], 0)).ravel()
    scaled = in_core_units(model, histories.reshape(len(numbers), -1), numbers).reshape(histories.shape)
    return scaled.astype(xp.result_type(scaled, model.scaling.offset))


@numpy_or_jit
def forecast_by(
    closure: Forecaster,
    model: ModelFields,
    histories: Inexact[Array, "origins time channels"],
    ends: Int[Array, " origins"],
    steps: int,
    inputs: Inputs,
) -> Inexact[Array, "origins steps channels"]:
    """In the data's units. `ends` are the sample numbers at which the forecasts begin."""
    shape, ahead = (len(ends), steps, model.channels), (ends[:, None] + xp.arange(steps)).ravel()
    if inputs is not None:
        inputs = xp.pad(scaled_inputs(model, inputs), ((0, 0), (0, int(not steps)), (0, 0)))
    values = closure.forecast(scaled_histories(model, histories, ends), max(steps, 1), inputs)
    return to_data(model, values[:, :steps].reshape(-1, model.channels), ahead).reshape(shape)


@numpy_or_jit_by(lambda closure, model, history, end, steps, inputs: closure.work(model.channels) * steps)
def forecast_one(
    closure: Forecaster, model: ModelFields, history: Array, end: Array, steps: int, inputs: Array | None
) -> Inexact[Array, "steps channels"]:
    ahead = None if inputs is None else inputs[None]
    return forecast_by(closure, model, history[None], xp.reshape(end, 1), steps, ahead)[0]
