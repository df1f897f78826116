"""Exponential smoothing with half of the record's slope, which is the Theta method (Hyndman and Billah)."""

import dataclasses
import math
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.linalg import safe_divide, zero_filled
from .._numerics.namespace import xp
from .forecaster import Analysis, Forecaster, Histories, Inputs, Samples

_GAINS = (1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03)
_TIME_CONSTANTS = 10
"""An older sample has under a 20,000th of the weight."""


class Smoothing(Forecaster):
    uses_coordinates: ClassVar[bool] = False

    gain: float = eqx.field(static=True)
    """The weight of the newest sample."""
    drift: Inexact[Array, " channels"] | None = None

    @staticmethod
    def suited_to(values: Inexact[np.ndarray, "time channels"]) -> "Smoothing":
        """With the gain whose errors one step ahead are least."""
        from scipy.signal import lfilter

        steps = np.nan_to_num(np.diff(values, axis=0))
        return Smoothing(min(_GAINS, key=lambda gain: np.linalg.norm(lfilter([1], [1, gain - 1], steps, 0))))

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> Self:
        values = values[-longest:]
        present, times = ~xp.isnan(values), xp.arange(len(values), dtype=values.real.dtype)[:, None]
        times = present * (times - safe_divide((times * present).sum(0), present.sum(0, dtype=times.dtype)))
        slope = safe_divide((times * zero_filled(values)).sum(0), (times**2).sum(0))
        return dataclasses.replace(self, drift=slope / 2)

    @property
    def memory(self) -> int:
        return math.ceil(_TIME_CONSTANTS / self.gain)

    @property
    def least_history(self) -> int:
        return 1

    def start(self, histories: Histories) -> Samples:
        assert self.drift is not None
        recent = histories[:, -self.memory :]
        ages = np.arange(recent.shape[1], dtype=recent.real.dtype)[::-1]
        weights = (1 - self.gain) ** ages
        return (weights / weights.sum()) @ (recent + ages[:, None] * self.drift)

    def advance(self, state: Samples, inputs: Inputs) -> tuple[Samples, Samples]:
        assert self.drift is not None
        return (state + self.drift,) * 2

    def describe(self) -> str:
        return "exponential smoothing"
