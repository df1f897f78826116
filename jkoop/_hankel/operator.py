"""The interface that bases and solvers see."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Inexact, Int

from .._numerics.linalg import round_off
from .moments import Moments

Columns = Inexact[Array, "rows block"]
"""Vectors of delay space side by side. Row `delay * channels + channel`, oldest delay first."""


class HankelOperator(eqx.Module):
    """The whole windows of a record, as the columns of a matrix H.

    Arrays have room for `span` delays. Only the first `delays` are used, and that number may be traced.
    """

    span: eqx.AbstractVar[int]
    delays: eqx.AbstractVar[int | Int[Array, ""]]
    channels: eqx.AbstractVar[int]
    dtype: eqx.AbstractVar[Any]

    @property
    def rows(self) -> int:
        return self.span * self.channels

    @property
    def floor(self) -> Array | float:
        """The singular value, relative to the first, below which a direction is round-off."""
        return round_off(self)

    @abc.abstractmethod
    def normal(self, columns: Columns) -> Columns:
        """H H* columns, accurate relative to the size of H* columns."""

    @abc.abstractmethod
    def sketch(self, block: int) -> Columns:
        """H times a random matrix."""

    @abc.abstractmethod
    def moments(self, columns: Columns) -> Moments:
        """The moments of the coordinates columns* H."""

    def fast_moments(self, columns: Columns, allowed: Bool[Array, ""] | None) -> Moments:
        """`moments`, by a cheaper route that is only accurate relative to H H*, where that is `allowed`."""
        return self.moments(columns)

    def fast_normal(self, allowed: Bool[Array, ""]) -> Callable[[Columns], Columns]:
        """`normal`, by a cheaper route that is only accurate relative to H H*, where that is `allowed`."""
        return self.normal
