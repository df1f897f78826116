"""What steps a model, and forecasts by that in the data's units."""

from typing import Any

from jaxtyping import Array, Inexact, Int

from .._forecast.forecaster import Analysis, Forecaster, Forecasts, Histories, Inputs
from .._forecast.held_out import HeldOut
from .._forecast.system import LinearForecaster, Observer, WindowResponse
from .._numerics.control import when
from .._numerics.dispatch import dispatched
from .._numerics.linalg import adjoint, nan_unless, norm, regress, zero_filled
from .._numerics.namespace import xp
from .._numerics.tolerances import EXACT
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._subspace.filters.filters import last_sample
from .apply import to_data
from .fields import ModelFields
from .inputs import in_core_units, scaled_inputs

_MOST_GAIN = 10
"""On the noise, of a short history's filters over a whole window's."""


def ending_at_newest(model: ModelFields, filters: Analysis) -> Analysis:
    """Any padding is moved from after the window to before it."""
    if not model.origin.padded:
        return filters
    return xp.roll(filters, model.delays - 1 - last_sample(model.basis), 0)


def forecaster_of(model: ModelFields, history: int | None = None) -> Forecaster:
    """What steps a model: its closure, or else its own system. `history` may be under a window."""
    if model.closure is not None:
        return model.closure
    linear = _linear(model, min(history or model.delays, model.delays))
    if linear.memory < model.delays and concrete(_magnifies_noise(model, linear.observer)):
        warn(
            f"The history has {history} samples, which barely determine the state, so any noise is "
            f"magnified. Pass {model.delays} or more."
        )
    return linear


@dispatched(cheap=True)
def _magnifies_noise(model: ModelFields, observer: Observer) -> Array:
    assert model.known_inputs is not None
    own, full = (norm(one.filters[:, : model.channels]) for one in (observer, model.known_inputs.observer))
    return (own > _MOST_GAIN * full) & (model._closure_error > EXACT(own))


@dispatched
def _linear(model: ModelFields, history: int) -> LinearForecaster:
    if model.known_inputs is None:
        weights = ending_at_newest(model, model.basis.weights)
        return LinearForecaster.of_coordinates(model.system, xp.where(model.active, weights, 0))
    history = max(history, -(-model.rank // model.channels))
    if history < model.delays and model.known_inputs.whole is None:
        rows = WindowResponse.of(model.system, history).least_squares_rows()
        return LinearForecaster(model.system, Observer.of_rows(*rows, history))
    plant = LinearForecaster(model.system, model.known_inputs.observer)
    return plant if model.noise is None else model.noise.added_to(plant)


def starts_from_coordinates(model: ModelFields) -> bool:
    """Whether a forecast's state is a window's coordinates, which the samples present can determine."""
    return model.closure is None and model.known_inputs is None


def scaled_histories(model: ModelFields, histories: Histories, ends: Int[Array, " origins"]) -> Histories:
    """`ends` are the sample numbers that follow them."""
    numbers = (ends[:, None] + xp.arange(-histories.shape[1], 0)).ravel()
    scaled = in_core_units(model, histories.reshape(len(numbers), -1), numbers).reshape(histories.shape)
    return scaled.astype(xp.result_type(scaled, model.scaling.offset))


def state_after(forecaster: Forecaster, model: ModelFields, history: Array, end: Array) -> Any:
    """For one history in the data's units, as a batch of one."""
    histories = scaled_histories(model, history[None], xp.reshape(end, 1))
    if not starts_from_coordinates(model):
        return forecaster.start(histories)
    whole = forecaster.start(zero_filled(histories))
    return when(xp.isnan(histories).any(), lambda: _fitted_coordinates(model, histories[0])[None], whole)


def _fitted_coordinates(model: ModelFields, window: Array) -> Inexact[Array, " rank"]:
    """By least squares on the samples present."""
    present, samples = ~xp.isnan(window).ravel(), zero_filled(window).ravel()
    filters = ending_at_newest(model, model.basis.samples).reshape(-1, model.rank)
    seen = xp.where(present[:, None] & model.active, filters, 0)
    fitted = regress((samples.conj() @ seen)[None], adjoint(seen) @ seen)[0].conj()
    return nan_unless(present.sum() >= model.active.sum(), xp.where(model.active, fitted, 0))


def _rolled_out(
    forecaster: Forecaster, model: ModelFields, state: Any, ends: Array, steps: int, inputs: Inputs
) -> Forecasts:
    """In the data's units. `ends` are the sample numbers at which the forecasts begin."""
    if inputs is not None:
        inputs = xp.pad(scaled_inputs(model, inputs), ((0, 0), (0, int(not steps)), (0, 0)))
    values = forecaster.roll_out(state, max(steps, 1), inputs)[:, :steps]
    numbers = (ends[:, None] + xp.arange(steps)).ravel()
    return to_data(model, values.reshape(-1, model.channels), numbers).reshape(values.shape)


@dispatched(work=lambda forecaster, model, history, end, steps, _: forecaster.work(model.channels) * steps)
def forecast_one(
    forecaster: Forecaster, model: ModelFields, history: Array, end: Array, steps: int, inputs: Array | None
) -> Inexact[Array, "steps channels"]:
    state, ahead = state_after(forecaster, model, history, end), None if inputs is None else inputs[None]
    return _rolled_out(forecaster, model, state, xp.reshape(end, 1), steps, ahead)[0]


def held_out_forecasts(
    model: ModelFields, held_out: HeldOut, reach: int | None = None, numbers: Array | None = None
) -> Forecasts:
    """From histories of up to `reach` samples. `numbers` place the origins on a detrended model's line."""
    forecaster, numbers = forecaster_of(model), held_out.ends if numbers is None else numbers
    histories = held_out.histories(min(forecaster.memory, reach or forecaster.memory))
    state = forecaster.start(scaled_histories(model, histories, numbers))
    return _rolled_out(forecaster, model, state, numbers, held_out.leads, held_out.inputs)
