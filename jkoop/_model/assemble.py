"""The last step of `fit`, `sweep`, `learn` and `refine`: from filters and moments to a model."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._bases.basis import Basis, Projection
from .._estimators.dynamics import Dynamics
from .._estimators.estimator import Estimator
from .._filters.filters import Filters
from .._hankel.moments import Moments
from .._numerics.linalg import as_dtype, epsilon
from .._record.scaling import Scaling
from .._support.status import Status, flag
from .model import Model, Origin
from .spectrum import antisymmetry_defect, closure_error, spectrum_of


def truncate(
    projection: Projection, basis: Basis, rank: int | Int[Array, ""], valid: Bool[Array, ""]
) -> tuple[Filters, Moments, Bool[Array, " rank"], Int[Array, ""]]:
    """Keep up to `rank` coordinates by masking the rest. Returns the filters, moments, mask and status."""
    index = jnp.arange(len(projection.above_tolerance))
    wanted, enough = index < rank, index < projection.moments.counts[1]
    active = wanted & enough & projection.above_tolerance & valid
    moments = projection.moments.masked(active)
    status = (
        flag(~valid, Status.BAD_INPUT)
        | flag((wanted & ~projection.above_tolerance).any(), Status.RANK_REDUCED)
        | flag((wanted & ~enough).any(), Status.TOO_FEW_WINDOWS)
        | flag((active & ~projection.converged).any(), Status.NOT_CONVERGED)
    )
    return basis.complete(projection.filters, moments, active), moments, active, status


def assemble(
    projection: Projection,
    basis: Basis,
    estimator: Estimator,
    rank: int | Int[Array, ""],
    valid: Bool[Array, ""],
    scaling: Scaling,
    shortest: Int[Array, ""],
    origin: Origin,
) -> Model:
    filters, moments, active, status = truncate(projection, basis, rank, valid)
    dynamics = estimator.estimate(filters, moments, active)
    # Windows with nothing left outside the filters must predict the next sample, or they are too short.
    exhaustive = projection.exhaustive & (active == projection.above_tolerance).all()
    misfit = closure_error(moments.regression(), moments)
    status |= flag(exhaustive & (misfit > 100 * epsilon(misfit) ** 0.5), Status.TOO_FEW_DELAYS)
    return with_dynamics(dynamics, filters, moments, active, status, scaling, estimator, shortest, origin)


def with_dynamics(
    dynamics: Dynamics,
    filters: Filters,
    moments: Moments,
    active: Bool[Array, " rank"],
    status: Int[Array, ""],
    scaling: Scaling,
    rule: Estimator,
    shortest: Int[Array, ""],
    origin: Origin,
) -> Model:
    step = dynamics.step(moments.scales, active).astype(moments.gram.dtype)
    spectrum = spectrum_of(dynamics, filters, moments, active, scaling.gain)
    return Model(
        basis=filters,
        step=step,
        closure_error=closure_error(step, moments),
        antisymmetry_defect=antisymmetry_defect(as_dtype(spectrum.generator, step.dtype), moments),
        status=status | flag(spectrum.defective, Status.DEFECTIVE),
        spectrum=spectrum,
        moments=moments,
        active=active,
        scaling=scaling,
        rule=rule,
        method=dynamics.method,
        shortest=shortest,
        origin=origin,
    )
