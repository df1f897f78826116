"""The history that a forecast starts from, with its faults left out and its gaps filled."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from .._data.sensor_faults import dropouts, saturated, with_medians_for_outliers
from .._forecast.forecaster import Forecaster
from .._forecast.windows import split_inputs
from .._numerics.dispatch import numpy_or_eager, to_host
from .._numerics.namespace import xp
from .._numerics.runs import edges_of
from .._numerics.tracing import concrete, known
from .fields import ModelFields
from .forecaster import forecast_one, forecaster_of

_MOST_CHANNELS = 256
"""One point of a wide field has little weight, and so many would be slow to screen."""
_LEAST_SCREENED, _MOST_SCREENED = 256, 100_000
_MOST_PREDICTED = 50


def sound_history(model: ModelFields, samples: Any, first: Any) -> Any:
    """With gaps for the faults that the fit would leave out, and without any missing samples at its end.

    A forecast runs through those. Under `jit` and `vmap` a history is taken as it is.
    """
    faults = "none" if model.recipe is None else model.recipe.screening_of_histories
    seen = None if faults == "none" else concrete(samples[-_MOST_SCREENED:])
    if seen is None or np.isnan(seen[:, : model.channels]).all():
        return samples
    missing = np.isnan(seen)
    if model.channels <= _MOST_CHANNELS:
        outputs = seen[:, : model.channels]
        found = _spikes(model, seen, first + len(samples))
        found |= saturated(outputs) | dropouts(outputs) if faults == "all" else False
        if found.any():
            missing[:, : model.channels] |= found
            samples = to_host(_blanked(samples, np.pad(missing, ((len(samples) - len(seen), 0), (0, 0)))))
    overdue = int(missing[::-1].all(1).argmin())
    return samples[: len(samples) - overdue] if 0 < overdue <= len(samples) - model.delays else samples


def _spikes(model: ModelFields, seen: np.ndarray, end: Any) -> Bool[np.ndarray, "time channels"]:
    """The outliers that the model does not see coming, as it does the pulses of a train."""
    found, memory = np.zeros((len(seen), model.channels), bool), model.closure.memory if model.closure else 0
    seen = seen[-max(2 * memory, 2 * model.delays, _LEAST_SCREENED) :]
    outputs = seen[:, : model.channels]
    medians, outliers = with_medians_for_outliers(outputs)
    sound: Any = np.hstack([medians, seen[:, model.channels :]])
    sound = np.where(np.isnan(sound), np.nansum(sound, 0) / np.maximum((~np.isnan(sound)).sum(0), 1), sound)
    for at in np.flatnonzero(outliers.any(1))[-_MOST_PREDICTED:]:
        closure = forecaster_of(model)
        if at >= closure.least_history:
            inputs = split_inputs(sound[at : at + 1], model._input_count)[1]
            history, number = sound[max(at - closure.memory, 0) : at], end - np.asarray(len(seen) - at)
            expected = concrete(forecast_one(closure, model, history, number, 1, inputs))
            if expected is None:
                return found
            outliers[at] &= np.abs(outputs[at] - expected[0]) > np.abs(outputs[at] - medians[at]) / 2
        else:  # too early to predict, so it counts as signal if the record had samples as large
            outliers[at] &= np.abs(outputs[at]) > 2 * (concrete(model.scaling.unit) or np.inf)
        sound[at, : model.channels] = np.where(outliers[at], medians[at], np.nan_to_num(outputs[at]))
    found[-len(seen) :] = outliers
    return found


@numpy_or_eager
def _blanked(samples: Array, missing: Array) -> Array:
    return xp.where(missing, xp.nan, samples)


def whole_history(model: ModelFields, closure: Forecaster, samples: Any, end: Any) -> Any:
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


def _bridged(model: ModelFields, closure: Forecaster, samples: Any, end: Any) -> Any:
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
