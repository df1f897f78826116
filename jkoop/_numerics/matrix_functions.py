"""The exponential, logarithm and eigenvectors of small matrices, differentiable and fit for a GPU."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact

from .control import custom_jvp, fori_loop, sequential_map, stop_gradient
from .factorisations import eig, inverse, solve
from .linalg import safe_divide
from .namespace import xp
from .tolerances import ROUND_OFF


def expm(matrix: Inexact[Array, "... rank rank"], squarings: int = 16) -> Inexact[Array, "... rank rank"]:
    """Scaling and squaring on a Taylor series. It compiles ten times faster than `jax.scipy`'s."""
    size = xp.abs(stop_gradient(matrix)).sum(-2, keepdims=True).max(-1, keepdims=True)
    halvings = xp.clip(xp.ceil(xp.log2(size)), 0, squarings)
    small = matrix * 0.5**halvings
    identity = xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    series = fori_loop(18, lambda i, sum_: identity + small @ sum_ / (18 - i), identity)
    return fori_loop(squarings, lambda i, e: e @ xp.where(i < halvings, e, identity), series)


def logm_by_quadrature(matrix: Inexact[Array, "rank rank"]) -> Inexact[Array, "rank rank"]:
    """∫₀¹ (A − I)(I + t(A − I))⁻¹ dt. It needs no eigenvectors, but fails near the negative real axis."""
    real = jnp.finfo(matrix.dtype).dtype
    nodes, weights = (part.astype(real)[:, None, None] for part in np.polynomial.legendre.leggauss(12))
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    change = matrix - identity
    return (
        weights / 2 * sequential_map(lambda t: solve(identity + t * change, change), (nodes + 1) / 2)
    ).sum(0)


class Eigensystem(NamedTuple):
    values: Complex[Array, " rank"]
    right: Complex[Array, "rank rank"]
    left: Complex[Array, "rank rank"]
    defective: Bool[Array, ""]

    def apply(self, values: Complex[Array, " rank"]) -> Complex[Array, "rank rank"]:
        """The matrix with the same eigenvectors and other eigenvalues."""
        return (self.right * values) @ self.left


def _eigensystem_change(system: Eigensystem, primals: Any, tangents: tuple[Array]) -> Eigensystem:
    # JAX's own rule divides by zero at a repeated eigenvalue, and that NaN would reach every output.
    change = system.left @ tangents[0].astype(system.right.dtype) @ system.right
    rotation = change * safe_divide(1, system.values - system.values[:, None])
    return Eigensystem._make([xp.diagonal(change), system.right @ rotation, -rotation @ system.left, None])


@custom_jvp(_eigensystem_change)
def eigensystem(matrix: Inexact[Array, "rank rank"]) -> Eigensystem:
    """Eigenvalues, eigenvectors and their inverse. A defective matrix gets the identity for both."""
    values, right = eig(matrix)
    left = inverse(right)
    defective = ~(xp.abs(left).sum(1).max() < 1 / ROUND_OFF(matrix))
    identity = xp.eye(len(matrix), dtype=right.dtype)
    return Eigensystem(
        values, xp.where(defective, identity, right), xp.where(defective, identity, left), defective
    )
