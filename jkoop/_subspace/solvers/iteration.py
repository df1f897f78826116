"""Iterations towards the leading eigenvectors of H H*, given only products with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._numerics.control import fori_loop, when, while_loop
from ..._numerics.factorisations import orthonormal, qr
from ..._numerics.linalg import adjoint, graded_eigh, norm, safe_divide
from ..._numerics.namespace import xp
from ..._numerics.tolerances import EPSILON, RESOLUTION, ROUND_OFF, SMOOTH_SUBSPACE_ERROR, SUBSPACE_ERROR
from ..hankel.operator import Columns
from ..hankel.routes import diagonalises_gram_matrix, tries_one_power_step

Operator = Callable[[Columns], Columns]

_CLEAR = 2.0
"""Singular values under this multiple of the block's weakest are taken to be part of a noise floor."""


class SubspaceEstimate(NamedTuple):
    """What a solver returns.

    Attributes:
        columns: Orthonormal, and roughly strongest first.
        errors: Each column's distance from the leading subspace, or zero if it has converged.
        gram_is_accurate: Whether the moments may be taken from H H* rather than from a pass over H.
    """

    columns: Columns
    errors: Float[Array, " block"]
    gram_is_accurate: Bool[Array, ""] | None = None

    @staticmethod
    def exact(columns: Columns) -> "SubspaceEstimate":
        """For columns that have all converged."""
        return SubspaceEstimate(columns, xp.zeros(columns.shape[1], columns.real.dtype))


def vector_tolerances(
    singular_values: Float[Array, " block"], smooth: bool = False
) -> Float[Array, " block"]:
    """The error at which each singular vector has converged. Round-off allows no less than eps·σ₁/σ."""
    sigma = singular_values
    wanted = min(SUBSPACE_ERROR(sigma), SMOOTH_SUBSPACE_ERROR(sigma) if smooth else 1)
    attainable = 30 * EPSILON(sigma) * safe_divide(sigma[0], sigma)
    return xp.where(sigma <= RESOLUTION(sigma) * sigma[0], xp.inf, xp.maximum(attainable, wanted))


def subspace_iteration(
    normal: Operator, start: Columns, rank: int, tolerance: Callable[[Array], Array], max_steps: Array | int
) -> SubspaceEstimate:
    """Shifted power steps with a QR each. `tolerance` maps singular values to their vectors' limits.

    It stops once the vectors that stand clear of the rest have converged. Those in a flat noise floor
    would take hundreds of steps, and are returned with their errors.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, shift, _, _, count = state
        image = normal(columns)
        outside = norm(image - columns @ (adjoint(columns) @ image), 0)
        # Half the weakest eigenvalue centres the unwanted ones on zero.
        following, triangle = qr(image - shift * columns)
        values = xp.abs(xp.diagonal(triangle)) + shift
        weakest = values.min()
        errors = safe_divide(outside, values) * safe_divide(weakest, 2 * values - weakest)
        errors = xp.where(errors <= tolerance(xp.sqrt(values)), 0, errors)
        pending = ((errors > 0) & (values > _CLEAR**2 * weakest))[:rank].any()
        return following, weakest / 2, errors, pending | ((count < 2) & errors[:rank].any()), count + 1

    errors = xp.ones(start.shape[1], start.real.dtype)
    first: tuple[Any, ...] = (start, 0 * errors[0], errors, xp.array(True), np.int32(0))
    last = while_loop(lambda state: state[3] & (state[4] < max_steps), step, first)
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
    """The locally optimal block iteration: Rayleigh–Ritz over each power step and the two before it.

    It takes one product a step, and none if the first `rank` errors are zero already. `floor` is the
    error of the products relative to the largest eigenvalue, for those that come from a Gram matrix.
    """
    rows, block = start.columns.shape
    identity = xp.eye(3 * block, dtype=start.columns.dtype)
    oldest, newest = identity[:, :block], identity[:, 2 * block :]

    def rayleigh_ritz(basis: Array, basis_image: Array) -> tuple[Array, Columns, Array]:
        gram = adjoint(basis) @ basis_image
        # Of an entry's two values, the one from the weaker direction's image has the smaller error.
        sizes = xp.abs(xp.diagonal(gram))
        gram = xp.where(sizes < sizes[:, None], gram, adjoint(gram))
        rotation, sigma = graded_eigh(gram, max(ROUND_OFF(gram), floor**0.5))
        ritz, sigma = rotation[:, :block], sigma[:block]
        image = basis_image @ ritz
        residuals = norm(image - basis @ (adjoint(basis) @ image), 0)
        # The columns returned are one more power step on, which shrinks their errors for free.
        errors = safe_divide(residuals, sigma**2) * safe_divide(sigma[-1], sigma) ** 2
        limits = vector_tolerances(sigma, smooth=diagonalises_gram_matrix(rows)) + safe_divide(
            floor * sigma[0] ** 2, sigma**2
        )
        return ritz, image, xp.where(errors <= limits, 0, errors)

    def widen(search: _Search, fresh_image: Columns) -> _Search:
        basis = xp.concatenate([search.basis, search.fresh], 1)
        basis_image = xp.concatenate([search.basis_image, fresh_image], 1)
        ritz, image, errors = rayleigh_ritz(basis, basis_image)
        filling = xp.where(search.step == 0, xp.hstack([newest, 0 * newest]), xp.hstack([oldest, newest]))
        keep = xp.where(search.step < 2, filling, orthonormal(xp.hstack([ritz, oldest])))
        basis = basis @ keep
        # A converged direction is all round-off after one projection, and two more make that orthogonal.
        fresh = fori_loop(3, lambda _, x: orthonormal(x - basis @ (adjoint(basis) @ x)), image)
        return _Search(basis, basis_image @ keep, fresh, image, errors, search.step + 1)

    def step(search: _Search) -> _Search:
        fresh_image = normal(search.fresh)
        if not tries_one_power_step(rows):
            return widen(search, fresh_image)
        _, image, errors = rayleigh_ritz(search.fresh, fresh_image)
        alone = search._replace(image=image, errors=errors, step=search.step + 1)
        return when((search.step > 0) | errors[:rank].any(), lambda: widen(search, fresh_image), alone)

    empty = xp.zeros((rows, 2 * block), start.columns.dtype)
    first = _Search(empty, empty, start.columns, start.columns, start.errors, xp.zeros((), np.int32))
    last = while_loop(lambda s: s.errors[:rank].any() & (s.step < max_steps), step, first)
    return SubspaceEstimate(orthonormal(last.image), last.errors)
