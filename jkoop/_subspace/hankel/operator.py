"""The interface that bases and solvers see."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Inexact, Int

from ..._numerics.tolerances import RESOLUTION
from .moments import Moments

Columns = Inexact[Array, "rows block"]
"""Vectors of delay space side by side. Row `delay * channels + channel`, oldest delay first."""


class HankelOperator(eqx.Module):
    """The Hankel matrix H, whose columns are a record's whole windows. It is never formed.

    Vectors have `rows` entries: entry `delay * channels + channel`, oldest delay first.

    Attributes:
        span: How many delays the vectors have room for.
        delays: How many of those are used. In a sweep it is traced, and the other entries are zero.
        channels: The record's channels.
        dtype: The record's dtype.
    """

    span: eqx.AbstractVar[int]
    delays: eqx.AbstractVar[int | Int[Array, ""]]
    channels: eqx.AbstractVar[int]
    dtype: eqx.AbstractVar[Any]

    @property
    def rows(self) -> int:
        """`span * channels`."""
        return self.span * self.channels

    @property
    def floor(self) -> Array | float:
        """The singular value, relative to the first, below which a direction is round-off."""
        return RESOLUTION(self)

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
        """`moments`. Where `allowed`, by a cheaper route whose error is relative to the norm of H H*."""
        return self.moments(columns)

    def fast_normal(self, allowed: Bool[Array, ""]) -> Callable[[Columns], Columns]:
        """`normal`. Where `allowed`, by a cheaper route whose error is relative to the norm of H H*."""
        return self.normal
