"""LAPACK-backed factorisations, safe under `vmap`.

On a CPU, jaxlib splits a batched factorisation over the thread pool and blocks until it is done. As
many of them at once as there are cores deadlock the process. So on a CPU these run a batch one matrix
at a time; other devices batch as usual. Only `solve` and `whitener` are differentiable.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .dispatch import precise


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls this LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_lapack(wanted: bool = True) -> contextlib.AbstractContextManager[Any]:
    """For small factorisations, after which OpenBLAS's idle threads spin on the cores that XLA needs."""
    if not wanted or jax.default_backend() != "cpu":
        return contextlib.nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def _unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    one_at_a_time = jax.custom_batching.sequential_vmap(precise(function))

    def wrapped(*arrays: Array) -> Any:
        return (one_at_a_time if jax.default_backend() == "cpu" else function)(*arrays)

    return wrapped


orthonormal = _unbatched(lambda columns: jnp.linalg.qr(columns)[0])
qr = _unbatched(lambda columns: tuple(jnp.linalg.qr(columns)))
triangle_of = _unbatched(lambda columns: jnp.linalg.qr(columns, mode="r"))
thin_svd = _unbatched(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
left_svd = _unbatched(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)[:2]))
eigh = _unbatched(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
eig = _unbatched(lambda matrix: tuple(jax.lax.linalg.eig(matrix, compute_left_eigenvectors=False)))
inverse = _unbatched(lambda matrix: jnp.linalg.inv(matrix))
_solve = _unbatched(lambda matrix, right: jnp.linalg.solve(matrix, right))
_cholesky = _unbatched(lambda matrix: jnp.linalg.cholesky(matrix))


def solve(
    matrix: Inexact[Array, "rank rank"], right: Inexact[Array, "rank columns"]
) -> Inexact[Array, "rank columns"]:
    still = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        precise(lambda x: matrix @ x),
        right.astype(jnp.result_type(matrix, right)),
        lambda _, b: _solve(still, b),
        lambda _, b: _solve(still.T, b),
    )


@jax.custom_jvp
def whitener(gram: Inexact[Array, "rank rank"]) -> Inexact[Array, "rank rank"]:
    """The lower triangular W with W · gram · W* = I: the inverse of the Cholesky factor."""
    return jnp.tril(inverse(_cholesky(gram)))


@whitener.defjvp
@precise
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = whitener(primals[0])
    change = result @ tangents[0] @ result.conj().T
    return result, -(jnp.tril(change) - jnp.diag(jnp.diagonal(change)) / 2) @ result
