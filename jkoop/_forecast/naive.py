"""The forecasts that need no model, and the time scales that a record shows by itself."""

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._numerics.namespace import using_numpy, xp
from .._subspace.hankel.blocks import lag_sums
from .forecaster import Forecasts, Histories

NO_SKILL = 0.97
"""A held-out error above this share of a naive forecast's is no better, but for chance."""


def autocorrelation(
    values: Inexact[np.ndarray, "time channels"], most: int = 0
) -> Float[np.ndarray, " lags"]:
    """Up to `most` lags or a third of the record, summed over the channels."""
    present = ~np.isnan(values).any(1, keepdims=True)
    centred = np.where(present, values - values[present[:, 0]].mean(0), 0) if present.any() else 0 * present
    with using_numpy():
        lags = (most or len(values) // 3) + 1
        sums, pairs = (np.asarray(lag_sums(xp.asarray(x))).real.sum(1)[:lags] for x in (centred, present))
    covariance = sums / np.maximum(pairs, 1)
    return covariance / (covariance[0] or 1)


def season_of(values: Inexact[np.ndarray, "time channels"]) -> int | None:
    """The shortest lag at which the record's steps repeat about as well as at any. Trends drop out."""
    similarity = autocorrelation(np.diff(values, axis=0))
    peaks = 1 + np.flatnonzero((similarity[1:-1] > similarity[:-2]) & (similarity[1:-1] >= similarity[2:]))
    if not len(peaks) or similarity[peaks].max() < max(0.2, 6 / np.sqrt(len(values))):
        return None
    return int(peaks[(similarity[peaks] > 0.9 * similarity[peaks].max()).argmax()])


def likeliest_season(values: Inexact[np.ndarray, "time channels"], most: int = 60) -> int | None:
    """The one by whose phase the mean step differs most significantly. It shows in as few as three cycles."""
    from scipy.special import betainc

    steps = np.nan_to_num(np.diff(values, axis=0))
    steps = steps - steps.mean(0)
    count, energy, chances = len(steps), (np.abs(steps) ** 2).sum(), {}
    for season in range(2, min(most, 2 * count // 5) + 1) if energy else ():
        sums = np.pad(steps, ((0, -count % season), (0, 0))).reshape(-1, season, steps.shape[1]).sum(0)
        left = 1 - (np.abs(sums) ** 2 / np.bincount(np.arange(count) % season)[:, None]).sum() / energy
        chances[season] = betainc((count - season) / 2, (season - 1) / 2, max(left, 0))
    best = min(chances, key=chances.__getitem__, default=None)
    return best if best and chances[best] < 0.01 else None


def naive_forecasts(
    histories: Histories, mean: Array, season: int | None, steps: int
) -> dict[str, Forecasts]:
    last = xp.repeat(histories[:, -1:], steps, 1)
    forecasts = {"last value": last, "mean": xp.broadcast_to(mean, last.shape)}
    return forecasts | ({"last season": histories[:, np.arange(steps) % season - season]} if season else {})
