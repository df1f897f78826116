"""A record that repeats itself, whose sharp edges would pass for kicks, or for noise that comes and goes."""

import numpy as np
from jaxtyping import Float

from ..._data.samples import Values, periodogram
from ..._forecast.naive import autocorrelation
from ..._numerics.runs import edges_of
from ..._subspace.hankel.blocks import fast_length
from .line_search import lines_in_white_noise
from .lines import Lines, with_conjugates

_MOST_MISMATCH = 0.1
"""The mean square change over some periods, as a share of that between unrelated samples."""
_FEWEST_PERIODS = 3
_MOST_HARMONICS = 256


def period_of(parts: list[Values]) -> tuple[float, float] | None:
    """The shortest lag, in samples, at which the longest trajectory repeats, and the share that does not."""
    values = max(parts, key=len)
    mismatch = 1 - autocorrelation(values, 2 * len(values) // 3)
    mismatch[: int((mismatch > 1).argmax()) or len(mismatch)] = 1
    dips = edges_of(mismatch < 3 * _MOST_MISMATCH).reshape(-1, 2)
    lags = np.array([first + mismatch[first:end].argmin() for first, end in dips if end < len(mismatch)])
    if len(lags) < 2 or lags[0] * _FEWEST_PERIODS > len(values) or np.median(mismatch[lags]) > _MOST_MISMATCH:
        return None
    period = lags[-1] / len(lags)
    regular = np.abs(lags - period * np.arange(1, len(lags) + 1)).max() < 1 + 0.01 * period
    lasts = lags[-1] + 1.5 * period > len(mismatch)
    if not (regular and lasts):
        return None
    changes = [np.nanmean(np.abs(values[lag:] - values[:-lag]) ** 2) for lag in lags[:8]]
    return float(period), min(changes) / (2 * np.nanvar(values, 0).mean())


def harmonics(parts: list[Values], period: float, floor: Float[np.ndarray, " channels"]) -> Lines:
    """The strongest multiples of its frequency, with all that they leave taken as white noise."""
    length, real = max(map(len, parts)), not np.iscomplexobj(parts[0])
    multiples = np.arange(1 if real else -int(period / 2), (period + 1) // 2)
    speeds, size = 2 * np.pi * multiples[multiples != 0] / period, fast_length(4 * length)
    power = np.sum([periodogram(part, size).sum(1) for part in parts], 0)
    heights = power[np.round(speeds * size / (2 * np.pi)).astype(int)]
    # Of equal heights, the lower harmonics come first.
    order = np.argsort(-heights / np.abs(speeds) ** 0.1)[:_MOST_HARMONICS]
    rates = with_conjugates(np.append(0, 1j * speeds[order]), real)
    return lines_in_white_noise(parts, rates, floor)
