"""From a solver's estimate to singular vectors and their moments, with a derivative of their own.

Autodiff through an SVD is NaN, or finite and wrong, where singular values tie or vanish. This rule
differentiates the equation H H* u = σ² u instead, so it is the same for every solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._hankel.moments import Moments
from .._hankel.operator import Columns, HankelOperator
from .._numerics.dispatch import precise, stop_gradient
from .._numerics.linalg import adjoint, epsilon, graded_eigh, safe_divide, safe_sqrt, squared
from .iteration import SubspaceEstimate, tolerances

_MAX_SOLVE_STEPS = 500


class Subspace(NamedTuple):
    vectors: Inexact[Array, "rows rank"]
    moments: Moments
    block: Columns
    """All the directions found, the spare ones too. Like the fields below, it has no derivative."""
    singular_values: Float[Array, " block"]
    errors: Float[Array, " rank"]
    """The largest of the solver's errors up to each vector."""


@eqx.filter_custom_jvp
def singular_subspace(windows: HankelOperator, estimate: SubspaceEstimate, *, rank: int) -> Subspace:
    """One pass gives the moments of the whole block; the rotation to singular vectors needs no other."""
    moments = windows.fast_moments(estimate.columns, estimate.gram_is_accurate)
    rotation, singular_values = graded_eigh(moments.gram)
    block = estimate.columns @ rotation
    moments = moments.transformed(adjoint(rotation[:, :rank]))
    return Subspace(block[:, :rank], moments, block, singular_values, jax.lax.cummax(estimate.errors[:rank]))


@singular_subspace.def_jvp
@precise
def _singular_subspace_jvp(primals: Any, tangents: Any, *, rank: int) -> tuple[Subspace, Subspace]:
    (windows, estimate), windows_change = primals, tangents[0]
    subspace = singular_subspace(windows, estimate, rank=rank)
    vectors, sigma = subspace.vectors, subspace.singular_values
    above_tolerance = sigma[:rank] > windows.floor * sigma[0]
    locked = above_tolerance & (
        subspace.errors < 0.01
    )  # a nearly converged vector has a nearly right derivative
    force = eqx.filter_jvp(lambda w: w.normal(vectors), (windows,), (windows_change,))[1]
    if force is None:
        return subspace, jax.tree.map(lambda _: None, subspace)
    force = jnp.where(above_tolerance, force, 0)

    values = jnp.diagonal(subspace.moments.gram).real
    rotation = (adjoint(vectors) @ force) * jnp.where(locked[:, None], inverse_gaps(values, values), 0)
    change = vectors @ rotation + _leave_subspace(windows, subspace, locked, force)

    _, moments_change = eqx.filter_jvp(type(windows).moments, (windows, vectors), (windows_change, change))
    return subspace, Subspace._make([change, moments_change, None, None, None])


def inverse_gaps(others: Float[Array, " others"], kept: Float[Array, " rank"]) -> Float[Array, "others rank"]:
    """How far a unit force turns each kept eigenvector towards each other one.

    Rotations among kept vectors move single filters, and nothing that depends on the span alone. So they
    can be left out at a tie, where they do not exist.
    """
    gaps = kept - others[:, None]
    apart = jnp.abs(gaps) > 10 * epsilon(gaps) ** 0.5 * jnp.maximum(kept, others[:, None])
    return safe_divide(1, jnp.where(apart, gaps, 0))


def _leave_subspace(windows: HankelOperator, subspace: Subspace, locked: Array, force: Columns) -> Columns:
    """Solve X Σ² − H H* X = force, outside the locked vectors."""
    inside = jnp.where(locked, subspace.vectors, 0)
    coupled = jnp.outer(locked, locked) | jnp.eye(len(locked), dtype=bool)
    gram = jnp.where(coupled, subspace.moments.gram, 0)

    def outside(columns: Columns) -> Columns:
        return columns - inside @ (adjoint(inside) @ columns)

    def equation(columns: Columns) -> Columns:
        part = outside(columns)
        return part @ gram - outside(windows.normal(part)) + (columns - part)

    def solve(right: Columns) -> Columns:
        part = outside(right)
        return _conjugate_gradients(stop_gradient(windows), subspace, locked, outside, part) + (right - part)

    # As a map on real and imaginary parts the equation is symmetric, so one solver serves both modes.
    def split(columns: Columns) -> tuple[Array, ...]:
        return (columns.real, columns.imag) if jnp.iscomplexobj(force) else (columns,)

    def join(parts: tuple[Array, ...]) -> Columns:
        return jax.lax.complex(*parts) if len(parts) == 2 else parts[0]

    return join(
        jax.lax.custom_linear_solve(
            precise(lambda parts: split(equation(join(parts)))),
            split(outside(force)),
            precise(lambda _, parts: split(solve(join(parts)))),
            symmetric=True,
        )
    )


def _conjugate_gradients(
    windows: HankelOperator,
    subspace: Subspace,
    locked: Array,
    outside: Callable[[Columns], Columns],
    right: Columns,
) -> Columns:
    """One solve for each column, preconditioned by the spare directions that the solver found."""
    rank, sigma, block = len(locked), subspace.singular_values, subspace.block
    values, limits = sigma[:rank] ** 2, tolerances(sigma)[:rank]
    spare = ~jnp.pad(locked, (0, len(sigma) - rank))[:, None]
    gaps = values - sigma[:, None] ** 2
    extra = safe_divide(
        sigma[:, None] ** 2, jnp.where(spare & (gaps > epsilon(gaps) ** 0.5 * values), gaps, 0)
    )

    def precondition(residual: Columns) -> Columns:
        return outside(safe_divide(residual + block @ (extra * (adjoint(block) @ residual)), values))

    def dot(first: Columns, second: Columns) -> Array:
        return (first.conj() * second).real.sum(0)

    # On smooth records nothing beyond the block matters, and the preconditioner is the answer.
    needed = locked & (sigma[-1] ** 2 > limits * values) & (len(sigma) < windows.rows)
    weakest = jnp.where(needed, values, jnp.inf).min()
    normal = windows.fast_normal(weakest > epsilon(sigma) ** 0.7 * sigma[0] ** 2)
    guess = precondition(right)
    target = limits * safe_sqrt(squared(right).sum(0))

    def unfinished(state: tuple[Array, ...]) -> Array:
        return needed & (safe_sqrt(squared(state[1]).sum(0)) > target)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size, count = state
        image = outside(direction * values - normal(direction))
        length = jnp.where(unfinished(state), safe_divide(size, dot(direction, image)), 0)
        solution, residual = solution + length * direction, residual - length * image
        better = precondition(residual)
        new_size = dot(residual, better)
        turn = jnp.where(unfinished(state), safe_divide(new_size, size), 0)
        return solution, residual, better + turn * direction, new_size, count + 1

    first: tuple[Any, ...] = (jnp.zeros_like(right), right, guess, dot(right, guess), jnp.int32(0))
    last = jax.lax.while_loop(lambda s: unfinished(s).any() & (s[-1] < _MAX_SOLVE_STEPS), step, first)
    return jnp.where(needed, last[0], guess)
