import dataclasses

from jaxtyping import Array, Float, Inexact

from .._filters.filters import Filters
from .._hankel.operator import HankelOperator
from .analytic import AnalyticBasis, OnSamples
from .basis import Basis, Projection
from .continuous import Frame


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
        same_window = isinstance(frame.delays, int) and frame.delays == len(self.filters.samples)
        if not same_window or self.filters.dt.dtype != frame.dt.dtype:
            return OnSamples(Stretched(self.filters)).project(windows, frame, rank)
        filters = dataclasses.replace(self.filters.cropped(frame.delays, rank), dt=frame.dt)
        return Projection.onto(filters, windows)

    def size(self, channels: int) -> int:
        _, own, rank = self.filters.samples.shape
        if own != channels:
            raise ValueError(f"The basis has {own} channels and the data {channels}. Use data with {own}.")
        return rank
