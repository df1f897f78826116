from jaxtyping import Array, Bool

from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics
from .estimator import Estimator


class Shift(Estimator):
    """Theorem 2: ⟨φ_j, φ_k(· + dt)⟩, and K as its logarithm.

    Exact on a finite spectrum at any sampling rate. Like `Derivative`, it depends on the filters alone.
    """

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Dynamics(filters.shift_matrix(1), discrete=True)
