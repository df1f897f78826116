"""From a solver's estimate to singular vectors and their moments, with a derivative of their own.

Autodiff through an SVD is NaN, or finite and wrong, where singular values tie or vanish. This rule
differentiates the equation H H* u = σ² u instead, so it is the same for every solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics.compilation import precise
from ..._numerics.control import as_complex, custom_jvp, stop_gradient, suffix_minimum, while_loop
from ..._numerics.linalg import adjoint, graded_eigh, safe_divide, safe_sqrt, squared
from ..._numerics.namespace import xp
from ..._numerics.tolerances import GRAM_CONVERGED, HALF_THE_DIGITS
from ..hankel.moments import Moments
from ..hankel.operator import Columns, HankelOperator
from .iteration import SubspaceEstimate, vector_tolerances

_MAX_SOLVE_STEPS = 500
"""It ends a solve that a vanishing gap in the singular values would stall."""


class Subspace(NamedTuple):
    vectors: Inexact[Array, "rows rank"]
    moments: Moments
    block: Columns
    """All the directions found, the spare ones too. Like the fields below, it has no derivative."""
    singular_values: Float[Array, " block"]
    errors: Float[Array, " rank"]
    """The largest of the solver's errors up to each vector."""


def _subspace_change(subspace: Subspace, primals: Any, tangents: Any) -> Subspace | None:
    hankel, hankel_change = primals[0], tangents[0]
    vectors, sigma = subspace.vectors, subspace.singular_values
    above_tolerance = sigma[: vectors.shape[1]] > hankel.floor * sigma[0]
    # A nearly converged vector has a nearly right derivative.
    locked = above_tolerance & (subspace.errors < 0.01)
    perturbation = eqx.filter_jvp(lambda h: h.normal(vectors), (hankel,), (hankel_change,))[1]
    if perturbation is None:
        return None
    perturbation = xp.where(above_tolerance, perturbation, 0)

    gaps = _inverse_gaps(xp.diagonal(subspace.moments.gram).real)
    rotation = (adjoint(vectors) @ perturbation) * xp.where(locked[:, None], gaps, 0)
    change = vectors @ rotation + _change_outside(hankel, subspace, locked, perturbation)

    _, moments_change = eqx.filter_jvp(type(hankel).moments, (hankel, vectors), (hankel_change, change))
    return Subspace._make([change, moments_change, None, None, None])


@custom_jvp(_subspace_change)
def singular_subspace(hankel: HankelOperator, estimate: SubspaceEstimate, *, rank: int) -> Subspace:
    """One pass gives the moments of the whole block; the rotation to singular vectors needs no other."""
    moments = hankel.fast_moments(estimate.columns, estimate.gram_is_accurate)
    rotation, singular_values = graded_eigh(moments.gram)
    block = estimate.columns @ rotation
    moments = moments.transformed(adjoint(rotation[:, :rank]))
    errors = -suffix_minimum(-estimate.errors[:rank][::-1])[::-1]
    return Subspace(block[:, :rank], moments, block, singular_values, errors)


def _inverse_gaps(values: Float[Array, " rank"]) -> Float[Array, "rank rank"]:
    """1/(λⱼ − λᵢ), from first-order eigenvector perturbation.

    At a tie it does not exist, and is taken as zero. That rotation among kept vectors would move single
    filters, and nothing that depends on their span alone.
    """
    gaps = values - values[:, None]
    distinct = xp.abs(gaps) > 10 * HALF_THE_DIGITS(gaps) * xp.maximum(values, values[:, None])
    return safe_divide(1, xp.where(distinct, gaps, 0))


def _change_outside(
    hankel: HankelOperator, subspace: Subspace, locked: Array, perturbation: Columns
) -> Columns:
    """Solve X Σ² − H H* X = perturbation, outside the locked vectors."""
    inside = xp.where(locked, subspace.vectors, 0)
    coupled = xp.outer(locked, locked) | xp.eye(len(locked), dtype=bool)
    gram = xp.where(coupled, subspace.moments.gram, 0)

    def outside(columns: Columns) -> Columns:
        return columns - inside @ (adjoint(inside) @ columns)

    def equation(columns: Columns) -> Columns:
        part = outside(columns)
        return part @ gram - outside(hankel.normal(part)) + (columns - part)

    def solve(right: Columns) -> Columns:
        part = outside(right)
        return _conjugate_gradients(stop_gradient(hankel), subspace, locked, outside, part) + (right - part)

    # As a map on real and imaginary parts the equation is symmetric, so one solver serves both modes.
    def split(columns: Columns) -> tuple[Array, ...]:
        return (columns.real, columns.imag) if xp.iscomplexobj(perturbation) else (columns,)

    def join(parts: tuple[Array, ...]) -> Columns:
        return as_complex(*parts) if len(parts) == 2 else parts[0]

    return join(
        jax.lax.custom_linear_solve(
            precise(lambda parts: split(equation(join(parts)))),
            split(outside(perturbation)),
            precise(lambda _, parts: split(solve(join(parts)))),
            symmetric=True,
        )
    )


def _conjugate_gradients(
    hankel: HankelOperator,
    subspace: Subspace,
    locked: Array,
    outside: Callable[[Columns], Columns],
    right: Columns,
) -> Columns:
    """One solve for each column, preconditioned by the spare directions that the solver found."""
    rank, sigma, block = len(locked), subspace.singular_values, subspace.block
    values, limits = sigma[:rank] ** 2, vector_tolerances(sigma)[:rank]
    spare = ~xp.pad(locked, (0, len(sigma) - rank))[:, None]
    gaps = values - sigma[:, None] ** 2
    extra = safe_divide(
        sigma[:, None] ** 2, xp.where(spare & (gaps > HALF_THE_DIGITS(gaps) * values), gaps, 0)
    )

    def precondition(residual: Columns) -> Columns:
        return outside(safe_divide(residual + block @ (extra * (adjoint(block) @ residual)), values))

    def dot(first: Columns, second: Columns) -> Array:
        return (first.conj() * second).real.sum(0)

    # On smooth records nothing beyond the block matters, and the preconditioner is the answer.
    needed = locked & (sigma[-1] ** 2 > limits * values) & (len(sigma) < hankel.rows)
    weakest = xp.where(needed, values, xp.inf).min()
    normal = hankel.fast_normal(weakest > GRAM_CONVERGED(sigma) * sigma[0] ** 2)
    guess = precondition(right)
    target = limits * safe_sqrt(squared(right).sum(0))

    def unfinished(state: tuple[Array, ...]) -> Array:
        return needed & (safe_sqrt(squared(state[1]).sum(0)) > target)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size, count = state
        image = outside(direction * values - normal(direction))
        length = xp.where(unfinished(state), safe_divide(size, dot(direction, image)), 0)
        # Round-off inside the subspace can never be solved for, and trying would make the steps diverge.
        solution, residual = solution + length * direction, outside(residual - length * image)
        better = precondition(residual)
        new_size = dot(residual, better)
        turn = xp.where(unfinished(state), safe_divide(new_size, size), 0)
        return solution, residual, better + turn * direction, new_size, count + 1

    first: tuple[Any, ...] = (xp.zeros_like(right), right, guess, dot(right, guess), np.int32(0))
    last = while_loop(lambda s: unfinished(s).any() & (s[-1] < _MAX_SOLVE_STEPS), step, first)
    return xp.where(needed, last[0], guess)
