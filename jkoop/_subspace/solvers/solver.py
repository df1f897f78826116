import abc

import equinox as eqx

from ..hankel.hankel import Hankel
from ..hankel.routes import MAX_STEPS
from .iteration import SubspaceEstimate, lobpcg

OVERSAMPLING = 8
"""Columns beyond the rank that an iteration carries, which speed its convergence."""
KEPT_OVERSAMPLING = 2
"""How many of those are kept for the last pass, which rotates the columns into singular vectors."""


class Solver(eqx.Module):
    """A way to find the leading left singular vectors of H.

    A solver need not be differentiable, nor return the vectors themselves: one more pass rotates its
    columns into them, and derivatives are defined on that result. Write yours with `jax.numpy`, on
    the products that `HankelOperator` gives.
    """

    @abc.abstractmethod
    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        """At least `rank` orthonormal columns that span the leading vectors, roughly strongest first."""

    def check(self, hankel: Hankel) -> None:
        """Refuse a record that this solver cannot serve. Called outside `jit` only."""


def block_size(rows: int, rank: int) -> int:
    """Spare columns speed convergence. Where a search would fill the whole space, take all of it."""
    return rank + OVERSAMPLING if 3 * (rank + OVERSAMPLING) < rows else rows


def refine_subspace(
    hankel: Hankel, start: SubspaceEstimate, rank: int, max_steps: int = MAX_STEPS
) -> SubspaceEstimate:
    """Power steps on the record itself, until the first `rank` columns have converged."""
    if start.columns.shape[1] == hankel.rows:
        return SubspaceEstimate.exact(start.columns)
    columns, errors, _ = lobpcg(hankel.normal, start, rank, max_steps)
    return SubspaceEstimate(
        columns[:, : rank + KEPT_OVERSAMPLING], errors[: rank + KEPT_OVERSAMPLING], start.gram_is_accurate
    )
