"""The border between compiled code and the shell that needs concrete values."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Ask for full precision in every product: NVIDIA GPUs default to TF32 for float32."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Jit at full precision. Arrays are traced and everything else is static."""
    return cast(Callable[P, T], eqx.filter_jit(precise(function)))


def known(value: Any) -> Any:
    """The value itself if it is known now, as under a bare `grad`; None under `jit` or `vmap`."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


def concrete(value: Any) -> np.ndarray | None:
    """`known`, copied to the host."""
    value = known(value)
    return None if value is None else np.asarray(value)


def frozen(tree: T) -> T:
    """`stop_gradient` on the arrays of any pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)
