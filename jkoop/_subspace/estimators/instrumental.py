from jaxtyping import Array, Bool

from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics
from .estimator import Estimator


class Instrumental(Estimator):
    """The one-step map from what the past predicts of the future: unbiased on driven records.

    It solves E[w(t + dt) z*] = A · E[w(t) z*], where the instruments z come from the window before, which
    shares no sample with w(t). Random forcing, kicks, an onset and white sensor noise are all uncorrelated
    with z, so the growth rates are the system's. The other estimators take them towards zero.

    It costs one more pass, and needs unbroken stretches of two windows. Keep the window within a few decay
    times, since z must remember the state, and give no spare rank: those modes are arbitrary.
    """

    @property
    def needs_instruments(self) -> bool:
        return True

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Dynamics(moments.instrumented_regression(), discrete=True)
