"""The history that a closure starts from, with its gaps filled."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._closures.closure import Closure
from .._closures.windows import split_inputs
from .._numerics.dispatch import numpy_or_eager, to_host
from .._numerics.namespace import xp
from .._numerics.runs import edges_of
from .._numerics.tracing import concrete, known
from .fields import ModelFields
from .forecaster import forecast_one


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
