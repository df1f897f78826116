"""Estimated dynamics, and the fields of a model that follow from them."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Inexact, Int

from .._data.scaling import Scaling
from .._forecast.system import StateSpace, without_inputs
from .._numerics.linalg import as_dtype, nan_unless, rescaled
from .._numerics.namespace import xp
from .._reporting.status import Status, flag
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.filters.filters import Filters, last_sample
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

    def autonomous_system(self, filters: Filters) -> StateSpace:
        step = self.step
        newest = xp.take(filters.samples, last_sample(filters), 0, mode="clip")
        return without_inputs(step, xp.where(self.active, newest, 0).astype(step.dtype))

    def model_fields(
        self, filters: Filters, scaling: Scaling, system: StateSpace | None = None, solution: Any = None
    ) -> dict[str, Any]:
        """A `system` gives B, C and D. A `solution` has the rates, in their order."""
        system = self.autonomous_system(filters) if system is None else system._replace(A=self.step)
        spectrum = spectrum_of(
            self.dynamics, filters, self.moments, self.active, scaling.gain, not system.B.size, solution
        )
        balanced = rescaled(as_dtype(spectrum.generator, system.A.dtype), self.moments.scales)
        return dict(
            basis=filters,
            system=system,
            _closure_error=nan_unless(self.active.any(), closure_error(system.A, self.moments)),
            _antisymmetry_defect=nan_unless(self.active.any(), antisymmetry_defect(balanced)),
            status=self.status | flag(spectrum.defective, Status.DEFECTIVE),
            spectrum=spectrum,
            moments=self.moments,
            active=self.active,
            scaling=scaling,
            method=self.dynamics.method,
            _settled=xp.zeros((), bool),
        )
