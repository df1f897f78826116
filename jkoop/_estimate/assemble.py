"""The last step of `fit`, `sweep`, `learn` and `refine`: from filters and moments to a model."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Complex, Float, Int

from .._data.scaling import Scaling
from .._model.dynamics import FittedDynamics
from .._model.model import Model
from .._model.origin import Origin
from .._numerics.conversion import is_users
from .._numerics.derivative import Solved
from .._numerics.namespace import xp
from .._numerics.tolerances import EXACT
from .._reporting.status import Status, flag
from .._subspace.bases.basis import Basis, Frame, Projection
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.estimator import Estimator
from .._subspace.filters.filters import Filters
from .._subspace.hankel.hankel import Hankel
from .._subspace.hankel.problem import HankelProblem
from .._subspace.solvers.subspace import Subspace
from .._subspace.spectrum import closure_error


def estimate_at_rank(
    projection: Projection,
    basis: Basis,
    estimator: Estimator,
    rank: int | Int[Array, ""],
    valid: Bool[Array, ""],
) -> tuple[Filters, FittedDynamics]:
    """Keep up to `rank` coordinates by masking the rest. The filters come back continued past the window."""
    index = xp.arange(len(projection.above_tolerance))
    wanted, enough = index < rank, index < projection.moments.counts[1]
    if projection.moments.lagged is not None:
        enough &= (projection.moments.lagged != 0).any()
    active = wanted & enough & projection.above_tolerance & valid
    moments = projection.moments.masked(active)
    status = (
        flag(~valid, Status.BAD_INPUT)
        | flag((wanted & ~projection.above_tolerance).any(), Status.RANK_REDUCED)
        | flag((wanted & ~enough).any(), Status.TOO_FEW_WINDOWS)
        | flag((active & ~projection.converged).any(), Status.NOT_CONVERGED)
    )
    filters = basis.complete(projection.filters, moments, active)
    return filters, FittedDynamics(estimator.estimate(filters, moments, active), moments, active, status)


def with_window_checked(projection: Projection, estimate: FittedDynamics) -> FittedDynamics:
    """Flagged if the window is too short for the record."""
    moments, active, status = estimate.moments, estimate.active, estimate.status
    # Windows with nothing left outside the filters must predict the next sample, or they are too short.
    exhaustive = projection.exhaustive & (active == projection.above_tolerance).all()
    misfit = closure_error(moments.regression(), moments)
    status = status | flag(exhaustive & (misfit > EXACT(misfit)), Status.TOO_FEW_DELAYS)
    return estimate._replace(status=status)


def fields_of(
    projection: Projection, estimate: FittedDynamics, scaling: Scaling, solution: Any = None
) -> dict[str, Any]:
    return with_window_checked(projection, estimate).model_fields(
        projection.filters, scaling, solution=solution
    )


def assemble(
    projection: Projection,
    basis: Basis,
    estimator: Estimator,
    rank: int | Int[Array, ""],
    valid: Bool[Array, ""],
    scaling: Scaling,
    shortest: Int[Array, ""],
    origin: Origin,
    solution: Any = None,
) -> Model:
    filters, estimate = estimate_at_rank(projection, basis, estimator, rank, valid)
    fields = fields_of(projection._replace(filters=filters), estimate, scaling, solution)
    return Model(**fields, rule=estimator, shortest=shortest, origin=origin)


def valid_step(dt: Float[Array, ""]) -> Bool[Array, ""]:
    return (dt > 0) & xp.isfinite(dt)


class BasisSolution(NamedTuple):
    subspace: Subspace | None = None
    rates: Complex[Array, " rank"] | None = None


def model_in_basis(
    problem: HankelProblem,
    dt: Float[Array, ""],
    tau: Float[Array, ""] | None,
    rank: int,
    basis: Basis,
    estimator: Estimator,
    origin: Origin,
    solution: BasisSolution | None = None,
) -> Solved[Model]:
    frame, known = Frame.of(problem.hankel, dt, tau), solution or BasisSolution()
    projection, subspace = projected(problem.hankel, frame, rank, basis, estimator, known.subspace)
    valid = problem.finite & valid_step(dt) & (xp.abs(2 * frame.half_width - (frame.span - 1)) <= 1)
    valid &= xp.isfinite(projection.moments.gram).all()
    model = assemble(
        projection, basis, estimator, rank, valid, problem.scaling, problem.shortest, origin, known.rates
    )
    return Solved(model, BasisSolution(subspace, model.spectrum.known_rates))


def projected(
    hankel: Hankel, frame: Frame, rank: int, basis: Basis, estimator: Estimator, solution: Subspace | None
) -> Solved[Projection]:
    """The filters, and all the moments that the estimator reads."""
    if isinstance(basis, HankelSVD | CanonicalVariates) and not is_users(basis):
        projection, subspace = basis._solved(hankel, frame, rank, solution)
    else:
        projection, subspace = basis.project(hankel, frame, rank), None
    return Solved(
        projection.with_instruments(hankel) if estimator.needs_instruments else projection, subspace
    )
