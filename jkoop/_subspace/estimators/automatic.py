from typing import ClassVar

from jaxtyping import Array, Bool, Inexact

from ..._numerics.control import stop_gradient
from ..._numerics.linalg import adjoint, rescaled
from ..._numerics.namespace import xp
from ..._numerics.tolerances import DERIVATIVE_ERROR
from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics
from .estimator import Estimator
from .formulas import Derivative, Regression

# For a tone of x radians a sample, the 17-point derivative's relative error is this times x¹⁶.
_STENCIL_ERROR = 4.6e-6


class AutoEstimator(Estimator):
    """The default: `Derivative()` where it is accurate, and otherwise a one-step estimator.

    The derivative is used if the coordinates hold no period shorter than about 18
    samples, or 7 in float32. Its error is then near round-off. Where forcing, kicks, an onset or heavy noise
    bias the growth rates, a fit corrects them by instruments, as `Instrumental()` does.

    Attributes:
        fallback: What to use on coarser data.
    """

    corrects_bias: ClassVar[bool] = True

    fallback: Estimator = Regression()

    @property
    def needs_instruments(self) -> bool:
        return self.fallback.needs_instruments

    @property
    def names(self) -> tuple[str, ...]:
        return (*Derivative().names, *self.fallback.names, "Instrumental")

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        smooth = Derivative().estimate(filters, moments, active)
        coarse = self.fallback.estimate(filters, moments, active)
        change = coarse.matrix - xp.diag(active & coarse.discrete)
        change = xp.where(xp.outer(active, active), rescaled(change, moments.scales), 0)
        limit = (DERIVATIVE_ERROR(change) / _STENCIL_ERROR) ** (1 / 16)
        accurate = _is_within(stop_gradient(change), limit)
        return Dynamics(
            xp.where(accurate, smooth.matrix, coarse.matrix),
            ~accurate & coarse.discrete,
            xp.where(accurate, 0, 1 + coarse.method),
        )


def _is_within(matrix: Inexact[Array, "rank rank"], limit: float) -> Bool[Array, ""]:
    """Whether the 2-norm is below the limit, to a few percent and with no factorisation."""
    return xp.trace(xp.linalg.matrix_power(adjoint(matrix) @ matrix / limit**2, 32)).real < 1
