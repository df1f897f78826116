"""A model's modes along a record at uneven times: their amplitudes by least squares, at any other times."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float, Inexact

from .._data.irregular import Uneven
from .._data.trajectory import as_array
from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.linalg import pseudo_inverse, zero_filled
from .._numerics.namespace import xp
from .._numerics.precision import in_precision
from .apply import require_single
from .fields import ModelFields
from .plan import plan_of


def weights_of(errors: Float[Any, " time"] | None, scatter: Any) -> Float[Array, " time"] | None:
    """With a mean of one."""
    if errors is None:
        return None
    variances = errors**2 + scatter**2
    weights = variances.mean() / xp.where(variances > 0, variances, 1)
    return xp.where(variances.any(), weights / weights.mean(), 1)


def uneven_record(model: ModelFields, y: Any) -> Uneven:
    require_single(model)
    record = Uneven.of(y, model.time_unit)
    if model.known_inputs is not None or model.closure is not None or model.scaling.choice.detrend:
        raise ValueError("Inputs, a closure and a removed trend need a grid of times. Use jkoop.resample.")
    if record.values.shape[1] != model.channels or (model.origin.real and record.layout.dtype.kind == "c"):
        raise ValueError(
            f"The model has {model.channels} {'real' if model.origin.real else 'complex'} channels, and the "
            f"data is {record.layout.dtype} with {record.values.shape[1]}. Pass the same channels."
        )
    if record.unit and model.time_unit and record.unit != model.time_unit:
        raise ValueError(
            f"The model counts time in {model.time_unit}s, and the data in {record.unit}s. Convert it."
        )
    return record


def reconstruct_uneven(model: ModelFields, y: Any) -> Any:
    record = uneven_record(model, y)
    return record.like(_at_times(model, record, record.times))


def forecast_uneven(model: ModelFields, history: Any, times: ArrayLike) -> Any:
    record, times = uneven_record(model, history), as_array(times)
    values = _at_times(model, record, record.times[-1] + times.ravel())
    return record.layout.shaped(values.reshape(*times.shape, model.channels), times.ndim)


def _at_times(model: ModelFields, record: Uneven, times: Any) -> Array:
    if len(record.times) < model.rank:
        raise ValueError(f"The model needs at least {model.rank} samples, and got {len(record.times)}.")
    scatter = 0.0 if model.plan is None else plan_of(model).scatter_of_samples
    values = _fitted(model, record.values, record.times, record.errors, scatter, times)
    return in_precision(record.layout.dtype, values)


@dispatched
def _fitted(
    model: ModelFields, values: Array, times: Array, errors: Any, scatter: Any, wanted: Array
) -> Inexact[Array, "wanted channels"]:
    rates, level = model.spectrum.rates / model.dt, model.scaling.unit * model.scaling.offset
    largest = stop_gradient(xp.maximum(rates.real, 0)) * times[-1]

    def waves(times: Array) -> Array:
        return xp.where(model.spectrum.mode_mask, xp.exp(times[:, None] * rates - largest), 0)

    weights = weights_of(errors, scatter)
    roots = ~xp.isnan(values).any(1, keepdims=True) * (1 if weights is None else xp.sqrt(weights)[:, None])
    amplitudes = pseudo_inverse(roots * waves(times)) @ (roots * (zero_filled(values) - level))
    fitted = waves(wanted) @ amplitudes + level
    return fitted.real if model.origin.real else fitted
