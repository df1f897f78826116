"""Filters known at the window's samples and a few beyond, and between them by central interpolation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._hankel.moments import Moments
from .._numerics.dispatch import when
from .._numerics.interpolation import MARGIN, lagrange_weights, slope_stencil
from .._numerics.linalg import adjoint, regress
from .filters import Filters

_WIDTH = 2 * MARGIN + 1


class SampledFilters(Filters):
    """Orthonormal under dt · Σ over the first `delays` samples. Any further ones are zero padding."""

    dt: Float[Array, ""]
    delays: Int[Array, ""]
    samples: Inexact[Array, "span channels rank"]
    margins: Inexact[Array, "margin_samples channels rank"]

    @staticmethod
    def unextended(dt: Array, delays: Any, samples: Inexact[Array, "span channels rank"]) -> "SampledFilters":
        margins = jnp.zeros((2 * MARGIN, *samples.shape[1:]), samples.dtype)
        return SampledFilters(dt, jnp.asarray(delays, jnp.int32), samples, margins)

    @property
    def weights(self) -> Array:
        return self.samples

    @property
    def measure(self) -> Array:
        return self.delays.astype(self.dt.dtype)

    @property
    def half_width(self) -> Array:
        return (self.measure - 1) / 2

    def extended(self, moments: Moments, active: Bool[Array, " rank"]) -> "SampledFilters":
        """Continue the filters past the window, as the record itself continues.

        Each extra sample is regressed on the coordinates. Where too few windows have such neighbours,
        the filters are continued by the one-step regression instead.
        """

        def by_steps() -> Array:
            crosses = jnp.stack([adjoint(moments.cross), moments.cross])
            maps = jax.vmap(regress)(crosses, jnp.stack([moments.following, moments.current]))
            ends = jnp.stack([self.samples[0], self.samples[self.delays - 1]])
            rows = jax.lax.scan(lambda row, _: (row @ maps,) * 2, ends, length=MARGIN)[1]
            return jnp.concatenate([rows[::-1, 0], rows[:, 1]])

        margins = regress(moments.margins, moments.inner).reshape(self.margins.shape)
        too_few = moments.counts[2] < jnp.maximum(2 * active.sum(), moments.counts[0] / 4)
        return eqx.tree_at(lambda f: f.margins, self, when(too_few, by_steps, margins))

    def at(self, offset: Float[Array, ""]) -> Inexact[Array, "rank channels"]:
        return self._interpolate(offset + self.half_width).T

    def slope_matrix(self) -> Inexact[Array, "rank rank"]:
        return self._project(slope_stencil(self.dt.dtype))

    def shift_matrix(self, steps: Any) -> Inexact[Array, "rank rank"]:
        """Direct as far as the filters are continued, and beyond that by composing such shifts."""
        if isinstance(steps, int) and abs(steps) <= MARGIN:
            return self._project(jax.nn.one_hot(MARGIN + steps, _WIDTH, dtype=self.dt.dtype))
        steps = jnp.asarray(steps, self.dt.dtype)
        whole = jnp.round(steps)
        direction, strides = jnp.where(whole < 0, -1, 1), jnp.maximum(jnp.abs(whole) - 1, 0) // MARGIN
        rest = whole - direction * strides * MARGIN
        stride = self._project(lagrange_weights(MARGIN + (direction * MARGIN).astype(steps.dtype), _WIDTH))

        def square(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = state
            remaining = strides.astype(jnp.int32) >> i
            identity = jnp.eye(len(power), dtype=power.dtype)
            total = total @ jnp.where(remaining & 1, power, identity)
            return total, power @ jnp.where(remaining > 1, power, identity)

        # The fraction goes separately: an interpolant is accurate only near its stencil's centre.
        fraction = self._project(lagrange_weights(MARGIN + steps - whole, _WIDTH))
        start = self._project(lagrange_weights(MARGIN + rest, _WIDTH)) @ fraction
        return jax.lax.fori_loop(0, 24, square, (start, stride))[0]

    def cropped(self, delays: int, rank: int) -> "SampledFilters":
        return SampledFilters(self.dt, self.delays, self.samples[:delays, :, :rank], self.margins[..., :rank])

    def _interpolate(self, position: Float[Array, ""]) -> Inexact[Array, "channels rank"]:
        rows = jnp.concatenate([self.margins[:MARGIN], self.samples, self.margins[MARGIN:]])
        rows = jax.lax.dynamic_update_slice_in_dim(rows, self.margins[MARGIN:], MARGIN + self.delays, 0)
        nearest = jnp.clip(jnp.round(position).astype(jnp.int32), 0, self.delays - 1)
        stencil = lagrange_weights(position - nearest + MARGIN, _WIDTH).astype(rows.dtype)
        return jnp.tensordot(stencil, jax.lax.dynamic_slice_in_dim(rows, nearest, _WIDTH), 1)

    def _project(self, stencil: Float[Array, " stencil"]) -> Inexact[Array, "rank rank"]:
        """⟨φ_j, stencil applied to φ_k⟩.

        The stencil is moved onto φ_j, so the long sum does not involve the margins, and a sweep takes
        it once for all ranks.
        """
        span, _, rank = self.samples.shape
        padded = jnp.pad(self.samples.conj(), ((2 * MARGIN, 2 * MARGIN), (0, 0), (0, 0)))
        moved = jnp.asarray(
            sum(stencil[i] * padded[2 * MARGIN - i :][: span + 2 * MARGIN] for i in range(_WIDTH))
        )
        edges = jnp.concatenate(
            [moved[:MARGIN], jax.lax.dynamic_slice_in_dim(moved, MARGIN + self.delays, MARGIN)]
        )
        within = moved[MARGIN:-MARGIN].reshape(-1, rank).T @ self.samples.reshape(-1, rank)
        return within + edges.reshape(-1, rank).T @ self.margins.reshape(-1, rank)
