"""Iterations towards the leading eigenvectors of H H*, given only products with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._hankel.operator import Columns
from .._numerics.dispatch import when
from .._numerics.factorisations import orthonormal, qr
from .._numerics.linalg import adjoint, epsilon, graded_eigh, norm, round_off, safe_divide

Operator = Callable[[Columns], Columns]

CLEAR = 2.0
"""How far above the weakest direction found a singular value must stand for a sweep to converge it."""

# From this many rows the wide search costs more than a product, so a first step is tried without it.
_TALL = 4096


class SubspaceEstimate(NamedTuple):
    """Orthonormal columns, strongest first, and their distances from the subspace: zero once converged."""

    columns: Columns
    errors: Float[Array, " block"]
    gram_is_accurate: Bool[Array, ""] | None = None
    """Whether even the weakest column is so strong that H H* holds it to eleven digits."""


def tolerances(singular_values: Float[Array, " block"], strict: bool = False) -> Float[Array, " block"]:
    """The error at which each singular vector is done. Round-off allows no less than eps·σ₁/σ."""
    eps = epsilon(singular_values)
    floor = 30 * eps * safe_divide(singular_values[0], singular_values)
    absent = singular_values <= round_off(singular_values) * singular_values[0]
    return jnp.where(absent, jnp.inf, jnp.maximum(floor, min(eps**0.55, 1e4 * eps if strict else 1)))


def subspace_iteration(
    normal: Operator, start: Columns, rank: int, floor: Array | float, max_steps: Array
) -> SubspaceEstimate:
    """Shifted power steps: cheap enough for every window of a sweep.

    It stops once the vectors that stand clear of the rest have converged. Those in a flat noise floor
    would take hundreds of steps, and are returned with their errors.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, shift, _, _, count = state
        image = normal(columns)
        outside = norm(image - columns @ (adjoint(columns) @ image), 0)
        # Half the weakest eigenvalue centres the unwanted ones on zero.
        following, triangle = qr(image - shift * columns)
        values = jnp.abs(jnp.diagonal(triangle)) + shift
        weakest, sigma = values.min(), jnp.sqrt(values)
        errors = safe_divide(outside, values) * safe_divide(weakest, 2 * values - weakest)
        errors = jnp.where(
            (errors <= tolerances(sigma) + epsilon(sigma) ** 0.33) | (sigma <= floor * sigma[0]), 0, errors
        )
        pending = ((errors > 0) & (values > CLEAR**2 * weakest))[:rank].any()
        return following, weakest / 2, errors, pending | ((count < 2) & errors[:rank].any()), count + 1

    errors = jnp.ones(start.shape[1], start.real.dtype)
    first: tuple[Any, ...] = (start, 0 * errors[0], errors, jnp.array(True), jnp.int32(0))
    last = jax.lax.while_loop(lambda state: state[3] & (state[4] < max_steps), step, first)
    return SubspaceEstimate(last[0], last[2])


class _Search(NamedTuple):
    basis: Inexact[Array, "rows two_blocks"]
    basis_image: Inexact[Array, "rows two_blocks"]
    fresh: Columns
    image: Columns
    errors: Float[Array, " block"]
    step: Int[Array, ""]


def lobpcg(
    normal: Operator, start: SubspaceEstimate, rank: int, max_steps: int, floor: float = 0.0
) -> SubspaceEstimate:
    """Power steps, each orthonormalised and combined with the last two by Rayleigh–Ritz (LOBPCG).

    One product a step, and none if the first `rank` errors are zero already. `floor` is the products' own
    error relative to the largest eigenvalue, where they are not graded.
    """
    rows, block = start.columns.shape
    identity = jnp.eye(3 * block, dtype=start.columns.dtype)
    oldest, newest = identity[:, :block], identity[:, 2 * block :]

    def rayleigh_ritz(basis: Array, basis_image: Array) -> tuple[Array, Columns, Array]:
        gram = adjoint(basis) @ basis_image
        # Of an entry's two values, the one from the weaker direction's image has the smaller error.
        sizes = jnp.abs(jnp.diagonal(gram))
        gram = jnp.where(sizes < sizes[:, None], gram, adjoint(gram))
        rotation, sigma = graded_eigh(gram, max(round_off(gram), floor**0.5))
        ritz, sigma = rotation[:, :block], sigma[:block]
        image = basis_image @ ritz
        residuals = norm(image - basis @ (adjoint(basis) @ image), 0)
        # The columns returned are one more power step on, which shrinks their errors for free.
        errors = safe_divide(residuals, sigma**2) * safe_divide(sigma[-1], sigma) ** 2
        # Strict, so that where the iteration stops leaves no jump that a finite difference would see.
        limits = tolerances(sigma, strict=rows <= 1024) + safe_divide(floor * sigma[0] ** 2, sigma**2)
        return ritz, image, jnp.where(errors <= limits, 0, errors)

    def widen(search: _Search, fresh_image: Columns) -> _Search:
        basis = jnp.concatenate([search.basis, search.fresh], 1)
        basis_image = jnp.concatenate([search.basis_image, fresh_image], 1)
        ritz, image, errors = rayleigh_ritz(basis, basis_image)
        filling = jnp.where(search.step == 0, jnp.hstack([newest, 0 * newest]), jnp.hstack([oldest, newest]))
        keep = jnp.where(search.step < 2, filling, orthonormal(jnp.hstack([ritz, oldest])))
        basis = basis @ keep
        # A converged direction is all round-off after one projection, and two more make that orthogonal.
        fresh = jax.lax.fori_loop(0, 3, lambda _, x: orthonormal(x - basis @ (adjoint(basis) @ x)), image)
        return _Search(basis, basis_image @ keep, fresh, image, errors, search.step + 1)

    def step(search: _Search) -> _Search:
        fresh_image = normal(search.fresh)
        if rows < _TALL:
            return widen(search, fresh_image)
        _, image, errors = rayleigh_ritz(search.fresh, fresh_image)
        alone = search._replace(image=image, errors=errors, step=search.step + 1)
        return when((search.step > 0) | errors[:rank].any(), lambda: widen(search, fresh_image), alone)

    empty = jnp.zeros((rows, 2 * block), start.columns.dtype)
    first = _Search(empty, empty, start.columns, start.columns, start.errors, jnp.int32(0))
    last = jax.lax.while_loop(lambda s: s.errors[:rank].any() & (s.step < max_steps), step, first)
    return SubspaceEstimate(orthonormal(last.image), last.errors)
