from jaxtyping import Array, Bool

from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics
from .estimator import Estimator


class Derivative(Estimator):
    """Theorem 1: K_jk = ⟨φ_j, φ_k′⟩, with φ′ by autodiff.

    For the SVD basis it is exact to round-off above about 15 samples a period, good to 1e-7 at 8, and
    5% off at 3. No derivative is accurate on data that coarse.
    """

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Dynamics(filters.slope_matrix(), discrete=False)
