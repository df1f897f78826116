"""Forecasts: project the last window, advance its coordinates, and read the newest sample."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._data.trajectory import as_array
from .._numerics.control import sequential_map
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit_by, to_host
from .._numerics.linalg import adjoint, nan_unless, regress, rescaled, rolled_out, zero_filled
from .._numerics.matrix_functions import expm
from .._numerics.namespace import xp
from .._numerics.runs import runs
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import warn
from .._reporting.limits import require_memory, whole_number
from .apply import checked_record, first_sample, to_data
from .fields import ModelFields
from .forecaster import ending_at_newest, forecast_one, forecaster_of
from .history import sound_history, spliced, whole_history
from .inputs import forecasting_inputs, joined
from .updated import up_to_date

_ENOUGH = 0.1
_MOST_GAPS = 32


def forecast(model: ModelFields, history: Any, steps: int, inputs: Any, start: int | None) -> Any:
    record, steps = checked_record(model, history, forecasting=True), whole_number(steps, "steps", least=0)
    size = 2 * steps * (model.channels + model.rank) * model.step.dtype.itemsize
    require_memory(size, f"A forecast of {steps:,} steps", "Ask for fewer steps.")
    if model.closure is None:
        _warn_of_blow_up(model, steps)
    results, driving = [], forecasting_inputs(model, record, inputs, steps)
    for index, (part, joint) in enumerate(
        zip(record.trajectories, joined(record, driving).trajectories, strict=True)
    ):
        first = first_sample(model, part, start)
        samples = sound_history(model, joint.samples, first)
        skipped, end = len(part.values) - len(samples), first + len(samples)
        if model.closure is None and driving is None:
            values = linear_forecast(model, *last_window(model, samples, first), np.arange(skipped + steps))
        else:
            closure = forecaster_of(model, len(samples))
            ahead = driving and _present(driving.trajectories[index].samples[len(part.values) :])
            history = whole_history(model, closure, samples, end)
            values = forecast_one(closure, model, history, end, skipped + steps, ahead)
        values = _without_first(values, skipped) if skipped else values
        _warn_of_overflow(model, values)
        results.append(part.at(values, len(part.values)))
    return record.collect(results)


@numpy_or_eager
def _without_first(values: Array, count: int) -> Array:
    return values[count:]


def _present(inputs: Any) -> Any:
    if (seen := concrete(inputs)) is not None and np.isnan(seen).any():
        raise ValueError("The inputs are missing at some of the steps. Fill them in.")
    return inputs


def forecast_at(model: ModelFields, history: Any, times: ArrayLike, start: int | None) -> Any:
    record, times = checked_record(model, history, forecasting=True), as_array(times)
    if model.input_terms is not None:
        raise ValueError("Inputs are known at the samples only, so a model with inputs needs forecast().")
    if model.closure is not None:
        raise ValueError("A closure predicts whole samples only, so a closed model needs forecast().")
    known_times, dt = concrete(times), concrete(model.dt)
    if known_times is not None and dt is not None:
        _warn_of_blow_up(model, float(np.abs(known_times).max(initial=0) / dt))
    results = []
    for part in record.trajectories:
        first = first_sample(model, part, start)
        samples = sound_history(model, part.samples, first)
        values = _advance_to(
            model, *last_window(model, samples, first), times, len(part.values) - len(samples)
        )
        _warn_of_overflow(model, values)
        results.append(part.shaped(values, times.ndim))
    return record.collect(results)


def last_window(model: ModelFields, samples: Any, first: Any) -> tuple[Any, Any]:
    """The window, and the number of the sample after it. `first` is that of the first sample."""
    window = samples[-model.delays :]
    seen, end = concrete(window), first + len(samples)
    if seen is None or not np.isnan(seen).any():
        return window, end
    present = int((~np.isnan(seen)).sum())
    lacking = f"The last window of the history has only {present} of its {seen.size} values"
    remedy = "Forecast from an earlier point, or fill the gaps with jkoop.fill_gaps."
    usable = present >= seen.size // 2
    seen_share = _least_share_present(model, seen) if usable else 1
    if seen_share < _ENOUGH:
        filled = _predicted_in_gaps(model, samples, first)
        if filled is not None:
            return filled[-model.delays :], end
        if present >= model.rank and seen_share < _ENOUGH**2:
            warn(f"{lacking}, which barely determine the modes, so any noise is magnified. {remedy}")
    if not usable or present < model.rank:
        raise ValueError(f"{lacking}. {remedy}")
    return window, end


def _least_share_present(model: ModelFields, window: Inexact[np.ndarray, "delays channels"]) -> float:
    """Of the energy of any mix of the filters. The state's variance grows by up to its inverse."""
    samples, active = concrete(model.basis.samples), concrete(model.active)
    if samples is None or active is None or model.origin.padded:
        return 1
    filters = samples.reshape(-1, model.rank)[:, active]
    missing = np.linalg.qr(np.nan_to_num(filters))[0][np.isnan(window).ravel()]
    return 1 - float(np.linalg.norm(missing, 2)) ** 2 if missing.size else 1


def _predicted_in_gaps(model: ModelFields, samples: Any, first: Any) -> Any:
    """Go back to a window that determines the state, if there is one, and forecast each gap after it."""
    seen = np.asarray(known(samples))
    gaps = [gap for gap in zip(*runs(np.isnan(seen).any(1)), strict=True) if gap[0] >= model.delays]
    for back in range(1, min(len(gaps), _MOST_GAPS) + 1):
        at = gaps[-back][0]
        if _least_share_present(model, seen[at - model.delays : at]) >= _ENOUGH:
            for at, length in gaps[-back:]:
                ahead = linear_forecast(model, samples[at - model.delays : at], first + at, np.arange(length))
                samples = to_host(spliced(samples, np.isnan(seen), int(at), ahead))
            return samples
    return None


def window_state(model: ModelFields, window: Array, end: Array) -> Inexact[Array, " rank"]:
    """The window's coordinates; by least squares on the samples present, if some are missing."""
    scaled = model.scaling.apply(window, end - model.delays + xp.arange(model.delays)).ravel()
    present, samples = ~xp.isnan(scaled), zero_filled(scaled)
    weights, filters = (x.reshape(-1, model.rank) for x in ending_at_newest(model))
    seen = xp.where(present[:, None] & model.active, filters, 0)
    fitted = regress((samples.conj() @ seen)[None], adjoint(seen) @ seen)[0].conj()
    state = xp.where(model.active, xp.where(present.all(), adjoint(weights) @ samples, fitted), 0)
    return nan_unless(present.sum() >= model.active.sum(), state)


@numpy_or_jit_by(lambda model, window, end, leads: len(leads) * model.channels)
def linear_forecast(model: ModelFields, window: Array, end: Array, leads: Array) -> Array:
    """The samples `end + leads`, for leads 0, 1, 2, …, from a window that ends just before `end`."""
    states = rolled_out(window_state(model, window, end), model.step.T, len(leads))
    return to_data(model, states @ ending_at_newest(model)[1][-1].T, end + leads)


@numpy_or_jit_by(lambda model, window, end, times, skipped: times.size * (model.channels + model.rank**2))
def _advance_to(model: ModelFields, window: Array, end: Array, times: Array, skipped: int) -> Array:
    scales, steps = model.moments.scales, skipped + times.ravel().astype(model.dt.dtype) / model.dt
    state, generator = window_state(model, window, end) / scales, rescaled(model.spectrum.generator, scales)
    states = (
        sequential_map(lambda n: expm(generator * n, squarings=40) @ state, steps, batch_size=256) * scales
    )
    values = states @ ending_at_newest(model)[1][-1].T
    return to_data(model, values, end - 1 + steps).reshape(*times.shape, model.channels)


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


@numpy_or_eager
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
