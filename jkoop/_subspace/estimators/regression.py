from jaxtyping import Array, Bool

from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics
from .estimator import Estimator


class Regression(Estimator):
    """DMD on the coordinates: the least-squares map from each to the next, and K as its logarithm.

    Exact on a finite spectrum at any sampling rate. It is the one that learns from the signal when the
    basis is analytic or borrowed.
    """

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Dynamics(moments.regression(), discrete=True)
