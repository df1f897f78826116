"""A long regression of the outputs on their own past and the inputs'. Feedback does not bias it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.control import accumulate, scan
from .._numerics.factorisations import left_svd, whitener
from .._numerics.linalg import adjoint, diagonal_scales, pseudo_inverse, regress, squared
from .._numerics.namespace import xp
from .._numerics.tolerances import CLEAN, GRAM_RIDGE
from .predictor import Plant
from .stretches import Stretches, lagged

LAGS = 20
_TERMS = 40
"""Block rows of the impulse response's Hankel matrix."""


class Autoregression(NamedTuple):
    gram: Inexact[Array, "rows rows"]
    """Of centred windows, oldest first. Each sample has its inputs, and then its outputs."""
    count: Float[Array, ""]
    inputs: int
    channels: int

    @staticmethod
    def of(stretches: Stretches, lags: int) -> "Autoregression":
        def on_group(rows: Stretches) -> tuple[Array, Array]:
            windows = lagged(xp.concatenate([rows.inputs, rows.outputs], 2), range(lags, -1, -1))
            windows = (windows * rows.scored(lags)[..., None, None]).reshape(rows.present.size, -1)
            return windows.T @ windows.conj(), windows.sum(0)

        products, sums = accumulate(on_group, stretches)
        count = xp.maximum(stretches.scored(lags).sum(dtype=sums.real.dtype), 1)
        gram = products - xp.outer(sums, sums.conj()) / count
        scales = diagonal_scales(gram)
        gram = gram + xp.diag(GRAM_RIDGE(gram) * scales**2)
        return Autoregression(gram, count, stretches.inputs.shape[-1], stretches.outputs.shape[-1])

    @property
    def width(self) -> int:
        return self.inputs + self.channels

    def _innovations(self) -> Inexact[Array, "lags width lags width"]:
        """Each value's share of what was new in each earlier one: the correlations' Cholesky factor."""
        scales, lags = diagonal_scales(self.gram), len(self.gram) // self.width
        gram = self.gram / xp.outer(scales, scales)
        return (gram @ adjoint(whitener(gram))).reshape(lags, self.width, lags, self.width)

    def is_clean(self) -> Bool[Array, ""]:
        """Whether the past and the inputs determine every output, so that there is no noise to model."""
        own = xp.diagonal(self._innovations()[-1, :, -1])[self.inputs :]
        return squared(own).max() < CLEAN(own)

    def has_feedback(self) -> Bool[Array, ""]:
        """Whether the outputs' noise predicts the inputs, by the BIC over its latest few lags."""
        factor = self._innovations()[-1, : self.inputs]
        recent = factor[:, -2 : -2 - (factor.shape[1] - 1) // 2 : -1, self.inputs :]
        own = squared(factor[:, -1, : self.inputs]).sum(1)[:, None]
        gains = self.count * xp.log1p(xp.cumsum(squared(recent).sum(2), 1) / own).sum(0)
        # One more term than there is, so that chance seldom passes.
        terms = self.inputs * self.channels * xp.arange(1, len(gains) + 1, dtype=gains.dtype) + 1
        return (gains > terms * xp.log(self.count)).any()

    def plant(self, rank: int, direct: Bool[Array, ""]) -> Plant:
        """The realisation of its impulse response, after Ho and Kalman. The noise's poles cancel in that."""
        channels, inputs, known = self.channels, self.inputs, len(self.gram) - self.channels
        used = (xp.arange(known) < known - inputs) | direct
        weights = regress(self.gram[known:, :known] * used, self.gram[:known, :known] * xp.outer(used, used))

        def step(past: Array, pulse: Array) -> tuple[Array, Array]:
            sample = weights @ xp.vstack([past, pulse])
            return xp.vstack([past[self.width :], pulse, sample]), sample

        terms = max(_TERMS, 2 * rank)
        pulses = xp.pad(xp.eye(inputs, dtype=weights.dtype)[None], ((0, 2 * terms - 1), (0, 0), (0, 0)))
        impulse = scan(step, xp.zeros((known - inputs, inputs), weights.dtype), pulses)[1]
        hankel = impulse[1 + np.arange(terms)[:, None] + np.arange(terms)].swapaxes(1, 2)
        hankel = hankel.reshape(terms * channels, -1)
        observed = left_svd(hankel)[0][:, :rank]
        step_map = pseudo_inverse(observed[:-channels]) @ observed[channels:]
        return Plant(step_map, adjoint(observed) @ hankel[:, :inputs], observed[:channels], impulse[0])
