import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from .._numerics.dispatch import when
from .._numerics.linalg import epsilon, rescaled, squared
from .._numerics.matrix_functions import Eigensystem, eigensystem, expm, logm_by_quadrature


class Dynamics(eqx.Module):
    """What an estimator returns. Time is counted in samples.

    Attributes:
        matrix: K · dt, or if `discrete`, the map from w to w one sample later.
        discrete: Which of the two it is. It may depend on the data.
        method: The position, in the estimator's `names`, of the method that was used.
    """

    matrix: Inexact[Array, "rank rank"]
    discrete: Bool[Array, ""]
    method: Int[Array, ""]

    def __init__(
        self, matrix: Inexact[Array, "rank rank"], discrete: ArrayLike, method: ArrayLike = 0
    ) -> None:
        self.matrix = matrix
        self.discrete = jnp.asarray(discrete, bool)
        self.method = jnp.asarray(method, jnp.int32)

    def step(
        self, scales: Float[Array, " rank"], active: Bool[Array, " rank"]
    ) -> Inexact[Array, "rank rank"]:
        """The one-sample map. It needs no eigenvectors."""
        exponential = expm(jnp.where(self.discrete, 0, self._balanced(scales, active)))
        step = jnp.where(self.discrete, self.matrix, rescaled(exponential, 1 / scales))
        return jnp.where(jnp.outer(active, active), step, 0)

    def diagonalised(
        self, scales: Float[Array, " rank"], active: Bool[Array, " rank"]
    ) -> tuple[Eigensystem, Complex[Array, "rank rank"], Bool[Array, " rank"]]:
        """The eigensystem of K · dt, that matrix itself, and which eigenpairs are not padding."""
        balanced = self._balanced(scales, active)
        padding = jnp.where(active, 0, 2 + jnp.arange(len(active))).astype(balanced.dtype)
        system = eigensystem(balanced + jnp.diag(padding))
        mode_mask = jnp.where(active[:, None], squared(system.right), 0).sum(0) > 0.5
        vanishes = jnp.abs(system.values) < epsilon(balanced)
        logs = jnp.log(jnp.where(vanishes, epsilon(balanced), system.values))
        rates = jnp.where(mode_mask, jnp.where(self.discrete, logs, system.values), 0)

        # Nearly parallel eigenvectors, as of a polynomial trend, cannot carry a logarithm.
        skewed = system.defective | (jnp.abs(system.left).max() > epsilon(balanced) ** -0.4)
        near_one = jnp.where(mode_mask, jnp.abs(logs), 0).max() < 2.1
        logarithm = when(
            self.discrete & skewed & near_one,
            lambda: logm_by_quadrature(balanced + jnp.diag(~active)).astype(rates.dtype),
            system.apply(rates),
        )
        generator = rescaled(jnp.where(self.discrete, logarithm, balanced), 1 / scales)
        right, left = scales[:, None] * system.right, system.left / scales
        return Eigensystem(rates, right, left, system.defective), generator, mode_mask

    def _balanced(self, scales: Array, active: Array) -> Inexact[Array, "rank rank"]:
        # The entries of K span as many decades as the singular values do; those of T do not.
        return rescaled(jnp.where(jnp.outer(active, active), self.matrix, 0), scales)
