"""Nonlinear oscillators and chaotic flows."""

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
