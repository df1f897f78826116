import jax.numpy as jnp
from jaxtyping import Array, Float

from ._system import System, parameter


class Lorenz(System):
    """The Lorenz system, chaotic by default."""

    sigma: Float[Array, ""] = parameter(10.0)
    rho: Float[Array, ""] = parameter(28.0)
    beta: Float[Array, ""] = parameter(8 / 3)

    @property
    def dimension(self) -> int:
        return 3

    def vector_field(self, t: Float[Array, ""], x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        return jnp.stack(
            [self.sigma * (x[1] - x[0]), x[0] * (self.rho - x[2]) - x[1], x[0] * x[1] - self.beta * x[2]]
        )
