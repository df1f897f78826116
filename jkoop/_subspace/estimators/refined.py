from jaxtyping import Array, Bool

from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics
from .estimator import Estimator
from .shift import Shift


class Refined(Estimator):
    """Marks a model from `refine`. Its filters are exponentials, whose shift is their dynamics."""

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Shift().estimate(filters, moments, active)
