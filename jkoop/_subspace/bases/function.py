"""A user's own formula as a basis."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._numerics.conversion import Converted, is_users
from .analytic import AnalyticBasis
from .basis import Basis


class Function(AnalyticBasis):
    """A user's function or Equinox module of s."""

    function: Callable[[Array], Any]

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


class ConvertedBasis(AnalyticBasis):
    """A user's formula as it was when it was given, for up to one rank."""

    formula: Converted
    node_count: int = eqx.field(static=True)

    @property
    def fixed(self) -> tuple[Any, ...]:
        """The arrays that training leaves alone."""
        return tuple(self.formula.constants)

    @property
    def function(self) -> Any:
        """The user's own object, with the present parameters."""
        basis = self.formula.function.args[0]  # type: ignore[attr-defined]
        return basis.function if isinstance(basis, Function) else basis

    def functions(
        self, s: Float[Array, ""], tau: Float[Array, ""], count: int
    ) -> Inexact[Array, "count ..."]:
        return self.formula(s, tau)

    def nodes(self, rank: int, delays: int) -> int:
        return self.node_count


def converted(basis: Any, rank: int, delays: int, dt: Float[Array, ""]) -> Basis:
    """A basis that a compiled program can take. One that has its own way to project must stay as it is."""
    formula = isinstance(basis, AnalyticBasis) and (isinstance(basis, Function) or is_users(basis))
    if not formula or any(is_users(getattr(type(basis), m)) for m in ("project", "complete", "on_channels")):
        return basis
    functions = eqx.Partial(_functions, basis, rank)
    return ConvertedBasis(Converted.of(functions, dt, dt), basis.nodes(rank, delays))


def _functions(basis: AnalyticBasis, count: int, s: Array, tau: Array) -> Array:
    return jnp.asarray(basis.functions(s, tau, count))
