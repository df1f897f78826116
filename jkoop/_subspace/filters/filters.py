import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from ..._numerics.control import vmap
from ..._numerics.dispatch import dispatched
from ..._numerics.namespace import xp
from ..._numerics.tracing import HashedByIdentity
from ..hankel.moments import Moments


class Filters(HashedByIdentity):
    """Orthonormal filters φ_j on [−τ, τ]: what `model.basis` is. Pass them as `basis=` to use them elsewhere.

    Attributes:
        dt: The step between samples.
        half_width: τ / dt.
        samples: √dt · φ at the window's samples, oldest first.
        weights: The coordinates are √dt · Σ conj(weights) · window.
        measure: The inner product of 1 with itself, over dt.
    """

    dt: eqx.AbstractVar[Float[Array, ""]]
    half_width: eqx.AbstractVar[Float[Array, ""]]
    samples: eqx.AbstractVar[Inexact[Array, "delays channels rank"]]
    weights: eqx.AbstractVar[Inexact[Array, "delays channels rank"]]
    measure: eqx.AbstractVar[Float[Array, ""]]

    @dispatched
    def __call__(self, s: ArrayLike) -> Inexact[Array, "... rank channels"]:
        """The filters at any real `s`, or at an array of them. Differentiable."""
        offsets = xp.asarray(s).astype(self.dt.dtype) / self.dt
        values = vmap(self.at)(offsets.ravel()) / xp.sqrt(self.dt)
        return values.reshape(*offsets.shape, *values.shape[1:])

    @dispatched
    def generator(self) -> Inexact[Array, "rank rank"]:
        """Theorem 1: K_jk = ⟨φ_j, φ_k′⟩, with φ′ by autodiff."""
        return self.slope_matrix() / self.dt

    @dispatched
    def shift(self, duration: ArrayLike) -> Inexact[Array, "rank rank"]:
        """Theorem 2: ⟨φ_j, φ_k(· + duration)⟩, which advances the coordinates by any duration."""
        return self.shift_matrix(xp.asarray(duration).astype(self.dt.dtype) / self.dt)

    def dual(self) -> "Filters":
        """The filters whose inner products with a window are the coordinates."""
        return self

    def extended(self, moments: Moments, active: Bool[Array, " rank"]) -> "Filters":
        """The filters continued past the window. Those with a formula are so already."""
        return self

    @abc.abstractmethod
    def at(self, offset: Float[Array, ""]) -> Inexact[Array, "rank channels"]:
        """√dt · φ, at `offset` samples from the window's centre."""

    @abc.abstractmethod
    def slope_matrix(self) -> Inexact[Array, "rank rank"]:
        """K · dt."""

    @abc.abstractmethod
    def shift_matrix(self, steps: Any) -> Inexact[Array, "rank rank"]:
        """`shift`, by a number of samples."""

    @abc.abstractmethod
    def cropped(self, delays: int, rank: int) -> "Filters":
        """The first `rank` filters, without any padding past `delays` samples."""


def last_sample(filters: Filters) -> Int[Array, ""]:
    """The index of a window's newest sample. Any that follow it are padding."""
    return xp.round(2 * filters.half_width).astype(xp.int32)
