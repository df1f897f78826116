"""Another estimator's dynamics, with a constraint on growth imposed."""

from jaxtyping import Array, Bool

from ..._numerics.control import as_complex
from ..._numerics.factorisations import whitener
from ..._numerics.linalg import adjoint, as_dtype
from ..._numerics.namespace import xp
from ..._numerics.tolerances import EPSILON
from ..filters.filters import Filters
from ..hankel.moments import Moments
from .automatic import AutoEstimator
from .dynamics import Dynamics
from .estimator import Estimator


class Antisymmetric(Estimator):
    """Theorem 5 imposed: another estimator's T with its symmetric part removed.

    The spectrum is then imaginary, and forecasts neither grow nor decay. Do not use it on a record
    that does either.

    Attributes:
        inner: The estimator to constrain.
    """

    inner: Estimator = AutoEstimator()

    @property
    def needs_instruments(self) -> bool:
        return self.inner.needs_instruments

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"Antisymmetric({name})" for name in self.inner.names)

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        dynamics, scales = self.inner.estimate(filters, moments, active), moments.scales
        generator = as_dtype(dynamics.diagonalised(scales, active)[1], dynamics.matrix.dtype)
        # The coordinates are whitened, which for the SVD basis is just division by σ.
        ridge = xp.where(active, 10 * len(scales) * EPSILON(scales), 1).astype(scales.dtype)
        balanced = moments.gram / xp.outer(scales, scales) + xp.diag(ridge)
        whitening = whitener(balanced)
        root, inverse = scales[:, None] * (balanced @ adjoint(whitening)), whitening / scales
        normalised = inverse @ generator @ root
        return Dynamics(root @ (normalised - adjoint(normalised)) / 2 @ inverse, False, dynamics.method)


class NonGrowing(Estimator):
    """Another estimator with each positive growth rate set to zero. Frequencies, decay and modes stay.

    Attributes:
        inner: The estimator to constrain.
    """

    inner: Estimator = AutoEstimator()

    @property
    def needs_instruments(self) -> bool:
        return self.inner.needs_instruments

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"NonGrowing({name})" for name in self.inner.names)

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        dynamics = self.inner.estimate(filters, moments, active)
        system = dynamics.diagonalised(moments.scales, active)[0]
        rates = system.values
        clipped = as_complex(xp.minimum(rates.real, 0), rates.imag)
        change = xp.where(dynamics.discrete, xp.exp(clipped) - xp.exp(rates), clipped - rates)
        matrix = dynamics.matrix + as_dtype(system.apply(change), dynamics.matrix.dtype)
        return Dynamics(matrix, dynamics.discrete, dynamics.method)
