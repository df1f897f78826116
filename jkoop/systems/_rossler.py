import jax.numpy as jnp
from jaxtyping import Array, Float

from ._system import System, parameter


class Rossler(System):
    """The Rössler system, chaotic by default."""

    a: Float[Array, ""] = parameter(0.2)
    b: Float[Array, ""] = parameter(0.2)
    c: Float[Array, ""] = parameter(5.7)

    @property
    def dimension(self) -> int:
        return 3

    def vector_field(self, t: Float[Array, ""], x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        return jnp.stack([-x[1] - x[2], x[0] + self.a * x[1], self.b + x[2] * (x[0] - self.c)])
