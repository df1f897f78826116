"""Fitting a model's closure, and forecasts by it."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Inexact, Int

from .._closures.closure import Closure
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit, numpy_or_jit_by, to_host
from .._numerics.namespace import xp
from .._numerics.runs import edges_of
from .._numerics.tracing import concrete, known
from .._record.record import Record
from .apply import to_data
from .fields import ModelFields

M = TypeVar("M", bound=ModelFields)


def with_closure(model: M, closure: Closure, record: Record) -> M:
    if record.on_disk:
        raise ValueError("A closure needs the record in memory. Pass its last part, np.array(y[-100_000:]).")
    closure = closure.converted(model.basis.samples, record)
    closure.check_traced((model.basis.weights, record.values))
    fitted = _fit(
        closure,
        model,
        record.values,
        record.starts,
        max(record.lengths),
    )
    return dataclasses.replace(model, closure=fitted)


def scaled_values(model: ModelFields, values: Any, starts: Any) -> Inexact[Array, "time channels"]:
    return model.scaling.apply_to_record(values, starts)


@numpy_or_jit_by(lambda closure, model, values, *_: closure.work(model.channels) * len(values))
def _fit(closure: Closure, model: ModelFields, values: Array, starts: Array, longest: int) -> Closure:
    analysis = xp.where(model.active, model.basis.weights, 0)
    return closure.fitted(analysis, scaled_values(model, values, starts), longest)


@numpy_or_jit
def forecast_by(
    closure: Closure,
    model: ModelFields,
    histories: Inexact[Array, "origins time channels"],
    ends: Int[Array, " origins"],
    steps: int,
) -> Inexact[Array, "origins steps channels"]:
    """In the data's units. `ends` are the sample numbers at which the forecasts begin."""
    origins, size, channels = histories.shape
    past, ahead = ((ends[:, None] + times).ravel() for times in (xp.arange(-size, 0), xp.arange(steps)))
    scaled = model.scaling.apply(histories.reshape(-1, channels), past).reshape(histories.shape)
    values = closure.forecast(scaled.astype(xp.result_type(scaled, model.scaling.offset)), max(steps, 1))
    return to_data(model, values[:, :steps].reshape(-1, channels), ahead).reshape(origins, steps, channels)


@numpy_or_jit_by(lambda closure, model, history, end, steps: closure.work(model.channels) * steps)
def _forecast_one(closure: Closure, model: ModelFields, history: Array, end: Array, steps: int) -> Array:
    return forecast_by(closure, model, history[None], xp.reshape(end, 1), steps)[0]


def closed_forecast(
    model: ModelFields, samples: Any, end: Any, steps: int
) -> Inexact[Array, "steps channels"]:
    closure = model.closure
    assert closure is not None
    if len(samples) < closure.least_history:
        raise ValueError(
            f"The model's closure needs {closure.least_history} samples of history, and got {len(samples)}."
        )
    seen = concrete(samples[-closure.memory :])
    if seen is not None and np.isnan(seen).any():
        samples = _bridged(model, closure, samples[-2 * closure.memory :], end)
    return _forecast_one(closure, model, samples[-closure.memory :], end, steps)


def _bridged(model: ModelFields, closure: Closure, samples: Any, end: Any) -> Any:
    """Each gap filled by the forecast from before it, or by a line where too little comes before."""
    missing, first = np.isnan(np.asarray(known(samples))), end - len(samples)
    if missing[-closure.least_history :].mean() > 0.5 or missing.all(0).any():
        raise ValueError(
            "Most of the end of the history is missing. Forecast from an earlier point, or fill the gaps "
            "with jkoop.fill_gaps."
        )
    index = np.arange(len(samples))
    samples = to_host(_interpolated(samples, [index[~absent] for absent in missing.T]))
    gaps = edges_of(missing.sum(1) > 0).reshape(-1, 2)
    for start, stop in gaps[gaps[:, 0] >= max(closure.least_history, closure.memory // 4)][-100:].tolist():
        history = samples[max(start - closure.memory, 0) : start]
        values = _forecast_one(closure, model, history, first + np.asarray(start), stop - start)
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
    filled = xp.where(missing[gap], values.astype(samples.dtype), samples[gap])
    return xp.concatenate([samples[:start], filled, samples[gap.stop :]])
