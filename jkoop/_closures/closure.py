"""The interface of closures, and what its members share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.control import scan, slices
from .._numerics.linalg import safe_divide, safe_sqrt, zero_filled
from .._numerics.namespace import xp

Analysis = Inexact[Array, "delays channels rank"]
"""A window's coordinates are its inner products with these. Columns of zeros are ignored."""
Histories = Inexact[Array, "origins time channels"]
Forecasts = Inexact[Array, "origins steps channels"]

_MOST_EXAMPLES = 20_000
_MOST_VALUES = 4_000_000
_BEYOND_RANGE = 0.05


class Closure(eqx.Module):
    """A way to forecast what the coordinates leave out. It works in the model's scaled units."""

    uses_coordinates: ClassVar[bool] = True

    @abc.abstractmethod
    def fitted(self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int) -> Self:
        """Fit to `values`, in which NaN marks gaps and joins, and no trajectory is over `longest`."""

    def work(self, channels: int) -> int:
        """About how many values it computes for each sample, which decides whether an accelerator pays."""
        return channels

    def check_traced(self, inputs: Any) -> None:
        """Refuse a transformation of the fit to these `inputs` that it cannot follow."""

    def converted(self, analysis: Any, values: Any) -> Self:
        """With any code of the user's traced for these shapes and dtypes. Call it outside `jit`, first."""
        return self

    @property
    @abc.abstractmethod
    def memory(self) -> int:
        """How many samples of history it can use."""

    @property
    def least_history(self) -> int:
        return self.memory

    @abc.abstractmethod
    def forecast(self, histories: Histories, steps: int) -> Forecasts:
        """What follows each history."""

    def describe(self) -> str:
        return type(self).__name__


def as_real(values: Array) -> Array:
    """Complex channels as twice as many real ones."""
    return xp.concatenate([values.real, values.imag], -1) if xp.iscomplexobj(values) else values


def like(reals: Array, template: Array) -> Array:
    half = template.shape[-1]
    return reals[..., :half] + 1j * reals[..., half:] if xp.iscomplexobj(template) else reals


def real_projection(analysis: Analysis, values: Array) -> Float[Array, "rows coordinates"]:
    """From flattened windows of `as_real(values)` to real coordinates."""
    taps = analysis.conj().astype(xp.result_type(analysis, values))
    taps = xp.concatenate([taps, 1j * taps], 1) if xp.iscomplexobj(values) else taps
    return as_real(taps).reshape(-1, as_real(taps).shape[-1])


class Windows(NamedTuple):
    """Evenly spread windows of a real record, and what follows each. Those with gaps are zero."""

    past: Float[Array, "examples rows"]
    future: Float[Array, "examples horizon channels"]
    whole: Bool[Array, " examples"]

    @staticmethod
    def of(values: Float[Array, "time channels"], delays: int, horizon: int = 1) -> "Windows":
        count = len(values) - delays - horizon + 1
        most = min(_MOST_EXAMPLES, max(_MOST_VALUES // (delays * values.shape[1]), 1000))
        samples = slices(values, xp.arange(0, count, -(-count // most)), delays + horizon).swapaxes(1, 2)
        whole = xp.isfinite(samples).all((1, 2))
        samples = xp.where(whole[:, None, None], zero_filled(samples), 0)
        return Windows(samples[:, :delays].reshape(len(samples), -1), samples[:, delays:], whole)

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


def balanced(variances: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
    """Gains of 1/√σ, for unit total variance. That lies between raw and whitened coordinates."""
    sigma = safe_sqrt(variances)
    return safe_divide(1, safe_sqrt(sigma * sigma.sum()))


def bounds_of(values: Float[Array, "time channels"]) -> Float[Array, "2 channels"]:
    """Just beyond the record's range."""
    low, high = xp.nanmin(values, 0), xp.nanmax(values, 0)
    return xp.stack([low - _BEYOND_RANGE * (high - low), high + _BEYOND_RANGE * (high - low)])


def roll_out(
    predict: Callable[[Array], Array], windows: Float[Array, "... rows"], bounds: Array, steps: int
) -> Float[Array, "... steps channels"]:
    """Append each predicted sample to its window, within the bounds, and predict again."""

    def step(windows: Array, _: None) -> tuple[Array, Array]:
        sample = xp.clip(predict(windows), bounds[0], bounds[1]).astype(windows.dtype)
        return xp.concatenate([windows[..., sample.shape[-1] :], sample], -1), sample

    return xp.moveaxis(scan(step, windows, length=steps)[1], 0, -2)
