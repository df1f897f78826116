"""Filters given by a formula, and orthonormalised under a quadrature rule."""

import dataclasses
import functools
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics.interpolation import lagrange_weights
from ..._numerics.linalg import gram_schmidt
from ..._numerics.tolerances import EPSILON
from ..filters.filters import Filters
from .basis import Frame

_STENCIL = 8


@functools.cache
def gauss_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    if nodes <= 1000:
        return np.polynomial.legendre.leggauss(nodes)
    from scipy.special import roots_legendre  # slow to import, but it forms no nodes × nodes matrix

    return roots_legendre(nodes)


class Family(Protocol):
    """What these filters need of an `AnalyticBasis`."""

    def on_channels(self, s: Array, tau: Array, rank: int, channels: int) -> Array: ...

    def nodes(self, rank: int, delays: int) -> int: ...


class ContinuousFilters(Filters):
    needs_jax: ClassVar = True

    family: Family
    tau: Float[Array, ""]
    mixing: Inexact[Array, "rank rank"]
    nodes: Float[Array, " nodes"]
    node_weights: Float[Array, " nodes"]
    dt: Float[Array, ""]
    half_width: Float[Array, ""]
    samples: Inexact[Array, "span channels rank"]
    weights: Inexact[Array, "span channels rank"]

    @property
    def measure(self) -> Array:
        return self.node_weights.sum(-1)

    def at(self, offset: Float[Array, ""]) -> Inexact[Array, "rank channels"]:
        s = offset / self.half_width * self.tau
        return self.mixing.T @ self.family.on_channels(
            s, self.tau, len(self.mixing), self.samples.shape[1]
        ).astype(self.mixing.dtype)

    def slope_matrix(self) -> Inexact[Array, "rank rank"]:
        matrix = self._project(jax.jvp(jax.vmap(self.at), (self.nodes,), (jnp.ones_like(self.nodes),))[1])
        # Round-off in place of exact zeros would scatter a nilpotent K's eigenvalues far from zero.
        sizes = jnp.abs(matrix)
        negligible = sizes < 100 * len(matrix) * EPSILON(matrix) * sizes.max()
        return matrix - jax.lax.stop_gradient(jnp.where(negligible, matrix, 0))

    def shift_matrix(self, steps: Any) -> Inexact[Array, "rank rank"]:
        return self._project(jax.vmap(self.at)(self.nodes + steps))

    def cropped(self, delays: int, rank: int) -> "ContinuousFilters":
        samples, weights = self.samples[:delays, :, :rank], self.weights[:delays, :, :rank]
        return dataclasses.replace(self, mixing=self.mixing[:rank, :rank], samples=samples, weights=weights)

    def _project(self, values: Inexact[Array, "nodes rank channels"]) -> Inexact[Array, "rank rank"]:
        weighted = jax.vmap(self.at)(self.nodes).conj() * self.node_weights[:, None, None]
        return jnp.einsum("njc,nkc->jk", weighted, values)


def under_sum(family: Family, frame: Frame, rank: int) -> ContinuousFilters:
    """Orthonormal under dt · Σ over the samples, as the SVD basis is."""
    return _orthonormalised(family, frame, rank, frame.offsets, frame.used.astype(frame.dt.dtype))


def under_integral(family: Family, frame: Frame, rank: int) -> ContinuousFilters:
    """Orthonormal under the integral. Coordinates integrate φ against the samples' degree-7 interpolant."""
    real, functions = frame.dt.dtype, -(-rank // frame.channels)
    nodes, weights = (part.astype(real) for part in gauss_rule(family.nodes(rank, frame.span)))
    filters = _orthonormalised(family, frame, rank, frame.half_width * nodes, frame.half_width * weights)

    nodes, weights = (part.astype(real) for part in gauss_rule(min(6 + functions // 2, 12)))
    interval, stretch = jnp.arange(frame.span - 1), 2 * frame.half_width / (frame.delays - 1)
    inside = jnp.minimum(interval, frame.delays - 2)
    points = (inside[:, None].astype(real) + (nodes + 1) / 2) * stretch - frame.half_width
    used = jnp.minimum(_STENCIL, frame.delays)
    first = jnp.clip(inside - (used - 1) // 2, 0, frame.delays - used)
    stencils = lagrange_weights(points - frame.offsets[first][:, None], _STENCIL, used)
    stencils = stencils * jnp.where((interval == inside)[:, None], weights / 2 * stretch, 0)[..., None]
    values = jax.vmap(jax.vmap(filters.at))(points)
    parts = jnp.einsum("ins,inrc->iscr", stencils.astype(values.dtype), values)
    total = jnp.zeros_like(filters.samples).at[first[:, None] + jnp.arange(_STENCIL)].add(parts, mode="drop")
    return dataclasses.replace(filters, weights=total)


def _orthonormalised(
    family: Family, frame: Frame, rank: int, nodes: Array, weights: Array
) -> ContinuousFilters:
    """Gram–Schmidt in order, so that lower ranks nest. Filters are zero from the first dependent one."""
    tau = frame.half_width * frame.dt
    raw = jax.vmap(lambda x: family.on_channels(x * frame.dt, tau, rank, frame.channels))(nodes)
    dtype = jnp.result_type(frame.dt, 1j) if jnp.iscomplexobj(raw) else frame.dt.dtype
    columns = (raw.astype(dtype) * jnp.sqrt(weights)[:, None, None]).swapaxes(1, 2).reshape(-1, rank)
    mixing = gram_schmidt(columns)[0]
    empty = jnp.zeros((frame.span, frame.channels, rank), dtype)
    filters = ContinuousFilters(family, tau, mixing, nodes, weights, frame.dt, frame.half_width, empty, empty)
    samples = jnp.where(frame.used[:, None, None], jax.vmap(filters.at)(frame.offsets).swapaxes(1, 2), 0)
    return dataclasses.replace(filters, samples=samples, weights=samples)
