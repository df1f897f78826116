"""Products that cost only as much as the part of a matrix that a sweep's window uses."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import dynamic_slice, dynamic_slice_in_dim, dynamic_update_slice_in_dim, fori_loop
from jaxtyping import Array, Inexact, Int

from .compilation import precise
from .control import batch_maximum
from .linalg import adjoint
from .namespace import on_numpy, xp
from .platform import platform

_TILE = 512
"""A tile of this side stays in a CPU's cache."""


def leading_block_product(
    matrix: Inexact[Array, "a b"],
    columns: Inexact[Array, "inner block"],
    needed: Int[Array, ""],
    nonzero: Int[Array, ""],
    *,
    conjugated: bool = False,
) -> Inexact[Array, "outer block"]:
    """matrix · columns, or matrix* · columns, in its first `needed` rows.

    Only the first `nonzero` terms of each sum are taken, so the rest must vanish.
    """
    if on_numpy():
        used = matrix[:nonzero, :needed] if conjugated else matrix[:needed, :nonzero]
        rows = _whole(conjugated, used, columns[:nonzero])
        return xp.pad(rows, ((0, matrix.shape[conjugated] - len(rows)), (0, 0)))
    if min(matrix.shape) < 1.5 * _TILE or platform() != "cpu":
        return _whole(conjugated, matrix, columns)
    return _tiled(conjugated, matrix, columns, batch_maximum(needed), batch_maximum(nonzero))


def _whole(conjugated: bool, matrix: Array, columns: Array) -> Array:
    return (adjoint(matrix) if conjugated else matrix) @ columns


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)  # so that a sweep traces each shape once
@precise
def _tiled(conjugated: bool, matrix: Array, columns: Array, needed: Array, nonzero: Array) -> Array:
    outer, inner = matrix.shape[::-1] if conjugated else matrix.shape
    total = jnp.zeros((outer, columns.shape[1]), jnp.result_type(matrix, columns))

    def add_rows(i: Array, total: Array) -> Array:
        def add_tile(j: Array, rows: Array) -> Array:
            # A last tile is moved back to fit, so the terms that it repeats are left out.
            start = jnp.minimum(j * _TILE, inner - _TILE)
            fresh = (start + jnp.arange(_TILE) >= j * _TILE)[:, None]
            part = jnp.where(fresh, dynamic_slice_in_dim(columns, start, _TILE), 0)
            corner = (start, i * _TILE) if conjugated else (i * _TILE, start)
            return rows + _whole(conjugated, dynamic_slice(matrix, corner, (_TILE, _TILE)), part)

        rows = fori_loop(jnp.int32(0), -(-nonzero // _TILE), add_tile, jnp.zeros_like(total[:_TILE]))
        return dynamic_update_slice_in_dim(total, rows, i * _TILE, 0)

    return fori_loop(jnp.int32(0), -(-needed // _TILE), add_rows, total)


@_tiled.defjvp
@precise
def _tiled_jvp(conjugated: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Terms that vanish can still have a derivative.
    return jax.jvp(functools.partial(_whole, conjugated), primals[:2], tangents[:2])
