"""LAPACK-backed factorisations that give NaN rather than raise, and are safe under `vmap`.

On a CPU, jaxlib splits a batched factorisation over the thread pool and blocks until it is done. As
many of them at once as there are cores deadlock the process. So on a CPU these run a batch one matrix
at a time. On a GPU it is cuSOLVER that loops over a batch of tall matrices, so a batch takes routes
that it does not loop over. Only `solve` and `whitener` are differentiable.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Inexact

from .compilation import precise
from .control import custom_jvp, stop_gradient
from .jacobi import SIZES, jacobi_eigh, jacobi_svd
from .namespace import on_numpy, xp

_BATCHED_QR_ROWS = 128
"""cuSOLVER forms Q for a whole batch at once only up to here."""


def _guarded(
    function: Callable[..., Any], in_batches: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`in_batches` replaces `function` under `vmap` on an accelerator."""
    one_at_a_time = jax.custom_batching.sequential_vmap(precise(function))
    accelerated = jax.custom_batching.custom_vmap(function)

    @accelerated.def_vmap
    def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        results = jax.vmap(precise(in_batches or function), [0 if b else None for b in batched])(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def wrapped(matrix: Array, *others: Array) -> Any:
        if not on_numpy():
            if jax.default_backend() == "cpu":  # there is nowhere else to run, so one branch is enough
                return one_at_a_time(matrix, *others)
            return jax.lax.platform_dependent(matrix, *others, cpu=one_at_a_time, default=accelerated)
        if np.isfinite(matrix).all():
            with contextlib.suppress(np.linalg.LinAlgError):
                return function(matrix, *others)
        return jax.tree.map(
            lambda x: x * np.nan, function(np.eye(*matrix.shape, dtype=matrix.dtype), *others)
        )

    return wrapped


def _eig(matrix: Array) -> tuple[Array, ...]:
    return tuple(part.astype(xp.result_type(matrix, np.complex64)) for part in xp.linalg.eig(matrix))


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def _eigh_in_batch(matrix: Array) -> tuple[Array, ...]:
    return tuple((jacobi_eigh if len(matrix) in SIZES else xp.linalg.eigh)(_hermitian(matrix)))


def _eig_on_host(matrix: Array) -> tuple[Array, ...]:
    """One call and one copy for a whole batch, where cuSOLVER would make one for each matrix."""
    lapack = jax.lax.linalg.EigImplementation.LAPACK
    return tuple(jax.lax.linalg.eig(matrix, compute_left_eigenvectors=False, implementation=lapack))


def householder_qr(matrix: Inexact[Array, "rows columns"]) -> tuple[Array, Array]:
    """A thin QR from plain products, so that `vmap` runs a whole batch in each step."""
    (rows, columns), index = matrix.shape, xp.arange(len(matrix))
    if rows <= max(_BATCHED_QR_ROWS, columns):
        return xp.linalg.qr(matrix)[:2]

    def reflected(target: Array, normal: Array) -> Array:
        return target - 2 * xp.outer(normal, normal.conj() @ target)

    def eliminate(target: Array, j: Array) -> tuple[Array, Array]:
        column = xp.where(index >= j, target[:, j], 0)
        column = column / xp.where(column.any(), xp.abs(column).max(), 1)  # so that no square underflows
        sign = xp.where(column[j] == 0, 1, xp.sign(column[j]))
        normal = column + xp.where(index == j, sign * xp.linalg.norm(column), 0)
        normal = normal / xp.where(normal.any(), xp.linalg.norm(normal), 1)
        return reflected(target, normal), normal

    triangle, normals = jax.lax.scan(eliminate, matrix, xp.arange(columns))
    start = xp.eye(rows, columns, dtype=matrix.dtype)
    basis = jax.lax.scan(
        lambda target, normal: (reflected(target, normal), None), start, normals, reverse=True
    )[0]
    return basis, xp.triu(triangle[:columns])


def svd_by_qr(matrix: Inexact[Array, "rows columns"]) -> tuple[Array, ...]:
    """A GPU's thin SVD of a tall matrix forms the full U, and loops over a batch. That of R does neither."""
    if matrix.shape[0] < matrix.shape[1]:
        right, sigma, left = svd_by_qr(matrix.conj().T)
        return left.conj().T, sigma, right.conj().T
    basis, triangle = householder_qr(matrix)
    left, sigma, right = (jacobi_svd if len(triangle) in SIZES else xp.linalg.svd)(triangle)
    return basis @ left, sigma, right


orthonormal = _guarded(lambda columns: xp.linalg.qr(columns)[0], lambda columns: householder_qr(columns)[0])
qr = _guarded(lambda columns: tuple(xp.linalg.qr(columns)), householder_qr)
triangle_of = _guarded(
    lambda columns: xp.linalg.qr(columns, mode="r"), lambda columns: householder_qr(columns)[1]
)
thin_svd = _guarded(lambda matrix: tuple(xp.linalg.svd(matrix, full_matrices=False)), svd_by_qr)
left_svd = _guarded(
    lambda matrix: tuple(xp.linalg.svd(matrix, full_matrices=False)[:2]), lambda matrix: svd_by_qr(matrix)[:2]
)
eigh = _guarded(lambda matrix: tuple(xp.linalg.eigh(_hermitian(matrix))), _eigh_in_batch)
eig = _guarded(_eig, _eig_on_host)
inverse = _guarded(lambda matrix: xp.linalg.inv(matrix))
_solve = _guarded(lambda matrix, right: xp.linalg.solve(matrix, right))
_cholesky = _guarded(lambda matrix: xp.linalg.cholesky(_hermitian(matrix)))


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


def chosen_eigenvectors(
    matrix: Inexact[np.ndarray, "size size"], how_many: Callable[[np.ndarray], int]
) -> Inexact[np.ndarray, "size count"]:
    """The leading ones of a Hermitian matrix, as many as `how_many` asks for on seeing all its eigenvalues.

    One tridiagonal form serves both, in a third of the time of `eigh`. It runs on NumPy alone.
    """
    names, size = ("hetrd", "unmqr") if np.iscomplexobj(matrix) else ("sytrd", "ormqr"), len(matrix)
    reduce, reflect = scipy.linalg.get_lapack_funcs(names, (matrix,))
    normals, *bands, scales, _ = reduce(matrix, lower=True, lwork=64 * size)
    count = how_many(scipy.linalg.eigvalsh_tridiagonal(*bands, lapack_driver="sterf")[::-1])
    if count == 0:
        return matrix[:, :0]
    try:
        vectors = scipy.linalg.eigh_tridiagonal(*bands, select="i", select_range=(size - count, size - 1))[1]
    except np.linalg.LinAlgError:  # bisection cannot part equal eigenvalues
        return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]
    rest = reflect("L", "N", normals[1:, :-1], scales, vectors[1:], 64 * size)[0]
    return np.vstack([vectors[:1], rest])[:, ::-1]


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
