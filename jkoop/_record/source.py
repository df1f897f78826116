"""Where a record's samples live. Compiled code sees a record only as pieces whose results are combined."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .._numerics.interpolation import MARGIN

T = TypeVar("T")


def add(first: T, second: T) -> T:
    return jax.tree.map(jnp.add, first, second)


class Piece(eqx.Module):
    """`count` samples, after MARGIN of their predecessors and before a halo of their successors.

    NaN stands for what is missing or lies outside the record. The piece owns the windows that start
    at one of its `count` samples.
    """

    values: Inexact[Array, "padded channels"]
    first: Int[Array, ""]
    count: int = eqx.field(static=True)

    @property
    def own(self) -> Inexact[Array, "count channels"]:
        return self.values[MARGIN : MARGIN + self.count]

    @property
    def positions(self) -> Int[Array, " padded"]:
        return self.first + jnp.arange(-MARGIN, len(self.values) - MARGIN, dtype=self.first.dtype)


class Source(eqx.Module):
    """A record of `length` samples, on one device, on several, or on disk."""

    length: eqx.AbstractVar[int]
    channels: eqx.AbstractVar[int]
    dtype: eqx.AbstractVar[Any]

    @property
    def in_one_piece(self) -> bool:
        return False

    @abc.abstractmethod
    def fold(self, function: Callable[[Piece], T], merge: Callable[[T, T], T] = add) -> T:
        """Merge a function's results over all pieces. Zeros must leave a merge unchanged."""


def halo(delays: int) -> int:
    return delays + MARGIN


class InMemory(Source):
    values: Inexact[Array, "time channels"]
    delays: int = eqx.field(static=True)

    @property
    def length(self) -> int:
        return len(self.values)

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def in_one_piece(self) -> bool:
        return True

    def fold(self, function: Callable[[Piece], T], merge: Callable[[T, T], T] = add) -> T:
        padded = jnp.pad(self.values, ((MARGIN, halo(self.delays)), (0, 0)), constant_values=jnp.nan)
        return function(Piece(padded, jnp.int32(0), self.length))


@dataclasses.dataclass(frozen=True)
class Gaps:
    """What is known about a record's gaps when it is compiled."""

    segments: int = 1
    """Room for this many runs of whole windows. More are still handled, by a slower route."""
    absent: bool = False
    """Known to have none, which saves looking."""
