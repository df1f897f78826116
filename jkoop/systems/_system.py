import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._numerics.tracing import HashedByIdentity


def parameter(default: float) -> Any:
    """A field that is held as an array, so that `vmap` and `grad` reach it."""
    return eqx.field(default=default, converter=lambda value: jnp.asarray(value) * 1.0)


class System(HashedByIdentity):
    """An ordinary differential equation x′ = f(t, x). Subclass it, or pass `simulate` a plain function."""

    @abc.abstractmethod
    def vector_field(self, t: Float[Array, ""], x: Inexact[Array, " state"]) -> Inexact[Array, " state"]:
        """The time derivative of the state."""

    @property
    def dimension(self) -> int | None:
        """The length of the state, if it is fixed."""
        return None

    @property
    def is_complex(self) -> bool:
        """Whether a real start becomes complex."""
        return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(self) if eqx.is_array(leaf))


class Semilinear(System):
    """A real periodic field, each of whose Fourier coefficients has a rate of its own, plus a remainder."""

    @property
    @abc.abstractmethod
    def linear_rates(self) -> Float[Array, " wavenumbers"]:
        """In the order of `rfft`."""

    @abc.abstractmethod
    def nonlinear_part(self, t: Float[Array, ""], x: Float[Array, " points"]) -> Float[Array, " points"]: ...

    def vector_field(self, t: Float[Array, ""], x: Float[Array, " points"]) -> Float[Array, " points"]:
        return jnp.fft.irfft(self.linear_rates * jnp.fft.rfft(x), len(x)) + self.nonlinear_part(t, x)


class VectorField(System):
    """A user's own equation.

    Attributes:
        function: `function(t, x)`, or `function(t, x, parameters)` if there are parameters.
        parameters: Any pytree. Its numbers become array leaves.
    """

    function: Callable[..., Array] = eqx.field(static=True)
    parameters: Any = eqx.field(default=None, converter=lambda tree: jax.tree.map(jnp.asarray, tree))

    def vector_field(self, t: Float[Array, ""], x: Inexact[Array, " state"]) -> Inexact[Array, " state"]:
        return jnp.asarray(self.function(t, x, *([] if self.parameters is None else [self.parameters])))
