import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from ..._numerics.control import when
from ..._numerics.linalg import rescaled, squared
from ..._numerics.matrix_functions import Eigensystem, eigensystem, expm, logm_by_quadrature
from ..._numerics.namespace import xp
from ..._numerics.tolerances import EPSILON, ILL_CONDITIONED


class Dynamics(eqx.Module):
    """What an estimator returns. Time is counted in samples.

    Attributes:
        matrix: K · dt, or if `discrete`, the map from w to w one sample later.
        discrete: Which of the two it is. It may depend on the data.
        method: The position, in the estimator's `names`, of the method that was used.
    """

    matrix: Inexact[Array, "rank rank"]
    discrete: Bool[Array, ""]
    method: Int[Array, ""]

    def __init__(
        self, matrix: Inexact[Array, "rank rank"], discrete: ArrayLike, method: ArrayLike = 0
    ) -> None:
        self.matrix = matrix
        self.discrete = xp.asarray(discrete, bool)
        self.method = xp.asarray(method, xp.int32)

    def step(
        self, scales: Float[Array, " rank"], active: Bool[Array, " rank"]
    ) -> Inexact[Array, "rank rank"]:
        """The one-sample map. It needs no eigenvectors."""
        exponential = expm(xp.where(self.discrete, 0, self._balanced(scales, active)))
        step = xp.where(self.discrete, self.matrix, rescaled(exponential, 1 / scales))
        return xp.where(xp.outer(active, active), step, 0)

    def diagonalised(
        self, scales: Float[Array, " rank"], active: Bool[Array, " rank"]
    ) -> tuple[Eigensystem, Complex[Array, "rank rank"], Bool[Array, " rank"]]:
        """The eigensystem of K · dt, that matrix itself, and which eigenpairs are not padding."""
        balanced = self._balanced(scales, active)
        padding = xp.where(active, 0, 2 + xp.arange(len(active))).astype(balanced.dtype)
        system = eigensystem(balanced + xp.diag(padding))
        mode_mask = xp.where(active[:, None], squared(system.right), 0).sum(0) > 0.5
        vanishes = xp.abs(system.values) < EPSILON(balanced)
        logs = xp.log(xp.where(vanishes, EPSILON(balanced), system.values))
        rates = xp.where(mode_mask, xp.where(self.discrete, logs, system.values), 0)

        # Nearly parallel eigenvectors, as of a polynomial trend, give an inaccurate logarithm.
        skewed = system.defective | (xp.abs(system.left).max() > 1 / ILL_CONDITIONED(balanced))
        near_one = xp.where(mode_mask, xp.abs(logs), 0).max() < 2.1
        logarithm = when(
            self.discrete & skewed & near_one,
            lambda: logm_by_quadrature(balanced + xp.diag(~active)).astype(rates.dtype),
            system.apply(rates),
        )
        generator = rescaled(xp.where(self.discrete, logarithm, balanced), 1 / scales)
        right, left = scales[:, None] * system.right, system.left / scales
        return Eigensystem(rates, right, left, system.defective), generator, mode_mask

    def _balanced(self, scales: Array, active: Array) -> Inexact[Array, "rank rank"]:
        # The entries of K span as many decades as the singular values do; those of T do not.
        return rescaled(xp.where(xp.outer(active, active), self.matrix, 0), scales)
