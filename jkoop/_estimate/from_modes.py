"""A model with given eigenvalues and mode shapes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._data.scaling import Scaling
from .._model.dynamics import FittedDynamics
from .._model.model import Model
from .._model.origin import Origin
from .._numerics.control import stop_gradient
from .._numerics.derivative import Solved
from .._numerics.factorisations import solve
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, gram_schmidt, norm, safe_divide
from .._numerics.namespace import xp
from .._reporting.status import Status, flag
from .._subspace.bases.basis import Projection
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.estimators.estimator import Estimator
from .._subspace.estimators.formulas import Refined
from .._subspace.filters.sampled import SampledFilters
from .._subspace.hankel.moments import Moments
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


def model_without_windows(
    *,
    modes: tuple[Array, Array, Array, Array],
    sizes: Float[Array, " rank"],
    residuals: Float[Array, " rank"],
    count: Int[Array, ""],
    delays: int,
    dt: Float[Array, ""],
    scaling: Scaling,
    origin: Origin,
    order: Complex[Array, " rank"] | None = None,
) -> Model:
    """Where no record gives moments. `modes` is as `ModalBasis.of` takes it, and `order` has the rates."""
    basis, (conjugates, mask) = ModalBasis.of(*modes, delays, origin.real), modes[2:]
    sizes = xp.where(conjugates == xp.arange(len(sizes)), sizes, 2**0.5 * sizes)
    status = flag((mask & ~basis.mode_mask).any(), Status.RANK_REDUCED)
    moments = _implied_moments(basis, sizes, residuals, count)
    estimate = FittedDynamics(Dynamics(basis.step, discrete=True), moments, basis.mode_mask, status)
    fields = estimate.model_fields(filters_of(basis.rows, dt), scaling, solution=order)
    return Model(**fields, rule=Refined(), shortest=count, origin=origin)


def _implied_moments(
    basis: ModalBasis, sizes: Float[Array, " rank"], residuals: Float[Array, " rank"], count: Int[Array, ""]
) -> Moments:
    """Those of so many windows, in which the modes' coefficients are uncorrelated and have these sizes."""
    rank, count = len(sizes), stop_gradient(count.astype(sizes.dtype))
    scaled = xp.diag(xp.where(basis.mode_mask, sizes, 0) * xp.sqrt(count)).astype(basis.step.dtype)
    now: Inexact[Array, "rank rank"] = solve(basis.mixing + xp.diag(~basis.mode_mask), scaled)
    later, misfit = basis.step @ now, now * residuals
    gram, following = now @ adjoint(now), later @ adjoint(later) + misfit @ adjoint(misfit)
    margins = xp.concatenate([basis.rows[:MARGIN], basis.rows[-MARGIN:]]).reshape(-1, rank) @ gram
    moments = Moments(gram, gram, later @ adjoint(now), following, gram, margins, xp.full(3, count))
    return moments.masked(basis.mode_mask)
