"""The window for modes that are already known."""

import numpy as np

from .._numerics.tolerances import HALF_THE_DIGITS
from .._search.exponentials import Rates
from .._search.screening import block_means
from .screen import Screened

_ORIGINS = 48
_MOST_ROWS = 4096


def best_window(
    screened: Screened, rates: Rates, shapes: np.ndarray, decimation: int, real: bool
) -> tuple[int, float]:
    """The window from which these modes forecast the record best, and its mean log error over the leads."""
    values = block_means(max(screened.parts, key=len) + screened.means, decimation)
    present = np.flatnonzero(~np.isnan(values).any(1))
    values = values[present[0] : present[-1] + 1]
    directions = np.linalg.svd(
        np.vstack([shapes, shapes.conj()]).real + np.vstack([shapes, shapes.conj()]).imag if real else shapes,
        False,
    )[2]
    values, shapes = values @ directions.conj().T, shapes @ directions.conj().T
    longest = max(2, min(len(values) * 2 // 5, max(_MOST_ROWS // values.shape[1], 32)))
    longest = max(2, min(longest, (screened.longest_window or longest * decimation) // decimation))
    leads = np.unique(np.geomspace(1, max(len(values) // 12, 1), 8).astype(int))
    ends = np.unique(np.linspace(longest, len(values) - leads[-1], _ORIGINS).astype(int))
    rates, shapes = (
        rates * decimation,
        shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300),
    )
    filled = np.stack(
        [np.interp(np.arange(len(values)), at := np.flatnonzero(~np.isnan(c)), c[at]) for c in values.T], 1
    )

    def error(delays: int) -> float:
        times = np.append(np.arange(delays), delays - 1 + leads)[:, None, None]
        waves = shapes.T * np.exp(rates * times - np.maximum(rates.real, 0) * delays)
        windows = filled[ends[:, None] - delays + np.arange(delays)].reshape(len(ends), -1)
        weights, _, rank, _ = np.linalg.lstsq(waves[:delays].reshape(-1, len(rates)), windows.T, rcond=1e-7)
        misses = (waves[delays:] @ weights).transpose(2, 0, 1) - filled[ends[:, None] - 1 + leads]
        floor = HALF_THE_DIGITS(screened.record) * np.std(filled)
        return np.log((np.abs(misses) ** 2).mean((0, 2)) + floor**2).mean() + 100 * (len(rates) - rank)

    shortest = min(longest, max(2, -(-len(rates) // values.shape[1]) + 1))
    windows = np.unique(np.geomspace(shortest, longest, 10).round().astype(int))
    errors = np.array([error(delays) for delays in windows])
    # Of near equals the longest, which keeps the modes furthest apart.
    return int(windows[errors <= errors.min() + 0.01][-1]) * decimation, errors.min()
