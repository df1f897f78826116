"""Filters known at the window's samples and a few beyond, and between them by central interpolation."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._numerics.control import dynamic_slice, fori_loop, vmap, when
from ..._numerics.dispatch import dispatched
from ..._numerics.interpolation import MARGIN, convolve, derivative_stencils, lagrange_weights
from ..._numerics.linalg import adjoint, regress, rolled_out
from ..._numerics.namespace import xp
from ..hankel.moments import Moments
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
        margins = xp.zeros((2 * MARGIN, *samples.shape[1:]), samples.dtype)
        return SampledFilters(dt, xp.asarray(delays, xp.int32), samples, margins)

    @property
    def weights(self) -> Array:
        return self.samples

    @property
    def measure(self) -> Array:
        return self.delays.astype(self.dt.dtype)

    @property
    @dispatched(cheap=True)
    def half_width(self) -> Array:
        return (self.measure - 1) / 2

    def extended(self, moments: Moments, active: Bool[Array, " rank"]) -> "SampledFilters":
        """Continue the filters past the window, as the record itself continues.

        Each extra sample is regressed on the coordinates. Where too few windows have such neighbours,
        the filters are continued by the one-step regression instead.
        """

        def by_steps() -> Array:
            crosses = xp.stack([adjoint(moments.cross), moments.cross])
            return self.continued(
                *vmap(regress)(crosses, xp.stack([moments.following, moments.current]))
            ).margins

        margins = regress(moments.margins, moments.inner).reshape(self.margins.shape)
        too_few = moments.counts[2] < xp.maximum(2 * active.sum(), moments.counts[0] / 4)
        return dataclasses.replace(self, margins=when(too_few, by_steps, margins))

    def continued(self, backward: Array, forward: Array) -> "SampledFilters":
        """Continue the filters past the window by the maps that move their coordinates one sample."""
        maps, ends = xp.stack([backward, forward]), xp.stack([self.samples[0], self.samples[self.delays - 1]])
        rows = rolled_out(ends, maps, MARGIN)
        return dataclasses.replace(self, margins=xp.concatenate([rows[::-1, 0], rows[:, 1]]))

    def at(self, offset: Float[Array, ""]) -> Inexact[Array, "rank channels"]:
        return self._interpolate(offset + self.half_width).T

    def slope_matrix(self) -> Inexact[Array, "rank rank"]:
        return self._project(xp.asarray(derivative_stencils(1)[1], self.dt.dtype))

    def shift_matrix(self, steps: Any) -> Inexact[Array, "rank rank"]:
        """Direct as far as the filters are continued, and beyond that by composing such shifts."""
        if isinstance(steps, int) and abs(steps) <= MARGIN:
            return self._project(xp.eye(_WIDTH, dtype=self.dt.dtype)[MARGIN + steps])
        steps = xp.asarray(steps, self.dt.dtype)
        whole = xp.round(steps)
        direction, strides = xp.sign(whole), xp.maximum(xp.abs(whole) - 1, 0) // MARGIN
        rest = whole - direction * strides * MARGIN
        stride = self._project(lagrange_weights(MARGIN + direction * MARGIN, _WIDTH))

        def square(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = state
            remaining = strides.astype(xp.int32) >> i
            identity = xp.eye(len(power), dtype=power.dtype)
            total = total @ xp.where(remaining & 1, power, identity)
            return total, power @ xp.where(remaining > 1, power, identity)

        # The fraction goes separately: an interpolant is accurate only near its stencil's centre.
        fraction = self._project(lagrange_weights(MARGIN + steps - whole, _WIDTH))
        start = self._project(lagrange_weights(MARGIN + rest, _WIDTH)) @ fraction
        return fori_loop(24, square, (start, stride))[0]

    def cropped(self, delays: int, rank: int) -> "SampledFilters":
        return SampledFilters(self.dt, self.delays, self.samples[:delays, :, :rank], self.margins[..., :rank])

    def _interpolate(self, position: Float[Array, ""]) -> Inexact[Array, "channels rank"]:
        nearest = xp.clip(xp.round(position), 0, self.measure - 1)
        index = nearest.astype(np.int32) + xp.arange(_WIDTH)
        # The later margin follows the last used sample, not the padding.
        index = xp.where(index < MARGIN + self.delays, index, index + len(self.samples) - self.delays)
        rows = xp.concatenate([self.margins[:MARGIN], self.samples, self.margins[MARGIN:]])[index]
        return xp.tensordot(lagrange_weights(position - nearest + MARGIN, _WIDTH).astype(rows.dtype), rows, 1)

    def _project(self, stencil: Float[Array, " stencil"]) -> Inexact[Array, "rank rank"]:
        """⟨φ_j, stencil applied to φ_k⟩.

        The stencil is moved onto φ_j, so the long sum does not involve the margins, and a sweep takes
        it once for all ranks.
        """
        rank, moved = self.samples.shape[2], convolve(stencil, self.samples.conj())
        edges = xp.concatenate([moved[:MARGIN], dynamic_slice(moved, MARGIN + self.delays, MARGIN)])
        within = moved[MARGIN:-MARGIN].reshape(-1, rank).T @ self.samples.reshape(-1, rank)
        return within + edges.reshape(-1, rank).T @ self.margins.reshape(-1, rank)
