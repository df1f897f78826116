import jax.numpy as jnp
from jaxtyping import Array, Float

from ._system import System, parameter


class Duffing(System):
    """x″ + δx′ + αx + βx³ = γ cos ωt, with state (x, x′). By default a chaotic double well."""

    delta: Float[Array, ""] = parameter(0.3)
    alpha: Float[Array, ""] = parameter(-1.0)
    beta: Float[Array, ""] = parameter(1.0)
    gamma: Float[Array, ""] = parameter(0.5)
    omega: Float[Array, ""] = parameter(1.2)

    @property
    def dimension(self) -> int:
        return 2

    def vector_field(self, t: Float[Array, ""], x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        return jnp.stack(
            [
                x[1],
                self.gamma * jnp.cos(self.omega * t)
                - self.delta * x[1]
                - (self.alpha + self.beta * x[0] ** 2) * x[0],
            ]
        )
