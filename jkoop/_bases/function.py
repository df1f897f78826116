from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .analytic import AnalyticBasis


class Function(AnalyticBasis):
    """A user's function or Equinox module of s. Only its arrays are leaves, as `jax.jit` needs."""

    arrays: list[Any]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[[Array], Any]) -> "Function":
        leaves, structure = jax.tree.flatten(function)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        return Function(arrays, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)

    @property
    def function(self) -> Callable[[Array], Any]:
        leaves = (
            other if array is None else array for array, other in zip(self.arrays, self.rest, strict=True)
        )
        return jax.tree.unflatten(self.structure, leaves)

    def functions(
        self, s: Float[Array, ""], tau: Float[Array, ""], count: int
    ) -> Inexact[Array, "count ..."]:
        return jnp.atleast_1d(jnp.asarray(self.function(s))) * 1.0

    def nodes(self, rank: int, delays: int) -> int:
        return 2 * rank + 256

    def size(self, channels: int) -> int:
        try:
            shape = jax.eval_shape(lambda s: self.functions(s, s, 1), jnp.zeros(())).shape
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "A basis function is differentiated, so write it with jax.numpy, not NumPy."
            ) from error
        return shape[0] * (channels if len(shape) == 1 else 1)
