"""Exact optimal transport between two small sets of weights, by the revised simplex method.

Entropic solvers blur the plan on one scale of distance, and spectra differ on many scales at once.
"""

from typing import Any

from jaxtyping import Array, Float, Int

from .control import counts_of, stop_gradient, while_loop
from .namespace import xp
from .tolerances import EPSILON

_PIVOTS_A_POINT = 50
"""Far above the two or three that are usual. The method could cycle on ties, and then gives NaN."""


def transport_cost(
    costs: Float[Array, "sources sinks"], supply: Float[Array, " sources"], demand: Float[Array, " sinks"]
) -> Float[Array, ""]:
    """The least cost of moving the supply to the demand, whose totals are equal.

    The best basis is locally constant, so the derivative needs no pass through the search for it.
    """
    weights = xp.concatenate([supply, demand])
    basis, inverse, optimal = _best_basis(*stop_gradient((costs, weights)))
    used = xp.where(basis < costs.size, xp.take(costs.ravel(), basis, mode="clip"), 0)
    return xp.where(optimal, xp.abs(used @ (inverse @ weights)), xp.nan)


def _best_basis(
    costs: Array, weights: Array
) -> tuple[Int[Array, " points"], Float[Array, "points points"], Array]:
    """It starts with a slack for each point, dearer than any route. Inverses hold only 0 and ±1, exactly."""
    (sources, sinks), points = costs.shape, xp.arange(len(weights))
    prices = xp.append(costs.ravel(), costs.max())
    tolerance = 10 * EPSILON(costs) * costs.max()

    def best_route(basis: Array, inverse: Array) -> tuple[Array, Array]:
        potentials = prices[basis] @ inverse
        reduced = (costs - potentials[:sources, None] - potentials[sources:]).ravel()
        reduced = xp.where(counts_of(basis, costs.size + 1)[:-1] > 0, 0, reduced)
        return reduced.argmin(), reduced.min() < -tolerance

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, inverse, route, _, count = state
        change = inverse[:, route // sinks] + inverse[:, sources + route % sinks]
        leaving = xp.where(change > 0, inverse @ weights, xp.inf).argmin()
        inverse = inverse - xp.outer(change - (points == leaving), inverse[leaving])
        basis = xp.where(points == leaving, route, basis)
        return basis, inverse, *best_route(basis, inverse), count + 1

    start: Any = xp.full_like(points, costs.size), xp.eye(len(points), dtype=costs.dtype)
    basis, inverse, _, improvable, _ = while_loop(
        lambda state: state[3] & (state[4] < _PIVOTS_A_POINT * len(points)),
        pivot,
        (*start, *best_route(*start), xp.asarray(0)),
    )
    return basis, inverse, ~improvable
