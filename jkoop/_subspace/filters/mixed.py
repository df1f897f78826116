import dataclasses
from typing import Any

from jaxtyping import Array, Float, Inexact

from ..._numerics.dispatch import dispatched
from ..._numerics.linalg import adjoint
from .filters import Filters


class MixedFilters(Filters):
    """Part of other filters' span: φ · `synthesis`, whose coordinates are `analysis` · w.

    The analysis is oblique, so that the modes left out do not leak into those kept.
    """

    whole: Filters
    synthesis: Inexact[Array, "whole rank"]
    analysis: Inexact[Array, "rank whole"]
    dt: Float[Array, ""]

    @property
    def half_width(self) -> Array:
        return self.whole.half_width

    @property
    def measure(self) -> Array:
        return self.whole.measure

    @property
    @dispatched(cheap=True)
    def samples(self) -> Array:
        return self.whole.samples @ self.synthesis[..., None, :, :]

    @property
    @dispatched(cheap=True)
    def weights(self) -> Array:
        return self.whole.weights @ adjoint(self.analysis)[..., None, :, :]

    @dispatched(cheap=True)
    def dual(self) -> "MixedFilters":
        return MixedFilters(self.whole.dual(), adjoint(self.analysis), adjoint(self.synthesis), self.dt)

    def at(self, offset: Float[Array, ""]) -> Inexact[Array, "rank channels"]:
        return self.synthesis.T @ self.whole.at(offset)

    def slope_matrix(self) -> Inexact[Array, "rank rank"]:
        return self.analysis @ self.whole.slope_matrix() @ self.synthesis

    def shift_matrix(self, steps: Any) -> Inexact[Array, "rank rank"]:
        return self.analysis @ self.whole.shift_matrix(steps) @ self.synthesis

    def cropped(self, delays: int, rank: int) -> "MixedFilters":
        return dataclasses.replace(self, synthesis=self.synthesis[:, :rank], analysis=self.analysis[:rank])
