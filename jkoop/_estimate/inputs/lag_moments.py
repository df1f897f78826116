"""What a long window of outputs and inputs shows: noise, feedback, and plants that feedback does not bias."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact
from scipy.special import chdtri

from ..._forecast.autoregression import Autoregression
from ..._forecast.system import StateSpace
from ..._numerics.control import accumulate
from ..._numerics.factorisations import leading_eigh, left_svd, whitener
from ..._numerics.linalg import adjoint, diagonal_scales, gram_factor, pseudo_inverse, regress, squared
from ..._numerics.namespace import xp
from ..._numerics.tolerances import CLEAN, GRAM_RIDGE
from .stretches import Stretches, lagged

_FEEDBACK_LAGS, _FALSE_ALARMS = 10, 1e-4
_LEAST_FEEDBACK = 0.003
"""Of what is new in the inputs. In a long record, a periodic input seems to follow the outputs a little."""
_TERMS = 80
"""Block rows of the impulse response's Hankel matrix."""


class LagMoments(NamedTuple):
    gram: Inexact[Array, "rows rows"]
    """Of centred windows, oldest first. Each sample has its inputs, and then its outputs."""
    windows: Float[Array, ""]
    inputs: int
    channels: int

    @staticmethod
    def of(stretches: Stretches, lags: int) -> "LagMoments":
        def on_group(rows: Stretches) -> tuple[Array, Array]:
            windows = lagged(xp.concatenate([rows.inputs, rows.outputs], 2), range(lags, -1, -1))
            windows = (windows * rows.scored(lags)[..., None, None]).reshape(rows.present.size, -1)
            return windows.T @ windows.conj(), windows.sum(0)

        products, sums = accumulate(on_group, stretches)
        count = xp.maximum(stretches.scored(lags).sum(dtype=sums.real.dtype), 1)
        gram = products - xp.outer(sums, sums.conj()) / count
        scales = diagonal_scales(gram)
        gram = gram + xp.diag(GRAM_RIDGE(gram) * scales**2)
        return LagMoments(gram, count, stretches.inputs.shape[-1], stretches.outputs.shape[-1])

    @property
    def width(self) -> int:
        return self.inputs + self.channels

    def _innovations(self, order: np.ndarray) -> Inexact[Array, "size size"]:
        """Each value's share of what was new in each earlier one: the correlations' Cholesky factor."""
        scales = diagonal_scales(self.gram)
        gram = (self.gram / xp.outer(scales, scales))[np.ix_(order, order)]
        return gram @ adjoint(whitener(gram))

    def is_clean(self) -> Bool[Array, ""]:
        """Whether the past and the inputs determine every output, so that there is no noise to model."""
        own = xp.diagonal(self._innovations(np.arange(len(self.gram))))[-self.channels :]
        return squared(own).max() < CLEAN(own)

    def has_feedback(self) -> Bool[Array, ""]:
        """Granger's test: whether the latest outputs predict the inputs better than their own past does."""
        places = np.arange(len(self.gram)).reshape(-1, self.width)
        own, outputs = places[:-1, : self.inputs].ravel(), places[-2::-1, self.inputs :][:_FEEDBACK_LAGS]
        order = np.concatenate([own, outputs.ravel(), places[-1, : self.inputs]])
        shares = squared(self._innovations(order)[-self.inputs :, len(own) :])
        explained = xp.cumsum(shares[:, : outputs.size], 1)[:, self.channels - 1 :: self.channels]
        gains = -(self.windows - len(order)) * xp.log1p(-explained / shares.sum(1)[:, None]).sum(0)
        terms = self.inputs * self.channels * np.arange(1, len(outputs) + 1)
        significant = gains > xp.asarray(chdtri(terms, _FALSE_ALARMS), gains.dtype)
        return (significant & (gains > _LEAST_FEEDBACK * self.windows)).any()

    def plants(self, rank: int, direct: Bool[Array, ""]) -> tuple[StateSpace, StateSpace]:
        """Two realisations of the long autoregression. With no `direct` term D is zero."""
        # A factor's columns have the same products as the windows do.
        examples = xp.roll(gram_factor(self.gram).T.reshape(len(self.gram), -1, self.width), -self.inputs, 2)
        present_inputs = (xp.arange(examples.shape[1]) == examples.shape[1] - 1)[:, None] & (
            xp.arange(self.width) >= self.channels
        )
        examples = xp.where(present_inputs & ~direct, 0, examples)
        regression = Autoregression.of(examples, xp.zeros(len(examples), bool), self.inputs)
        return _plant_of_response(regression, rank), self._plant_of_predictions(regression, rank, direct)

    def _plant_of_predictions(
        self, regression: Autoregression, rank: int, direct: Bool[Array, ""]
    ) -> StateSpace:
        """With the state that carries most of what the past predicts: Chiuso's predictor-based method.

        It passes over what the loop suppresses, where the impulse response is mostly error.
        """
        past, gram = len(self.gram) - self.width, self.gram
        weights = xp.roll(regression.of_window, self.inputs, 1).reshape(past, -1).T
        unit = xp.eye(len(gram), dtype=gram.dtype)
        shifts = range(0, past, self.width)
        ahead = xp.vstack([xp.pad(weights[:, : past - n], ((0, 0), (n, 0))) for n in shifts])
        leading = leading_eigh(ahead @ gram[:past, :past] @ adjoint(ahead), min(rank, len(ahead)))[1]
        state = xp.pad(adjoint(leading) @ ahead, ((0, rank - leading.shape[1]), (0, 0)))
        now, later = state @ unit[:past], state @ unit[self.width :]
        inputs, outputs = unit[past : -self.channels], unit[-self.channels :]

        def explained(targets: Array, *causes: Array) -> list[Array]:
            stacked, ends = xp.vstack(causes), np.cumsum([len(one) for one in causes[:-1]]).tolist()
            products = gram @ adjoint(stacked)
            return xp.split(regress(targets @ products, stacked @ products), ends, 1)

        C, D = explained(outputs, now, inputs * direct)
        A, B, _ = explained(later, now, inputs, outputs - C @ now - D @ inputs)
        return StateSpace(A, B, C, D)


def _plant_of_response(regression: Autoregression, rank: int) -> StateSpace:
    """The realisation of its impulse response, after Ho and Kalman. The noise's poles cancel in that."""
    (lags, width, channels), inputs, dtype = (
        regression.of_window.shape,
        regression.inputs,
        regression.weights.dtype,
    )
    terms = max(_TERMS, 2 * rank)
    pulses = xp.pad(xp.eye(inputs, dtype=dtype)[:, None], ((0, 0), (0, 2 * terms - 1), (0, 0)))
    impulse = xp.moveaxis(
        regression.forecast(xp.zeros((inputs, lags, width), dtype), 2 * terms, pulses), 0, 2
    )
    hankel = impulse[1 + np.arange(terms)[:, None] + np.arange(terms)].swapaxes(1, 2)
    hankel = hankel.reshape(terms * channels, -1)
    observed = left_svd(hankel)[0][:, :rank]
    step = pseudo_inverse(observed[:-channels]) @ observed[channels:]
    return StateSpace(step, adjoint(observed) @ hankel[:, :inputs], observed[:channels], impulse[0])
