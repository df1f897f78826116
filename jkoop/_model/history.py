"""The history that a forecast starts from, with its faults left out and its gaps filled."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._data.samples import interpolated
from .._data.sensor_faults import dropouts, saturated, with_medians_for_outliers
from .._data.trajectory import Trajectory
from .._forecast.forecaster import Forecaster
from .._forecast.windows import split_inputs
from .._numerics.dispatch import dispatched, to_host
from .._numerics.namespace import xp
from .._numerics.runs import edges_of
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import warn
from .fields import ModelFields
from .forecaster import forecast_one, forecaster_of, starts_from_coordinates

_MOST_CHANNELS = 256
"""One point of a wide field has little weight, and so many would be slow to screen."""
_LEAST_SCREENED, _MOST_SCREENED = 256, 100_000
"""Samples: enough to show what is typical, and few enough to cost less than the forecast."""
_MOST_PREDICTED = 100
"""Of the latest gaps, and of the latest outliers. Each costs a forecast."""
_ENOUGH = 0.1
"""With this share of each mix of the filters present, the state's variance grows at most tenfold."""
_REMEDY = "Forecast from an earlier point, or fill the gaps with jkoop.fill_gaps."


class History(NamedTuple):
    forecaster: Forecaster
    samples: Any
    """As many as the forecaster uses, in the data's units, with any inputs beside them."""
    end: Any
    """The number of the sample after them."""
    skipped: int
    """How many missing samples followed them. A forecast runs through those first."""

    @staticmethod
    def of(model: ModelFields, joint: Trajectory, first: Any) -> "History":
        """`first` is the number of its first sample."""
        samples = _without_faults(model, joint.samples, first)
        forecaster, end = forecaster_of(model, len(samples)), first + len(samples)
        end = np.asarray(end) if isinstance(end, np.generic) else end
        whole = whole_history(model, forecaster, samples, end)
        return History(forecaster, whole, end, len(joint.values) - len(samples))


def _without_faults(model: ModelFields, samples: Any, first: Any) -> Any:
    """With gaps for the faults that the fit would leave out, and without any missing samples at its end.

    A forecast runs through those. Under `jit` and `vmap` a history is taken as it is.
    """
    faults = "none" if model.plan is None else model.plan.screening_of_histories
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
        forecaster = forecaster_of(model)
        if at >= forecaster.least_history:
            inputs = split_inputs(sound[at : at + 1], model._input_count)[1]
            history, number = sound[max(at - forecaster.memory, 0) : at], end - np.asarray(len(seen) - at)
            expected = concrete(forecast_one(forecaster, model, history, number, 1, inputs))
            if expected is None:
                return found
            outliers[at] &= np.abs(outputs[at] - expected[0]) > np.abs(outputs[at] - medians[at]) / 2
        else:  # too early to predict, so it counts as signal if the record had samples as large
            outliers[at] &= np.abs(outputs[at]) > 2 * (concrete(model.scaling.unit) or np.inf)
        sound[at, : model.channels] = np.where(outliers[at], medians[at], np.nan_to_num(outputs[at]))
    found[-len(seen) :] = outliers
    return found


@dispatched(cheap=True)
def _blanked(samples: Array, missing: Array) -> Array:
    return xp.where(missing, xp.nan, samples)


def whole_history(model: ModelFields, forecaster: Forecaster, samples: Any, end: Any) -> Any:
    """As much of the samples as the forecaster uses, with their gaps filled if those are known now."""
    if len(samples) < forecaster.least_history:
        owner = "model's closure" if model.closure else "model"
        raise ValueError(
            f"The {owner} needs {forecaster.least_history} samples of history, and got {len(samples)}."
        )
    seen = concrete(samples[-forecaster.memory :])
    if seen is None or not np.isnan(seen).any():
        return samples[-forecaster.memory :]
    if np.isnan(seen[:, model.channels :]).any():
        raise ValueError("The inputs are missing in the last window of the history. Fill them in.")
    last = ~np.isnan(seen[-forecaster.least_history :, : model.channels])
    lacking = f"The last window of the history has only {last.sum()} of its {last.size} values"
    if last.sum() < max(last.size // 2, 1):
        raise ValueError(f"{lacking}, so most of its end is missing. {_REMEDY}")
    share = _share_present(model, seen)
    if share >= _ENOUGH:
        return samples[-forecaster.memory :]
    missing = np.isnan(np.asarray(known(samples)))
    gaps = edges_of(missing.any(1)).reshape(-1, 2)[-_MOST_PREDICTED:]
    sound = _last_sound_start(model, forecaster.memory, np.asarray(known(samples)), gaps[:, 0])
    if sound is not None:
        first, gaps = sound - forecaster.memory, gaps[gaps[:, 0] >= sound]
        return _predicted(model, forecaster, samples[first:], missing[first:], gaps - first, end)
    if starts_from_coordinates(model):
        if last.sum() < model.rank:
            raise ValueError(f"{lacking}. {_REMEDY}")
        if share < _ENOUGH**2:
            warn(f"{lacking}, which barely determine the modes, so any noise is magnified. {_REMEDY}")
        return samples[-forecaster.memory :]
    # No earlier history is whole either, so straight lines across the first gaps give a start.
    first = max(len(samples) - 2 * forecaster.memory, 0)
    if missing[first:].all(0).any():
        raise ValueError(f"A channel is missing throughout the end of the history. {_REMEDY}")
    gaps = gaps[gaps[:, 0] - first >= max(forecaster.least_history, forecaster.memory // 4)]
    bridged = to_host(_with_straight_lines(samples[first:], missing[first:]))
    return _predicted(model, forecaster, bridged, missing[first:], gaps - first, end)


_with_straight_lines = dispatched(interpolated, cheap=True)


def _share_present(model: ModelFields, window: Inexact[np.ndarray, "delays channels"]) -> float:
    """The least of the energy of any mix of the filters. A state of another kind needs every sample."""
    missing = np.isnan(window).ravel()
    if not missing.any() or not starts_from_coordinates(model):
        return float(not missing.any())
    samples, active = concrete(model.basis.samples), concrete(model.active)
    if samples is None or active is None or model.origin.padded:
        return 1
    directions = np.linalg.qr(np.nan_to_num(samples.reshape(-1, model.rank)[:, active]))[0]
    return 1 - float(np.linalg.norm(directions[missing], 2)) ** 2


def _last_sound_start(model: ModelFields, memory: int, seen: np.ndarray, starts: np.ndarray) -> int | None:
    """The start of the latest gap whose history determines the state, and after which no input is missing."""
    for start in starts[starts >= memory][::-1].tolist():
        if np.isnan(seen[start:, model.channels :]).any():
            return None
        if _share_present(model, seen[start - memory : start]) >= _ENOUGH:
            return start
    return None


def _predicted(
    model: ModelFields, forecaster: Forecaster, samples: Any, missing: np.ndarray, gaps: np.ndarray, end: Any
) -> Any:
    """The last history, once each of those gaps is filled by the forecast from before it."""
    for start, stop in gaps.tolist():
        history = samples[max(start - forecaster.memory, 0) : start]
        inputs = split_inputs(samples[start:stop], model._input_count)[1]
        number = end - np.asarray(len(samples) - start)
        values = forecast_one(forecaster, model, history, number, stop - start, inputs)
        samples = to_host(_spliced(samples, missing, start, values))
    return samples[-forecaster.memory :]


@dispatched(cheap=True)
def _spliced(samples: Array, missing: Array, start: int, values: Array) -> Array:
    """With `values` in the place of what is `missing` from `start` on."""
    gap = slice(start, start + len(values))
    values = xp.hstack([values, samples[gap, values.shape[1] :]])  # any inputs stay
    filled = xp.where(missing[gap], values.astype(samples.dtype), samples[gap])
    return xp.concatenate([samples[:start], filled, samples[gap.stop :]])
