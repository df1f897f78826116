"""Forecasts: read the state from a history, and roll the model's step out."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from .._data.trajectory import as_array
from .._numerics.control import sequential_map
from .._numerics.dispatch import dispatched
from .._numerics.linalg import rescaled
from .._numerics.matrix_functions import expm
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import warn
from .._reporting.limits import require_memory, whole_number
from .apply import checked_record, first_sample, to_data
from .fields import ModelFields
from .forecaster import forecast_one, state_after
from .history import History
from .inputs import forecasting_inputs, joined
from .updated import up_to_date


def forecast(model: ModelFields, history: Any, steps: int, inputs: Any, start: int | None) -> Any:
    record, steps = checked_record(model, history, forecasting=True), whole_number(steps, "steps", least=0)
    size = 2 * steps * (model.channels + model.rank) * model.step.dtype.itemsize
    require_memory(size, f"A forecast of {steps:,} steps", "Ask for fewer steps.")
    if model.closure is None:
        _warn_of_blow_up(model, steps)
    results, driving = [], forecasting_inputs(model, record, inputs, steps)
    joints = joined(record, driving).trajectories
    for index, part in enumerate(record.trajectories):
        past = History.of(model, joints[index], first_sample(model, part, start))
        ahead = driving and _present(driving.trajectories[index].samples[len(part.values) :])
        values = forecast_one(past.forecaster, model, past.samples, past.end, past.skipped + steps, ahead)
        values = _without_first(values, past.skipped) if past.skipped else values
        _warn_of_overflow(model, values)
        results.append(part.at(values, len(part.values)))
    return record.collect(results)


@dispatched(cheap=True)
def _without_first(values: Array, count: int) -> Array:
    return values[count:]


def _present(inputs: Any) -> Any:
    if (seen := concrete(inputs)) is not None and np.isnan(seen).any():
        raise ValueError("The inputs are missing at some of the steps. Fill them in.")
    return inputs


def forecast_at(model: ModelFields, history: Any, times: ArrayLike, start: int | None) -> Any:
    record, times = checked_record(model, history, forecasting=True), as_array(times)
    if model.known_inputs is not None:
        raise ValueError("Inputs are known at the samples only, so a model with inputs needs forecast().")
    if model.closure is not None:
        raise ValueError("A closure predicts whole samples only, so a closed model needs forecast().")
    known_times, dt = concrete(times), concrete(model.dt)
    if known_times is not None and dt is not None:
        _warn_of_blow_up(model, float(np.abs(known_times).max(initial=0) / dt))
    results = []
    for part in record.trajectories:
        values = _between_samples(model, History.of(model, part, first_sample(model, part, start)), times)
        _warn_of_overflow(model, values)
        results.append(part.shaped(values, times.ndim))
    return record.collect(results)


@dispatched(work=lambda model, past, times: times.size * (model.channels + model.rank**2))
def _between_samples(model: ModelFields, past: History, times: Array) -> Array:
    """The step, raised to any power by way of its generator."""
    scales, steps = model.moments.scales, past.skipped + times.ravel().astype(model.dt.dtype) / model.dt
    state = state_after(past.forecaster, model, past.samples, past.end)[0] / scales
    generator = rescaled(model.spectrum.generator, scales)
    states = sequential_map(lambda n: expm(generator * n, squarings=40) @ state, steps, batch_size=256)
    values = to_data(model, (states * scales) @ model.system.C.T, past.end - 1 + steps)
    return values.reshape(*times.shape, model.channels)


def _warn_of_blow_up(model: ModelFields, steps: float) -> None:
    model = up_to_date(model) if known(model.step) is model.step else model
    parts = [concrete(x) for x in (model.spectrum.rates, model.spectrum.residuals, model.spectrum.amplitudes)]
    rates, residuals, amplitudes = parts
    if rates is None or residuals is None or amplitudes is None or concrete(model.spectrum.defective):
        return
    doubtful = dataclasses.replace(model.spectrum, rates=rates, residuals=residuals).has_doubtful_growth
    growth = np.exp(np.clip(rates.real * steps, 0, 80))
    swamps = doubtful & (growth > 10) & (amplitudes * growth > amplitudes.sum())
    if swamps.any():
        warn(
            f"{swamps.sum()} spurious modes, whose growth the record does not bear out, grow up to "
            f"{growth[swamps].max():.2g}-fold over this forecast and will swamp it. Fit with "
            "estimator=jkoop.NonGrowing() or a lower rank, or drop them with model.select(max_residual=...)."
        )


@dispatched(cheap=True)
def _all_finite(values: Array) -> Array:
    return xp.isfinite(values).all()


def _warn_of_overflow(model: ModelFields, values: Array) -> None:
    finite = None if known(values) is None else concrete(_all_finite(known(values)))
    if finite is not None and not finite:
        cause = "Ask for fewer steps, or fit with estimator=jkoop.NonGrowing()."
        warn(
            "The forecast is not finite. "
            f"{cause if np.any(known(model.active)) else 'The fit failed: see model.status.'}"
        )
