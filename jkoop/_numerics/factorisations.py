"""LAPACK-backed factorisations that give NaN rather than raise, and are safe under `vmap`.

On a CPU, jaxlib splits a batched factorisation over the thread pool and blocks until it is done. As
many of them at once as there are cores deadlock the process. So on a CPU these run a batch one matrix
at a time; other devices batch as usual. Only `solve` and `whitener` are differentiable.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Inexact

from .control import custom_jvp, stop_gradient
from .dispatch import precise
from .namespace import on_numpy, xp


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    one_at_a_time = jax.custom_batching.sequential_vmap(precise(function))

    def wrapped(matrix: Array, *others: Array) -> Any:
        if not on_numpy():
            return (one_at_a_time if jax.default_backend() == "cpu" else function)(matrix, *others)
        if np.isfinite(matrix).all():
            with contextlib.suppress(np.linalg.LinAlgError):
                return function(matrix, *others)
        return jax.tree.map(
            lambda x: x * np.nan, function(np.eye(*matrix.shape, dtype=matrix.dtype), *others)
        )

    return wrapped


def _eig(matrix: Array) -> tuple[Array, ...]:
    return tuple(part.astype(xp.result_type(matrix, np.complex64)) for part in xp.linalg.eig(matrix))


orthonormal = _guarded(lambda columns: xp.linalg.qr(columns)[0])
qr = _guarded(lambda columns: tuple(xp.linalg.qr(columns)))
triangle_of = _guarded(lambda columns: xp.linalg.qr(columns, mode="r"))
thin_svd = _guarded(lambda matrix: tuple(xp.linalg.svd(matrix, full_matrices=False)))
left_svd = _guarded(lambda matrix: tuple(xp.linalg.svd(matrix, full_matrices=False)[:2]))
eigh = _guarded(lambda matrix: tuple(xp.linalg.eigh((matrix + matrix.conj().T) / 2)))
eig = _guarded(_eig)
inverse = _guarded(lambda matrix: xp.linalg.inv(matrix))
_solve = _guarded(lambda matrix, right: xp.linalg.solve(matrix, right))
_cholesky = _guarded(lambda matrix: xp.linalg.cholesky((matrix + matrix.conj().T) / 2))


def leading_eigh(
    matrix: Inexact[Array, "size size"], count: int
) -> tuple[Float[Array, " count"], Inexact[Array, "size count"]]:
    """The largest eigenvalues of a Hermitian matrix and their vectors, largest first."""
    size = len(matrix)
    if on_numpy() and 5 * count < size and np.isfinite(matrix).all():  # LAPACK can skip the other vectors
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(size - count, size - 1))
        if len(values) == count:  # it can return too few when many are equal
            return values[::-1], vectors[:, ::-1].copy()
    values, vectors = eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()


def solve(
    matrix: Inexact[Array, "rank rank"], right: Inexact[Array, "rank columns"]
) -> Inexact[Array, "rank columns"]:
    if on_numpy():
        return _solve(matrix, right)
    constant = stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        precise(lambda x: matrix @ x),
        right.astype(xp.result_type(matrix, right)),
        lambda _, b: _solve(constant, b),
        lambda _, b: _solve(constant.T, b),
    )


def _whitener_change(result: Array, primals: Any, tangents: tuple[Array]) -> Array:
    change = result @ tangents[0] @ result.conj().T
    return -(xp.tril(change) - xp.diag(xp.diagonal(change)) / 2) @ result


@custom_jvp(_whitener_change)
def whitener(gram: Inexact[Array, "rank rank"]) -> Inexact[Array, "rank rank"]:
    """The lower triangular W with W · gram · W* = I: the inverse of the Cholesky factor."""
    factor = _cholesky(gram)
    if on_numpy() and np.isfinite(factor).all():  # six times faster than a general inverse
        return scipy.linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=True)[0]
    return xp.tril(inverse(factor))
