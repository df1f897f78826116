"""Samples that the sensor got wrong, told from the true ones by an autoregression with the inputs."""

import numpy as np
from jaxtyping import Bool, Inexact

from ..._data.samples import Values, whole_windows
from ..._forecast.autoregression import Autoregression
from ..._numerics.namespace import xp
from .stretches import lagged

_LAGS, _EXAMPLES_A_WEIGHT = 10, 5
"""Enough lags for a few modes and the noise, and enough examples that no outlier is fitted."""
_SPREADS = 6
"""Noise passes so many of its spreads once in 500 million samples."""
_EXPLAINED = 0.7
"""A wrong sample explains this share of the errors after it. A kick or a nonlinearity does not."""
_MOST_SHARE, _ROUNDS = 0.05, 4
"""More than that share are no outliers. Each round uncovers those that larger ones hid."""
_LEAST = 1e-4
"""Of the output's spread. On a clean record the errors are round-off, and have no outliers."""


def outliers_of(values: Values, inputs: int) -> Bool[np.ndarray, "time channels"]:
    """Each round refits without those found, since large ones spoil the regression and hide the small."""
    found = np.zeros((len(values), values.shape[1] - inputs), bool)
    centred = values - np.nanmean(values, 0)
    for channel in range(found.shape[1]):
        both = np.column_stack([centred[:, channel], centred[:, -inputs:]])
        for _ in range(_ROUNDS):
            new = _tallest(both)
            if not new.any():
                break
            both[new, 0], found[new, channel] = np.nan, True
    return found & (found.mean(0) < _MOST_SHARE)


def _tallest(both: Inexact[np.ndarray, "time output_and_inputs"]) -> Bool[np.ndarray, " time"]:
    """A wrong sample leaves the regression's own taps in its errors, so a matched filter finds it."""
    used = np.append(np.zeros(_LAGS, bool), whole_windows(both, _LAGS + 1))[: len(both)]
    examples = lagged(np.nan_to_num(both), range(_LAGS, -1, -1))[used]
    if len(examples) < _EXAMPLES_A_WEIGHT * (_LAGS + 1) * both.shape[1]:
        return np.zeros(len(both), bool)
    regression = Autoregression.of(examples, xp.ones(len(examples)), both.shape[1] - 1)
    targets, errors = examples[:, -1, 0], np.zeros(len(both) + _LAGS, both.dtype)
    errors[: len(both)][used] = targets - regression.advance(examples[:, :-1], examples[:, -1, 1:])[1][:, 0]
    taps = np.append(1, -regression.of_window[::-1, 0, 0])

    def ahead(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.correlate(series, weights, "valid")

    reach = ahead(np.pad(used, (0, _LAGS)) * 1.0, np.abs(taps) ** 2)
    gains = np.abs(ahead(errors, taps)) ** 2 / np.maximum(reach, 1e-9) * (reach > 1e-2)
    # The median of a normal variable's square is 0.455 of its variance.
    variance = max(np.median(np.abs(errors[: len(both)][used]) ** 2) / 0.455, _LEAST**2 * targets.var())
    beyond_noise = ahead(np.abs(errors) ** 2, np.ones(_LAGS + 1)) - _LAGS * variance
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(gains, _LAGS), 2 * _LAGS + 1).max(1)
    return (gains == nearby) & (gains > _SPREADS**2 * variance) & (gains > _EXPLAINED * beyond_noise)
