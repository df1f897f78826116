"""A model with given eigenvalues and mode shapes."""

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._bases.basis import Projection
from .._estimators.dynamics import Dynamics
from .._estimators.estimator import Estimator
from .._filters.sampled import SampledFilters
from .._hankel.problem import HankelProblem
from .._numerics.factorisations import solve
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import gram_schmidt, norm, safe_divide
from .._numerics.namespace import xp
from .._numerics.replay import recorded
from .estimate import Estimate
from .model import Model
from .origin import Origin


def model_of_modes(
    problem: HankelProblem,
    rates: Complex[Array, " rank"],
    shapes: Complex[Array, "rank channels"],
    conjugates: Int[Array, " rank"],
    mode_mask: Bool[Array, " rank"],
    dt: Float[Array, ""],
    status: Int[Array, ""],
    rule: Estimator,
    origin: Origin,
    largest_first: bool = False,
) -> Model:
    """Its filters are the modes, orthonormalised. On real data a pair shares its first's rate and shape.

    `largest_first` orders the filters by the sizes of their coordinates, as the SVD's are.
    """
    delays, rank = problem.hankel.span, len(rates)
    own = xp.arange(rank)
    times = xp.arange(-MARGIN, delays + MARGIN, dtype=dt.dtype)[:, None, None]
    sizes = norm(shapes, 1)
    directions = xp.where(sizes > 0, safe_divide(shapes.T, sizes), 1)
    waves = xp.where(mode_mask, directions * xp.exp(rates * times - xp.maximum(rates.real, 0) * delays), 0)
    factors = xp.exp(rates)
    step = xp.diag(factors)
    if origin.real:
        leads = conjugates >= own
        waves = xp.where(leads, waves.real, waves.imag)
        turn = xp.where(conjugates == own, 0, xp.where(leads, -factors.imag, factors.imag))
        step = xp.diag(factors.real) + xp.where(own[:, None] == conjugates, turn, 0)
    mixing, independent = gram_schmidt(waves[MARGIN:-MARGIN].reshape(-1, rank))
    mode_mask = mode_mask & independent
    rows = waves @ mixing
    step = solve(mixing + xp.diag(~mode_mask), step @ mixing)

    def filters_of(rows: Array) -> SampledFilters:
        margins = xp.concatenate([rows[:MARGIN], rows[-MARGIN:]])
        return SampledFilters(dt, xp.asarray(delays, np.int32), rows[MARGIN:-MARGIN], margins)

    moments = Projection.onto(filters_of(rows), problem.hankel).moments.masked(mode_mask)
    if largest_first:
        order = recorded(lambda: xp.argsort(-xp.diagonal(moments.gram).real))
        rows, step, mode_mask = rows[..., order], step[order][:, order], mode_mask[order]
        moments = moments.transformed(xp.eye(rank, dtype=rows.dtype)[order])
    estimate = Estimate(Dynamics(step, discrete=True), moments, mode_mask, status)
    fields = estimate.model_fields(filters_of(rows), problem.scaling)
    return Model(**fields, rule=rule, shortest=problem.shortest, origin=origin)
