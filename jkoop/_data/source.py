"""Where a record's samples live. The core sees a record only as pieces, whose results it combines."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._numerics.control import add
from .._numerics.dispatch import should_compile
from .._numerics.interpolation import MARGIN
from .._numerics.namespace import xp
from .._numerics.tracing import is_tracing

T = TypeVar("T")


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
        return self.first + xp.arange(-MARGIN, len(self.values) - MARGIN, dtype=self.first.dtype)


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


def padded_length(length: int) -> int:
    """A compiled call pads its record by up to an eighth, so that similar lengths share a program."""
    step = 1 << max(length.bit_length() - 4, 0)
    return (length // step + 1) * step


def padded_for_reuse(values: Any, *arguments: Any) -> Any:
    """The samples, followed by NaN up to `padded_length` if a plain call with them will be compiled."""
    if is_tracing() or not should_compile((values, arguments)):
        return values
    module: Any = np if isinstance(values, np.ndarray) else jnp
    if module is jnp and not values.sharding.is_fully_replicated:
        return values
    widths = ((0, padded_length(len(values)) - len(values)), (0, 0))
    # Moved now, so that the host's padded copy is freed before the program runs.
    return jax.device_put(module.pad(values, widths, constant_values=np.nan))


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
        padded = xp.pad(self.values, ((MARGIN, halo(self.delays)), (0, 0)), constant_values=xp.nan)
        return function(Piece(padded, np.int32(0), self.length))


@dataclasses.dataclass(frozen=True)
class Gaps:
    """What is known about a record's gaps before its samples are read."""

    segments: int = 1
    """Room for this many runs of whole windows. More are still handled, by a slower route."""
    absent: bool = False
    """Whether the record is known to have no gaps, so that none are searched for."""
