"""Arrays of unlike lengths. NumPy holds them in a list. JAX pads them, so that one program serves all."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .control import add
from .namespace import on_numpy

T = TypeVar("T")


def ragged(arrays: list[Any], filler: float) -> Any:
    """Any of them may be None, if all are."""
    if on_numpy():
        return arrays
    if arrays[0] is None:
        return None
    longest = max(map(len, arrays))
    widths = [[(0, longest - len(array)), (0, 0)][: array.ndim] for array in arrays]
    return jnp.stack([jnp.pad(*pair, constant_values=filler) for pair in zip(arrays, widths, strict=True)])


def longest_of(arrays: Any) -> int:
    return max(map(len, arrays)) if on_numpy() else arrays.shape[1]


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    return list(map(function, *arrays)) if on_numpy() else jax.vmap(function)(*arrays)


def summed(function: Callable[..., T], *arrays: Any) -> T:
    if on_numpy():
        return functools.reduce(add, map(function, *arrays))
    return jax.tree.map(lambda terms: terms.sum(0), each(function, *arrays))
