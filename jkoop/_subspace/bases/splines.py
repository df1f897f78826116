"""Filters as quintic splines with a knot at every sample. They can take any values at the samples."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import as_dtype
from ..filters.filters import Filters
from .analytic import AnalyticBasis

_DEGREE = 5
"""A wave of ω radians a sample then has slopes that are right to ω⁶ / 5040."""
_OVERHANG = _DEGREE // 2
"""Coefficients past each end of the window."""
_REFLECTED = 32
"""Samples at each end, over which the jump of a circular deconvolution dies away, by 0.43 a sample."""
_FEWEST_COSINES = 8


def _b_splines(t: Float[Array, ""]) -> Float[Array, " 6"]:
    """Those that are not zero between two knots, at a share `t` of the way, by de Boor's recurrence."""
    values = jnp.ones(1, t.dtype)
    for degree in range(1, _DEGREE + 1):
        index = jnp.arange(degree + 1, dtype=t.dtype)
        rising, falling = jnp.pad(values, (1, 0)), jnp.pad(values, (0, 1))
        values = ((t + degree - index) * rising + (index + 1 - t) * falling) / degree
    return values


class Splines(AnalyticBasis):
    """The coefficients are real and about 1 in size, which suits any optimiser at its usual rates."""

    coefficients: Float[Array, "knots channels rank"]
    imaginary: Float[Array, "knots channels rank"] | None = None

    @staticmethod
    def through(filters: Filters) -> "Splines":
        """With the same samples, and the slopes that the filters' continuation past the window implies."""
        delays, channels, _ = filters.samples.shape
        offsets = jnp.arange(1, MARGIN + 1, dtype=filters.dt.dtype) + (delays - 1) / 2
        before, after = (jax.vmap(filters.at)(part).swapaxes(1, 2) for part in (-offsets[::-1], offsets))
        continued = jnp.concatenate([before, filters.samples, after])
        # A user's formula need not be defined past the window.
        values = jnp.where(jnp.isfinite(continued), continued, _reflected(filters.samples, MARGIN))
        values = _reflected(values, _REFLECTED)
        at_knots = _b_splines(jnp.zeros((), filters.dt.dtype))
        kernel = jnp.roll(jnp.pad(at_knots, (0, len(values) - len(at_knots))), -_OVERHANG)
        solved = jnp.fft.ifft(jnp.fft.fft(values, axis=0) / jnp.fft.fft(kernel)[:, None, None], axis=0)
        spare = _REFLECTED + MARGIN - _OVERHANG
        kept = as_dtype(solved[spare:-spare], values.dtype) * (delays * channels) ** 0.5
        return Splines(kept.real, kept.imag if jnp.iscomplexobj(kept) else None)

    @staticmethod
    def at_random(delays: int, channels: int, rank: int, key: PRNGKeyArray, dtype: jnp.dtype) -> "Splines":
        """Mixes of the slowest cosines, twice as many as the rank needs."""
        count = min(delays, max(_FEWEST_COSINES, 2 * -(-rank // channels)))
        places = (jnp.arange(-_OVERHANG, delays + _OVERHANG, dtype=dtype) + 0.5) / delays
        cosines = jnp.cos(jnp.pi * places[:, None] * jnp.arange(count, dtype=dtype))
        mixes = jax.random.normal(key, (count, channels, rank), dtype) * (2 / count) ** 0.5
        return Splines(jnp.tensordot(cosines, mixes, 1))

    @property
    def delays(self) -> int:
        return self.coefficients.shape[-3] - 2 * _OVERHANG

    def functions(
        self, s: Float[Array, ""], tau: Float[Array, ""], count: int
    ) -> Inexact[Array, "rank channels"]:
        position = (s / tau + 1) * ((self.delays - 1) / 2)
        piece = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)), 0, self.delays - 2)
        whole = self.coefficients if self.imaginary is None else self.coefficients + 1j * self.imaginary
        nearby = jax.lax.dynamic_slice_in_dim(whole, piece.astype(jnp.int32), _DEGREE + 1)
        return (_b_splines(position - piece)[:, None, None] * nearby).sum(0).T

    def nodes(self, rank: int, delays: int) -> int:
        return super().nodes(rank, delays) + 2 * self.delays


def _reflected(values: Inexact[Array, "time channels rank"], count: int) -> Array:
    """Continued at each end by a reflection in the end point, which keeps the slope."""
    return jnp.pad(values, ((count, count), (0, 0), (0, 0)), "reflect", reflect_type="odd")
