"""Diffrax's explicit Runge–Kutta methods, with their stages in a loop of known length.

Diffrax counts the stages in a `while_loop`, so a GPU waits for the host after each.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._stateless import StatelessSolver


def with_counted_stages(solver: Any) -> Any:
    """A user's subclass may step in its own way, so it stays as it is."""
    explicit = isinstance(solver, diffrax.AbstractERK) and type(solver).step is diffrax.AbstractERK.step
    return _Explicit(solver) if explicit else solver


class _Explicit(StatelessSolver):
    """For one real array and one `ODETerm`. Steps end on the samples, so nothing is interpolated."""

    method: Any

    def order(self, terms: Any) -> int:
        return self.method.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.method.error_order(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        tableau, size = self.method.tableau, t1 - t0
        count = tableau.num_stages
        lower = np.array(
            [np.zeros(count), *(np.pad(a, (0, count - len(a))) for a in tableau.a_lower)], y0.dtype
        )
        nodes = np.append(tableau.c1, tableau.c).astype(y0.dtype)

        def combined(weights: Any, slopes: Array) -> Array:
            return size * jnp.tensordot(weights.astype(y0.dtype), slopes, 1)

        def stage(slopes: Array, row: Any) -> tuple[Array, None]:
            index, weights, node = row
            return slopes.at[index].set(
                terms.vf(t0 + node * size, y0 + combined(weights, slopes), args)
            ), None

        slopes = jax.lax.scan(
            stage, jnp.zeros((count, *y0.shape), y0.dtype), (np.arange(count), lower, nodes)
        )[0]
        y1 = y0 + combined(tableau.b_sol, slopes)
        return y1, combined(tableau.b_error, slopes), dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful
