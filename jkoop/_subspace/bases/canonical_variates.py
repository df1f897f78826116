import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Bool, Float, Inexact

from ..._numerics.control import stop_gradient
from ..._numerics.derivative import Solved
from ..._numerics.factorisations import leading_eigh, whitener
from ..._numerics.linalg import adjoint, gram_schmidt, squared
from ..._numerics.namespace import xp
from ..._numerics.tolerances import GRAM_CONVERGED
from ..._reporting.limits import require_memory
from ..estimators.estimator import Estimator
from ..estimators.formulas import Instrumental
from ..filters.filters import Filters
from ..filters.sampled import SampledFilters
from ..hankel.explicit import Explicit
from ..hankel.moments import Moments
from ..hankel.operator import HankelOperator
from ..hankel.past_future import PastFuture
from ..solvers.iteration import SubspaceEstimate
from ..solvers.solver import OVERSAMPLING
from ..solvers.subspace import Subspace, singular_subspace
from .basis import Basis, Frame, Projection, end_positive


class CanonicalVariates(Basis):
    """Predictive filters: the shapes of a window that the window before it predicts best.

    This is canonical variate analysis, a form of stochastic subspace identification. With its default
    estimator, `Instrumental()`, it gives unbiased damping under random forcing, kicks and onsets. It ranks
    shapes by predictability and not by size, so a weak mode is not lost to a strong one or to its units.
    Without a rank, it keeps the canonical correlations that stand above those of noise.

    It costs one pass of lag products and O((delays · channels)³), so keep that product under a few
    thousand, and under a tenth of the record. On steady tones `HankelSVD` allows a longer window.
    """

    from_record: ClassVar[bool] = True
    needs_instruments: ClassVar[bool] = True

    def project(self, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
        return self._solved(windows, frame, rank, None).value

    def _solved(
        self, windows: HankelOperator, frame: Frame, rank: int, solution: Subspace | None
    ) -> Solved[Projection]:
        """`project`, with the subspace that it found, or from one that is known."""
        size = 24 * windows.rows**2 * windows.dtype.itemsize
        require_memory(size, f"CanonicalVariates() with {windows.rows:,} rows", "Use fewer delays.")
        variates = canonical_variates(PastFuture.of(windows), rank, solution)
        samples = end_positive(variates.filters, frame)[0]
        projection = Projection.of_columns(samples.reshape(-1, rank), windows, frame)
        lagged = adjoint(samples.reshape(-1, rank)) @ variates.responses
        moments = dataclasses.replace(projection.moments, lagged=lagged)
        return Solved(
            projection._replace(moments=moments, above_tolerance=variates.above_tolerance), variates.subspace
        )

    def complete(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Filters:
        assert isinstance(filters, SampledFilters)
        return filters.continued(
            moments.instrumented_regression(backward=True), moments.instrumented_regression()
        )

    def default_estimator(self) -> Estimator:
        return Instrumental()


class Variates(NamedTuple):
    correlations: Float[Array, " block"]
    filters: Inexact[Array, "rows rank"]
    responses: Inexact[Array, "2 rows rank"]
    """Σ window · z* for the past variates z, and the same a sample later."""
    above_tolerance: Bool[Array, " rank"]
    subspace: Subspace


def canonical_variates(products: PastFuture, rank: int, solution: Subspace | None = None) -> Variates:
    rows = len(products.past)
    # Clean data has a singular Gram matrix. So has the padding in a sweep.
    energy = stop_gradient(xp.trace(products.past + products.future).real)
    ridge = xp.where(energy > 0, GRAM_CONVERGED(energy) / 10 * energy, 1)
    past, future = (whitener(gram + ridge * xp.eye(rows, dtype=gram.dtype)) for gram in products[:2])
    whitened = future @ products.cross[0] @ adjoint(past)
    constant = stop_gradient(whitened)
    estimate = SubspaceEstimate.exact(
        leading_eigh(constant @ adjoint(constant), min(rows, rank + OVERSAMPLING))[1]
    )
    subspace = singular_subspace(Explicit(whitened), estimate, rank=rank, solution=solution)
    responses = products.cross @ (adjoint(past) @ (adjoint(whitened) @ subspace.vectors))
    above = xp.cumsum(squared(stop_gradient(responses[0])).sum(0) <= ridge / 100) == 0
    filters, _ = gram_schmidt(xp.where(above, responses[0], 0))
    return Variates(subspace.singular_values, responses[0] @ filters, responses, above, subspace)


def noise_correlation(rows: int, windows: Any) -> Any:
    """A canonical correlation that noise seldom reaches.

    Independent windows would stay under 2√(rows / windows). Overlapping ones give a random Hankel matrix,
    whose norm has a further √log(rows).
    """
    return (1 - math.e ** (-(math.log(rows) + 5) * rows / windows)) ** 0.5
