"""A model with given eigenvalues and mode shapes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._model.dynamics import FittedDynamics
from .._model.model import Model
from .._model.origin import Origin
from .._numerics.derivative import Solved
from .._numerics.factorisations import solve
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import gram_schmidt, norm, safe_divide
from .._numerics.namespace import xp
from .._subspace.bases.basis import Projection
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.estimators.estimator import Estimator
from .._subspace.filters.sampled import SampledFilters
from .._subspace.hankel.problem import HankelProblem


class ModalBasis(NamedTuple):
    """Modes over a window and its margins, orthonormalised. On real data a pair is a cosine and a sine."""

    rows: Inexact[Array, "delays_and_margins channels rank"]
    mixing: Inexact[Array, "rank rank"]
    """From the coordinates to the modes' coefficients."""
    step: Inexact[Array, "rank rank"]
    mode_mask: Bool[Array, " rank"]

    @staticmethod
    def of(
        rates: Complex[Array, " rank"],
        shapes: Complex[Array, "rank channels"],
        conjugates: Int[Array, " rank"],
        mode_mask: Bool[Array, " rank"],
        delays: int,
        real: bool,
    ) -> "ModalBasis":
        """On real data a pair shares its first's rate and shape. Masked modes must come last."""
        own = xp.arange(len(rates))
        times = xp.arange(-MARGIN, delays + MARGIN, dtype=rates.real.dtype)[:, None, None]
        sizes = norm(shapes, 1)
        directions = xp.where(sizes > 0, safe_divide(shapes.T, sizes), 1)
        waves = xp.where(
            mode_mask, directions * xp.exp(rates * times - xp.maximum(rates.real, 0) * delays), 0
        )
        factors = xp.exp(rates)
        step = xp.diag(factors)
        if real:
            leads = conjugates >= own
            waves = xp.where(leads, waves.real, waves.imag)
            turn = xp.where(conjugates == own, 0, xp.where(leads, -factors.imag, factors.imag))
            step = xp.diag(factors.real) + xp.where(own[:, None] == conjugates, turn, 0)
        mixing, independent = gram_schmidt(waves[MARGIN:-MARGIN].reshape(-1, len(rates)))
        mode_mask = mode_mask & independent
        return ModalBasis(
            waves @ mixing, mixing, solve(mixing + xp.diag(~mode_mask), step @ mixing), mode_mask
        )


def filters_of(rows: Inexact[Array, "delays_and_margins channels rank"], dt: Array) -> SampledFilters:
    margins = xp.concatenate([rows[:MARGIN], rows[-MARGIN:]])
    return SampledFilters(dt, xp.asarray(len(rows) - 2 * MARGIN, np.int32), rows[MARGIN:-MARGIN], margins)


class ModalSolution(NamedTuple):
    order: Int[Array, " rank"] | None
    rates: Complex[Array, " rank"]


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
    solution: ModalSolution | None = None,
) -> Solved[Model]:
    """`largest_first` orders the filters by the sizes of their coordinates, as the SVD's are."""
    rows, _, step, mode_mask = ModalBasis.of(
        rates, shapes, conjugates, mode_mask, problem.hankel.span, origin.real
    )
    moments = Projection.onto(filters_of(rows, dt), problem.hankel).moments.masked(mode_mask)
    order = None
    if largest_first:
        order = solution.order if solution else xp.argsort(-xp.diagonal(moments.gram).real)
        rows, step, mode_mask = rows[..., order], step[order][:, order], mode_mask[order]
        moments = moments.transformed(xp.eye(len(rates), dtype=rows.dtype)[order])
    estimate = FittedDynamics(Dynamics(step, discrete=True), moments, mode_mask, status)
    fields = estimate.model_fields(
        filters_of(rows, dt), problem.scaling, solution=solution and solution.rates
    )
    model = Model(**fields, rule=rule, shortest=problem.shortest, origin=origin)
    return Solved(model, ModalSolution(order, model.spectrum.known_rates))
