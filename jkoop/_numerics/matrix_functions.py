"""The exponential, logarithm and eigenvectors of small matrices, differentiable and fit for a GPU."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact

from .dispatch import precise
from .factorisations import eig, inverse, solve
from .linalg import epsilon, safe_divide


def expm(matrix: Inexact[Array, "rank rank"], squarings: int = 16) -> Inexact[Array, "rank rank"]:
    """Scaling and squaring on a Taylor series. It compiles ten times faster than `jax.scipy`'s."""
    size = jnp.abs(jax.lax.stop_gradient(matrix)).sum(0).max()
    halvings = jnp.clip(jnp.ceil(jnp.log2(size)), 0, squarings)
    small = matrix * 0.5**halvings
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    series = jax.lax.fori_loop(0, 18, lambda i, sum_: identity + small @ sum_ / (18 - i), identity)
    return jax.lax.fori_loop(0, squarings, lambda i, e: e @ jnp.where(i < halvings, e, identity), series)


def logm_by_quadrature(matrix: Inexact[Array, "rank rank"]) -> Inexact[Array, "rank rank"]:
    """∫₀¹ (A − I)(I + t(A − I))⁻¹ dt. It needs no eigenvectors, but fails near the negative real axis."""
    real = jnp.finfo(matrix.dtype).dtype
    nodes, weights = (part.astype(real)[:, None, None] for part in np.polynomial.legendre.leggauss(12))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    change = matrix - identity
    return (weights / 2 * jax.lax.map(lambda t: solve(identity + t * change, change), (nodes + 1) / 2)).sum(0)


class Eigensystem(NamedTuple):
    values: Complex[Array, " rank"]
    right: Complex[Array, "rank rank"]
    left: Complex[Array, "rank rank"]
    defective: Bool[Array, ""]

    def apply(self, values: Complex[Array, " rank"]) -> Complex[Array, "rank rank"]:
        """The matrix with the same eigenvectors and other eigenvalues."""
        return (self.right * values) @ self.left


@jax.custom_jvp
def eigensystem(matrix: Inexact[Array, "rank rank"]) -> Eigensystem:
    """Eigenvalues, eigenvectors and their inverse. A defective matrix gets the identity for both."""
    values, right = eig(matrix)
    left = inverse(right)
    defective = ~(jnp.abs(left).sum(1).max() < 0.01 / epsilon(matrix))
    identity = jnp.eye(len(matrix), dtype=right.dtype)
    return Eigensystem(
        values, jnp.where(defective, identity, right), jnp.where(defective, identity, left), defective
    )


@eigensystem.defjvp
@precise
def _eigensystem_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigensystem, Eigensystem]:
    # JAX's own rule divides by zero at a repeated eigenvalue, and that NaN would reach every output.
    system = eigensystem(primals[0])
    change = system.left @ tangents[0].astype(system.right.dtype) @ system.right
    rotation = change * safe_divide(1, system.values - system.values[:, None])
    unchanged: Any = np.zeros((), jax.dtypes.float0)
    return system, Eigensystem(
        jnp.diagonal(change),
        system.right @ rotation,
        -rotation @ system.left,
        unchanged,
    )
