"""Estimated dynamics, and the fields of a model that follow from them."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Inexact, Int

from .._data.scaling import Scaling
from .._numerics.linalg import as_dtype, nan_unless, rescaled
from .._numerics.namespace import xp
from .._reporting.status import Status, flag
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.filters.filters import Filters
from .._subspace.hankel.moments import Moments
from .._subspace.spectrum import antisymmetry_defect, closure_error, spectrum_of


class FittedDynamics(NamedTuple):
    """The dynamics of the `active` coordinates. The moments of the others are zero."""

    dynamics: Dynamics
    moments: Moments
    active: Bool[Array, " rank"]
    status: Int[Array, ""]

    @property
    def step(self) -> Inexact[Array, "rank rank"]:
        return self.dynamics.step(self.moments.scales, self.active).astype(self.moments.gram.dtype)

    def model_fields(self, filters: Filters, scaling: Scaling) -> dict[str, Any]:
        dynamics, moments, active, status = self
        step, spectrum = self.step, spectrum_of(dynamics, filters, moments, active, scaling.gain)
        balanced = rescaled(as_dtype(spectrum.generator, step.dtype), moments.scales)
        return dict(
            basis=filters,
            step=step,
            _closure_error=nan_unless(active.any(), closure_error(step, moments)),
            _antisymmetry_defect=nan_unless(active.any(), antisymmetry_defect(balanced)),
            status=status | flag(spectrum.defective, Status.DEFECTIVE),
            spectrum=spectrum,
            moments=moments,
            active=active,
            scaling=scaling,
            method=dynamics.method,
            _settled=xp.zeros((), bool),
        )
