"""The sufficient statistics of a fit."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Inexact

from ..._numerics.control import when
from ..._numerics.factorisations import solve
from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import (
    adjoint,
    diagonal_scales,
    inner_products,
    norm,
    regress,
    rescaled,
    safe_divide,
    zero_unless,
)
from ..._numerics.namespace import xp


class Moments(eqx.Module):
    """Sums of products of the coordinates w over a record's whole windows.

    Attributes:
        gram: Σ w w* over all of them.
        current: Σ w w* over those that have a successor w₊, one sample later.
        cross: Σ w₊ w* over the same.
        following: Σ w₊ w₊* over the same.
        inner: Σ w w* over those with eight more samples on each side.
        margins: Σ y w* over the same, for each of those sixteen samples y and each channel.
        counts: How many windows the three sets hold.
        lagged: Σ w z* and Σ w₊ z* for instruments z from the window before, if the fit needs them.
    """

    gram: Inexact[Array, "rank rank"]
    current: Inexact[Array, "rank rank"]
    cross: Inexact[Array, "rank rank"]
    following: Inexact[Array, "rank rank"]
    inner: Inexact[Array, "rank rank"]
    margins: Inexact[Array, "margin_rows rank"]
    counts: Float[Array, " 3"]
    lagged: Inexact[Array, "2 rank rank"] | None = None

    @property
    def scales(self) -> Float[Array, " rank"]:
        return diagonal_scales(self.gram)

    def transformed(self, matrix: Inexact[Array, "new rank"]) -> "Moments":
        """The moments of `matrix @ w`."""
        squares = matrix @ xp.stack(self._squares) @ adjoint(matrix)
        lagged = None if self.lagged is None else matrix @ self.lagged @ adjoint(matrix)
        return Moments(*squares, self.margins @ adjoint(matrix), self.counts, lagged)

    def masked(self, active: Bool[Array, " rank"]) -> "Moments":
        squares = (xp.where(xp.outer(active, active), square, 0) for square in self._squares)
        lagged = None if self.lagged is None else xp.where(xp.outer(active, active), self.lagged, 0)
        return Moments(*squares, xp.where(active, self.margins, 0), self.counts, lagged)

    def regression(self) -> Inexact[Array, "rank rank"]:
        """The least-squares map from w to w₊."""
        return regress(self.cross, self.current)

    def instrumented_regression(self, backward: bool = False) -> Inexact[Array, "rank rank"]:
        """The map from w to w₊, or back, whose errors are uncorrelated with the instruments."""
        if self.lagged is None:
            raise ValueError("These moments have no instruments. Fit with estimator=jkoop.Instrumental().")
        given, wanted = self.lagged[::-1] if backward else self.lagged
        scales = self.scales[:, None]
        sizes = norm(given / scales, 0)
        given, wanted = (safe_divide(part / scales, sizes) for part in (given, wanted))
        return rescaled(solve((given + xp.diag(sizes == 0)).T, wanted.T).T, 1 / self.scales)

    def misfit(self, step: Inexact[Array, "rank rank"]) -> Float[Array, " rank"]:
        """Σ |w₊ − step · w|² for each coordinate."""
        mixed = ((step @ self.current - 2 * self.cross) * step.conj()).real.sum(1)
        return xp.diagonal(self.following).real + mixed

    @property
    def _squares(self) -> tuple[Array, ...]:
        return self.gram, self.current, self.cross, self.following, self.inner


class WindowMasks(NamedTuple):
    """Masks that say which of the sets of `Moments` each window belongs to."""

    whole: Bool[Array, "*blocks windows"]
    has_next: Bool[Array, "*blocks windows"]
    has_previous: Bool[Array, "*blocks windows"]
    inner: Bool[Array, "*blocks windows"]

    @staticmethod
    def from_runs(here: Array, one_back: Array, margin_back: Array, delays: Array | int) -> "WindowMasks":
        """From the lengths of the unbroken runs that begin at, and just before, each window."""
        return WindowMasks(
            here >= delays, here > delays, one_back > delays, margin_back >= delays + 2 * MARGIN
        )


def place_between_margins(columns: Inexact[Array, "rows block"], channels: int, later: int) -> Array:
    """Filters as vectors over a window and its margins, moved `later` samples on."""
    return xp.pad(columns, (((MARGIN + later) * channels, (MARGIN - later) * channels), (0, 0)))


def gram_moments(now: Array, later: Array, image: Array, margins: Array, count: Array) -> Moments:
    """Those of `count` windows that have both margins, given `image`: their Gram matrix times `now`."""
    gram = adjoint(now) @ image
    return Moments(
        gram, gram, adjoint(later) @ image, gram, gram, margins, xp.full(3, count, gram.real.dtype)
    )


def sum_moments(
    coordinates: Callable[[int], Inexact[Array, "*blocks rank windows"]],
    margins: Callable[[Inexact[Array, "*blocks rank windows"]], Inexact[Array, "margin_rows rank"]],
    masks: WindowMasks,
) -> Moments:
    """`coordinates(n)` are those n samples later. `margins(w)` is Σ y w* for the margins' samples."""

    def masked(mask: Array) -> Array:
        return zero_unless(mask[..., None, :], coordinates(0))

    def at_edges() -> tuple[Array, ...]:
        whole, current, following = (
            masked(kind & ~masks.inner) for kind in (masks.whole, masks.has_next, masks.has_previous)
        )
        pairs = ((whole, whole), (current, current), (coordinates(1), current), (following, following))
        return tuple(inner_products(*pair) for pair in pairs)

    # Nearly all windows belong to every set, so their products are taken once.
    now = masked(masks.inner)
    inner, cross = inner_products(now, now), inner_products(coordinates(1), now)
    extra = when((masks.whole & ~masks.inner).any(), at_edges, tuple(xp.zeros_like(inner) for _ in range(4)))
    counts = xp.stack([masks.whole, masks.has_next, masks.inner]).reshape(3, -1).sum(1, dtype=now.real.dtype)
    return Moments(
        inner + extra[0],
        inner + extra[1],
        cross + extra[2],
        inner + extra[3],
        inner,
        margins(now),
        counts,
    )
