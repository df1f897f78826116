import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._bases.filters import Filters
from .._hankel.moments import Moments
from .._linalg import epsilon, rescaled, safe_sqrt
from .._tracing import frozen
from .derivative import Derivative
from .dynamics import Dynamics
from .estimator import Estimator
from .regression import Regression


class AutoEstimator(Estimator):
    """The default: `Derivative()` where it is accurate, and otherwise a one-step estimator.

    The derivative counts as accurate when its one-step map differs from the fallback's by no more than
    truncation, sampling error and round-off explain.

    Attributes:
        fallback: What to use on coarse data.
    """

    fallback: Estimator = Regression()

    @property
    def names(self) -> tuple[str, ...]:
        return (*Derivative().names, *self.fallback.names)

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        smooth = Derivative().estimate(filters, moments, active)
        coarse = self.fallback.estimate(filters, moments, active)
        accurate = _agree(*frozen((smooth, coarse, moments)), active)
        return Dynamics(
            jnp.where(accurate, smooth.matrix, coarse.matrix),
            ~accurate & coarse.discrete,
            jnp.where(accurate, 0, 1 + coarse.method),
        )


def _agree(smooth: Dynamics, coarse: Dynamics, moments: Moments, active: Array) -> Bool[Array, ""]:
    scales, eps = moments.scales, epsilon(moments.gram)
    reference = jnp.where(jnp.outer(active, active), coarse.matrix, 0)
    excess = jnp.linalg.norm(rescaled(smooth.step(scales, active) - reference, scales), axis=1)
    # What the one-step map leaves unexplained in each coordinate, less what round-off alone would.
    unexplained = safe_sqrt(moments.misfit(reference) / scales**2 - 100 * eps)
    statistical = unexplained**2 + unexplained / jnp.sqrt(jnp.maximum(moments.counts[1], 1))
    return jnp.where(active, excess <= statistical + 300 * eps * scales.max() / scales, True).all()
