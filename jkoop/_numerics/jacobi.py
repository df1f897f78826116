"""Jacobi's SVD from plain array operations, so that `vmap` runs a whole batch in each step.

cuSOLVER has batched SVDs and eigensolvers only for the smallest matrices, and loops over a batch of others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .tolerances import EPSILON

SIZES = range(33, 129)
"""Below these cuSOLVER takes a batch at once. Above, each matrix is work enough for a GPU."""
_MOST_SWEEPS = 40
"""Convergence is quadratic, and takes about ten."""


class _State(NamedTuple):
    columns: Inexact[Array, "twice_size size"]
    """The rotated matrix, above the product of the rotations."""
    skew: Float[Array, ""]
    """The largest cosine between two columns in the last sweep."""
    sweeps: Array


def jacobi_svd(matrix: Inexact[Array, "size size"]) -> tuple[Array, Array, Array]:
    """As `svd`, by rotating pairs of rows until all are orthogonal."""
    size, half = len(matrix), -(-len(matrix) // 2)
    scale = jnp.where(matrix.any(), jnp.abs(matrix).max(), 1)  # so that no square overflows
    # The rounds of a tournament: the first column stays, and the others move round by one place.
    ring = np.concatenate([np.arange(1, half), np.arange(2 * half - 1, half - 1, -1)])
    moved = np.arange(2 * half)
    moved[ring] = np.roll(ring, 1)

    def rotate(state: _State, _: None) -> tuple[_State, None]:
        first, second = jnp.split(state.columns, 2, 1)
        a, b = (jnp.sum(jnp.abs(part[:size]) ** 2, 0) for part in (first, second))
        overlap = jnp.sum(first[:size].conj() * second[:size], 0)
        resolved = jnp.minimum(a, b) > EPSILON(a) ** 2
        cosines = jnp.where(resolved, jnp.abs(overlap) / jnp.sqrt(jnp.where(resolved, a * b, 1)), 0)
        angle = jnp.where(resolved, jnp.arctan(2 * jnp.abs(overlap) / jnp.where(a == b, 1e-30, b - a)) / 2, 0)
        turn = jnp.sin(angle) * jnp.sign(overlap)
        pair = [jnp.cos(angle) * first - turn.conj() * second, turn * first + jnp.cos(angle) * second]
        return _State(jnp.hstack(pair)[:, moved], jnp.maximum(state.skew, cosines.max()), state.sweeps), None

    def sweep(state: _State) -> _State:
        start = _State(state.columns, jnp.zeros_like(state.skew), state.sweeps + 1)
        return jax.lax.scan(rotate, start, length=2 * half - 1)[0]

    stacked = jnp.vstack([matrix.conj().T / scale, jnp.eye(size, dtype=matrix.dtype)])
    start = _State(jnp.pad(stacked, ((0, 0), (0, size % 2))), jnp.ones_like(scale), jnp.int32(0))
    columns = jax.lax.while_loop(
        lambda state: (state.skew > size * EPSILON(matrix)) & (state.sweeps < _MOST_SWEEPS), sweep, start
    ).columns[:, :size]
    sigma = jnp.linalg.norm(columns[:size], axis=0)
    order = jnp.argsort(-sigma)
    # A QR also gives unit vectors for the singular values that are zero.
    right, triangle = jnp.linalg.qr(columns[:size, order])
    signs = jnp.where(jnp.diagonal(triangle) == 0, 1, jnp.sign(jnp.diagonal(triangle)))
    return columns[size:, order], scale * sigma[order], (right * signs).conj().T


def jacobi_eigh(matrix: Inexact[Array, "size size"]) -> tuple[Array, Array]:
    """As `eigh`. Once a shift makes it positive definite, its singular vectors are its eigenvectors."""
    shift = 2 * jnp.abs(matrix).sum(0).max()
    vectors = jacobi_svd(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))[0][:, ::-1]
    return jnp.sum(vectors.conj() * (matrix @ vectors), 0).real, vectors
