"""`xp`: one array namespace that is NumPy inside a plain call, and `jax.numpy` everywhere else.

The core is written once against `xp`. NumPy differs from JAX in three ways that code must allow for: an
integer array times a float32 one is float64, an index out of range raises, and there is no `.at`.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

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
