"""Fitting a model's closure, and forecasts by it or by the linear model of a record with inputs."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Inexact, Int

from .._closures.average import Unclosed
from .._closures.closure import Closure, Inputs
from .._closures.state_space import StateSpaceClosure, Training
from .._closures.state_space_step import StateSpaceStep
from .._closures.windows import split_inputs
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit, numpy_or_jit_by, to_host
from .._numerics.linalg import norm
from .._numerics.namespace import xp
from .._numerics.runs import edges_of
from .._numerics.tolerances import HALF_THE_DIGITS
from .._numerics.tracing import concrete, known
from .._record.record import Record
from .._record.scaling import sample_numbers
from .._support.status import Status, flag, warn
from .apply import to_data
from .fields import ModelFields
from .inputs import in_core_units, scaled_inputs
from .state_space import as_filters, least_squares_observer, window_response

M = TypeVar("M", bound=ModelFields)
C = TypeVar("C", bound=Closure)

_MOST_GAIN = 10
"""On the noise, of a short history's filters over a whole window's."""


def with_closure(model: M, closure: Closure, record: Record, progress: bool | None = None) -> M:
    """The record is joined with any inputs."""
    if isinstance(closure, StateSpaceClosure):
        return with_trained(model, closure, record, progress)[0]
    closure = _checked(model, closure, record)
    return closed_by(model, _fit(closure, model, record.values, record.starts, max(record.lengths)))


def with_trained(
    model: M, closure: StateSpaceClosure, record: Record, progress: bool | None, resumed: Any = None
) -> tuple[M, Training]:
    """`with_closure`, and the training. It compiles its own stages, so that it can show progress."""
    closure, values = _checked(model, closure, record), _scaled(model, record.values, record.starts)
    longest = (
        max(record.lengths) if record.runs is None or model.input_terms else int(record.runs[:, 1].max())
    )
    training = closure.training(
        analysis_of(model, True), values, longest, model._input_count, progress, resumed
    )
    return closed_by(model, training.closure), training


def closed_by(model: M, closure: Closure) -> M:
    return dataclasses.replace(model, closure=closure, status=_flagged(model.status, closure))


@numpy_or_eager
def _flagged(status: Array, closure: Closure) -> Array:
    return status | flag(closure.diverged, Status.DIVERGED)


def _checked(model: ModelFields, closure: C, record: Record) -> C:
    if record.on_disk:
        raise ValueError("A closure needs the record in memory. Pass its last part, np.array(y[-100_000:]).")
    if model.input_terms is not None and record.dtype.kind == "c":
        raise ValueError("With inputs, a closure takes real channels. Stack the real and imaginary parts.")
    closure = closure.converted(analysis_of(model), record, model._input_count)
    closure.check_traced((model.basis.weights, record.values))
    return closure


def scaled_values(model: ModelFields, values: Any, starts: Any) -> Inexact[Array, "time channels"]:
    return in_core_units(model, values, sample_numbers(xp.arange(len(values), dtype=np.int32), starts))


_scaled = numpy_or_eager(scaled_values)


@numpy_or_eager
def analysis_of(model: ModelFields, state_alone: bool = False) -> Inexact[Array, "delays channels rank"]:
    """The filters that a closure works from: the model's, and with inputs also those that give its state."""
    weights = xp.where(model.active, model.basis.weights, 0)
    if model.input_terms is None:
        return weights
    state = xp.where(model.active, model.input_terms.filters[..., : model.rank], 0)
    on_outputs = xp.pad(weights, ((0, 0), (0, model._input_count), (0, 0)))
    return state if state_alone else xp.concatenate([state, on_outputs], 2)


@numpy_or_jit_by(lambda closure, model, values, *_: closure.work(model.channels) * len(values))
def _fit(closure: Closure, model: ModelFields, values: Array, starts: Array, longest: int) -> Closure:
    return closure.fitted(
        analysis_of(model), scaled_values(model, values, starts), longest, model._input_count
    )


def ending_at_newest(model: ModelFields) -> tuple[Array, ...]:
    """The weights and the samples. Any padding is moved from after the window to before it."""
    parts = (model.basis.weights, model.basis.samples)
    if not model.origin.padded:
        return parts
    padding = model.delays - 1 - xp.round(2 * model.basis.half_width).astype(np.int32)
    return tuple(xp.roll(part, padding, 0) for part in parts)


def forecaster_of(model: ModelFields, history: int | None = None) -> Closure:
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
    return own * model._closure_error > _MOST_GAIN * full * (
        model._closure_error + 100 * HALF_THE_DIGITS(own)
    )


@numpy_or_eager
def _linear_step(model: ModelFields, history: int) -> Closure:
    terms = model.input_terms
    if terms is None:
        weights, samples = ending_at_newest(model)
        return Unclosed(xp.where(model.active, weights, 0), model.step, samples[-1])
    observer, history = (terms.filters, terms.offset), max(history, -(-len(terms.offset) // model.channels))
    if history < model.delays:
        observer = as_filters(*least_squares_observer(window_response(model, history)), history)
    return StateSpaceStep(*observer, terms.linear(model.step))


def scaled_histories(
    model: ModelFields, histories: Inexact[Array, "origins time channels"], ends: Array
) -> Array:
    """`ends` are the sample numbers that follow them."""
    numbers = (ends[:, None] + xp.arange(-histories.shape[1], 0)).ravel()
    scaled = in_core_units(model, histories.reshape(len(numbers), -1), numbers).reshape(histories.shape)
    return scaled.astype(xp.result_type(scaled, model.scaling.offset))


@numpy_or_jit
def forecast_by(
    closure: Closure,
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
    closure: Closure, model: ModelFields, history: Array, end: Array, steps: int, inputs: Array | None
) -> Inexact[Array, "steps channels"]:
    ahead = None if inputs is None else inputs[None]
    return forecast_by(closure, model, history[None], xp.reshape(end, 1), steps, ahead)[0]


def whole_history(model: ModelFields, closure: Closure, samples: Any, end: Any) -> Any:
    """As much of the samples as the closure uses, with their gaps filled if those are known now."""
    if len(samples) < closure.least_history:
        owner = "model's closure" if model.closure else "model"
        raise ValueError(
            f"The {owner} needs {closure.least_history} samples of history, and got {len(samples)}."
        )
    seen = concrete(samples[-closure.memory :])
    if seen is not None and np.isnan(seen).any():
        if np.isnan(seen[:, model.channels :]).any():
            raise ValueError("The inputs are missing in the last window of the history. Fill them in.")
        samples = _bridged(model, closure, samples[-2 * closure.memory :], end)
    return samples[-closure.memory :]


def _bridged(model: ModelFields, closure: Closure, samples: Any, end: Any) -> Any:
    """Each gap filled by the forecast from before it, or by a line where too little comes before."""
    missing, first = np.isnan(np.asarray(known(samples))), end - len(samples)
    if missing[-closure.least_history :, : model.channels].mean() > 0.5 or missing.all(0).any():
        raise ValueError(
            "Most of the end of the history is missing. Forecast from an earlier point, or fill the gaps "
            "with jkoop.fill_gaps."
        )
    index = np.arange(len(samples))
    samples = to_host(_interpolated(samples, [index[~absent] for absent in missing.T]))
    gaps = edges_of(missing.sum(1) > 0).reshape(-1, 2)
    for start, stop in gaps[gaps[:, 0] >= max(closure.least_history, closure.memory // 4)][-100:].tolist():
        history = samples[max(start - closure.memory, 0) : start]
        inputs = split_inputs(samples[start:stop], model._input_count)[1]
        values = forecast_one(closure, model, history, first + np.asarray(start), stop - start, inputs)
        samples = to_host(spliced(samples, missing, start, values))
    return samples


@numpy_or_eager
def _interpolated(samples: Array, present: list[Array]) -> Array:
    index, pairs = xp.arange(len(samples)), zip(samples.T, present, strict=True)
    return xp.stack([xp.interp(index, at, column[at]) for column, at in pairs], 1).astype(samples.dtype)


@numpy_or_eager
def spliced(samples: Array, missing: Array, start: int, values: Array) -> Array:
    """With `values` in the place of what is `missing` from `start` on."""
    gap = slice(start, start + len(values))
    values = xp.hstack([values, samples[gap, values.shape[1] :]])  # any inputs stay
    filled = xp.where(missing[gap], values.astype(samples.dtype), samples[gap])
    return xp.concatenate([samples[:start], filled, samples[gap.stop :]])
