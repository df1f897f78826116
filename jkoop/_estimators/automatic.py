import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._filters.filters import Filters
from .._hankel.moments import Moments
from .._numerics.dispatch import stop_gradient
from .._numerics.linalg import adjoint, epsilon, rescaled
from .derivative import Derivative
from .dynamics import Dynamics
from .estimator import Estimator
from .regression import Regression

# The 17-point derivative of a tone that turns by x in a sample is off by this times x¹⁶, relatively.
_STENCIL_ERROR = 4.6e-6


class AutoEstimator(Estimator):
    """The default: `Derivative()` where it is accurate, and otherwise a one-step estimator.

    The derivative is used if nothing that the coordinates hold turns faster than once in about 18
    samples, or 7 in float32. Its error is then near round-off.

    Attributes:
        fallback: What to use on coarser data.
    """

    fallback: Estimator = Regression()

    @property
    def names(self) -> tuple[str, ...]:
        return (*Derivative().names, *self.fallback.names)

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        smooth = Derivative().estimate(filters, moments, active)
        coarse = self.fallback.estimate(filters, moments, active)
        change = coarse.matrix - jnp.diag(active & coarse.discrete)
        change = jnp.where(jnp.outer(active, active), rescaled(change, moments.scales), 0)
        accurate = _is_within(stop_gradient(change), (epsilon(change) ** 0.8 / _STENCIL_ERROR) ** (1 / 16))
        return Dynamics(
            jnp.where(accurate, smooth.matrix, coarse.matrix),
            ~accurate & coarse.discrete,
            jnp.where(accurate, 0, 1 + coarse.method),
        )


def _is_within(matrix: Inexact[Array, "rank rank"], limit: float) -> Bool[Array, ""]:
    """Whether the 2-norm is below the limit, to a few percent and with no factorisation."""
    return jnp.trace(jnp.linalg.matrix_power(adjoint(matrix) @ matrix / limit**2, 32)).real < 1
