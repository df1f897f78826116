import dataclasses
from typing import Any

from jaxtyping import Array, Bool, Float, Inexact

from ..estimators.automatic import AutoEstimator
from ..estimators.estimator import Estimator
from ..estimators.formulas import Derivative, Shift
from ..filters.filters import Filters
from ..filters.sampled import SampledFilters
from ..hankel.moments import Moments
from ..hankel.operator import HankelOperator
from .analytic import AnalyticBasis, OnSamples
from .basis import Basis, Frame, Projection


class Stretched(AnalyticBasis):
    """Filters from one window, stretched over another."""

    filters: Filters

    def functions(
        self, s: Float[Array, ""], tau: Float[Array, ""], count: int
    ) -> Inexact[Array, "count channels"]:
        return self.filters.at((s / tau * self.filters.half_width).astype(self.filters.dt.dtype))


class Borrowed(Basis):
    """Another model's filters."""

    filters: Filters

    def project(self, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
        if not self._fits(frame.delays, frame.dt.dtype):
            return OnSamples(Stretched(self.filters)).project(windows, frame, rank)
        filters = dataclasses.replace(self.filters.cropped(frame.delays, rank), dt=frame.dt)
        return Projection.onto(filters, windows)

    def for_window(self, delays: int, dtype: Any) -> Basis:
        return self if self._fits(delays, dtype) else OnSamples(Stretched(self.filters))

    def _fits(self, delays: Any, dtype: Any) -> bool:
        return (
            isinstance(delays, int) and delays == len(self.filters.samples) and self.filters.dt.dtype == dtype
        )

    def complete(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Filters:
        return filters

    def default_estimator(self) -> Estimator:
        """The filters keep their own dynamics. Only sampled ones can be too coarse to differentiate."""
        return AutoEstimator(Shift()) if isinstance(self.filters, SampledFilters) else Derivative()

    def size(self, channels: int) -> int:
        _, own, rank = self.filters.samples.shape
        if own != channels:
            raise ValueError(f"The basis has {own} channels and the data {channels}. Use data with {own}.")
        return rank
