from jaxtyping import Array, Bool

from ..._numerics.control import as_complex
from ..._numerics.linalg import as_dtype
from ..._numerics.namespace import xp
from ..filters.filters import Filters
from ..hankel.moments import Moments
from .automatic import AutoEstimator
from .dynamics import Dynamics
from .estimator import Estimator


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
