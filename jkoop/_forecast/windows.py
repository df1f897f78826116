"""What the closures share that predict from the last window, and then append their prediction to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.control import scan, slices
from .._numerics.linalg import safe_divide, safe_sqrt, zero_filled
from .._numerics.namespace import xp
from .forecaster import Analysis, Forecasts, Inputs, as_real, like

Predictor = Callable[[Float[Array, "... rows"]], Float[Array, "... predicted"]]
"""From a flattened real window, followed by the present inputs, to one or more samples."""

_MOST_EXAMPLES = 20_000
"""Neighbouring windows are alike, so more would add only cost."""
_MOST_VALUES = 4_000_000
"""32 MB of examples in float64."""
_BEYOND_RANGE = 0.05
"""As a share of the range. A record seldom holds its system's very extremes."""


def real_projection(analysis: Analysis, values: Array, inputs: int = 0) -> Float[Array, "rows coordinates"]:
    """From flattened windows of `as_real(values)` to real coordinates. Present inputs follow both."""
    taps = analysis.conj().astype(xp.result_type(analysis, values))
    taps = xp.concatenate([taps, 1j * taps], 1) if xp.iscomplexobj(values) else taps
    projection = as_real(taps).reshape(-1, as_real(taps).shape[-1])
    if not inputs:
        return projection
    # The inputs have unit variance, and this is about a leading coordinate's spread.
    size = len(analysis) ** 0.5 * xp.nanstd(values[:, :-inputs], 0).max()
    present = size * xp.eye(inputs, projection.shape[1] + inputs, projection.shape[1], projection.dtype)
    return xp.vstack([xp.pad(projection, ((0, 0), (0, inputs))), present])


class Windows(NamedTuple):
    """Evenly spread windows of a real record, and what follows each. Those with gaps are zero."""

    past: Float[Array, "examples delays channels"]
    future: Float[Array, "examples horizon channels"]
    whole: Bool[Array, " examples"]

    @staticmethod
    def of(values: Float[Array, "time channels"], delays: int, horizon: int = 1) -> "Windows":
        count = len(values) - delays - horizon + 1
        most = min(_MOST_EXAMPLES, max(_MOST_VALUES // (delays * values.shape[1]), 1000))
        samples = slices(values, xp.arange(0, count, -(-count // most)), delays + horizon).swapaxes(1, 2)
        whole = xp.isfinite(samples).all((1, 2))
        samples = xp.where(whole[:, None, None], zero_filled(samples), 0)
        return Windows(samples[:, :delays], samples[:, delays:], whole)

    def at(self, places: Float[Array, " count"]) -> "Windows":
        """The whole windows at these shares of the way through them."""
        running = xp.cumsum(self.whole)
        picks = xp.searchsorted(running, (places * running[-1]).astype(running.dtype) + 1)
        return Windows._make(xp.take(part, picks, 0, mode="clip") for part in self)

    def spread(self, count: int) -> "Windows":
        return self.at(xp.arange(count) / count)

    @property
    def weights(self) -> Float[Array, " examples"]:
        """They add up to one."""
        return safe_divide(self.whole, self.whole.sum(dtype=self.past.dtype))

    def rows(self, inputs: int) -> Float[Array, "examples rows"]:
        """What a `Predictor` takes."""
        return _rows(self.past, split_inputs(self.future[:, 0], inputs)[1])


def split_inputs(values: Inexact[Array, "... channels"], inputs: int) -> tuple[Array, Inputs]:
    return (values[..., :-inputs], values[..., -inputs:]) if inputs else (values, None)


def _rows(windows: Inexact[Array, "... delays channels"], inputs: Inputs) -> Float[Array, "... rows"]:
    rows = as_real(windows).reshape(*windows.shape[:-2], -1)
    if inputs is None:
        return rows
    return xp.concatenate([rows, xp.broadcast_to(inputs, (*rows.shape[:-1], inputs.shape[-1]))], -1)


def balanced(variances: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
    """Gains of 1/√σ, for unit total variance. That lies between raw and whitened coordinates."""
    sigma = safe_sqrt(variances)
    return safe_divide(1, safe_sqrt(sigma * sigma.sum()))


def bounds_of(
    values: Float[Array, "time channels"], margin: float = _BEYOND_RANGE
) -> Float[Array, "2 channels"]:
    """That share of the record's range beyond it."""
    low, high = xp.nanmin(values, 0), xp.nanmax(values, 0)
    return xp.stack([low - margin * (high - low), high + margin * (high - low)])


def no_bounds(like: Any) -> Float[Array, "2 channels"]:
    """For as many channels as the last axis has."""
    return xp.outer(xp.array([-1, 1], like.dtype), xp.full(like.shape[-1], xp.inf, like.dtype))


def shifted(
    predict: Predictor, windows: Inexact[Array, "... delays channels"], bounds: Array, inputs: Inputs
) -> tuple[Array, Inexact[Array, "... stride channels"]]:
    """The windows once the predicted samples, kept within the bounds, are appended; and those samples."""
    reals = predict(_rows(windows, inputs)).reshape(*windows.shape[:-2], -1, bounds.shape[1])
    newest = samples = like(xp.clip(reals, bounds[0], bounds[1]), windows).astype(windows.dtype)
    if inputs is not None:
        newest = _rows(samples, inputs)[..., None, :].astype(windows.dtype)
    return xp.concatenate([windows, newest], -2)[..., samples.shape[-2] :, :], samples


def shifted_repeatedly(
    predict: Predictor, windows: Array, bounds: Array, steps: int, inputs: Inputs, stride: int = 1
) -> Inexact[Array, "... steps channels"]:
    ahead, count = (None, -(-steps // stride)) if inputs is None else (inputs[:, :steps].swapaxes(0, 1), None)
    blocks = scan(lambda now, known: shifted(predict, now, bounds, known), windows, ahead, count)[1]
    return xp.moveaxis(blocks, 0, -3).reshape(*windows.shape[:-2], -1, blocks.shape[-1])[..., :steps, :]


def relative_error(forecasts: Forecasts, future: Forecasts) -> Float[Array, ""]:
    """The mean square error of real forecasts, over the variance of what they forecast."""
    return safe_divide(((forecasts - future) ** 2).mean(), future.var((0, 1)).mean())
