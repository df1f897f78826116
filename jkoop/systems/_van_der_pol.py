import jax.numpy as jnp
from jaxtyping import Array, Float

from ._system import System, parameter


class VanDerPol(System):
    """x″ − μ(1 − x²)x′ + x = 0, with state (x, x′)."""

    mu: Float[Array, ""] = parameter(1.0)

    @property
    def dimension(self) -> int:
        return 2

    def vector_field(self, t: Float[Array, ""], x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        return jnp.stack([x[1], self.mu * (1 - x[0] ** 2) * x[1] - x[0]])
