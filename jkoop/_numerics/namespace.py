"""`xp`: one array namespace that is NumPy inside a plain call, and `jax.numpy` everywhere else.

The core is written once against `xp`. NumPy differs from JAX in three ways that code must allow for: an
integer array times a float32 one is float64, an index out of range raises, and there is no `.at`.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_on_numpy = contextvars.ContextVar("on_numpy", default=False)
on_numpy = _on_numpy.get


@contextlib.contextmanager
def using_numpy(chosen: bool = True) -> Iterator[None]:
    token = _on_numpy.set(chosen)
    try:
        # The core computes both sides of a `where`, and JAX is silent about the unused one's NaN.
        with np.errstate(all="ignore"):
            yield
    finally:
        _on_numpy.reset(token)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if on_numpy() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def for_backend(*, numpy: T, jax: T) -> T:
    """One of two tuning constants, or of two kernels that give the same values."""
    return numpy if on_numpy() else jax


def module_for(arrays: Sequence[Any]) -> Any:
    """JAX arrays that `to_host` left are traced, or must stay where they are."""
    return jnp if any(isinstance(array, jnp.ndarray) for array in arrays) and not on_numpy() else np
