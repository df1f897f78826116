"""The estimators that are one formula in the filters or the moments."""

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


class Shift(Estimator):
    """Theorem 2: ⟨φ_j, φ_k(· + dt)⟩, and K as its logarithm.

    Exact on a finite spectrum at any sampling rate. Like `Derivative`, it depends on the filters alone.
    """

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Dynamics(filters.shift_matrix(1), discrete=True)


class Regression(Estimator):
    """DMD on the coordinates: the least-squares map from each to the next, and K as its logarithm.

    Exact on a finite spectrum at any sampling rate. It is the one that learns from the signal when the
    basis is analytic or borrowed.
    """

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Dynamics(moments.regression(), discrete=True)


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


class PredictionError(Instrumental):
    """The default with inputs. Instruments give a start, from which the one-step error is minimised."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("Instrumental", "PredictionError")


class Refined(Estimator):
    """Marks a model from `refine`. Its filters are exponentials, whose shift is their dynamics."""

    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        return Shift().estimate(filters, moments, active)
