"""Coloured noise as an autoregression, whose filter makes it white."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .screening import Values

_MOST_WINDOWS = 40_000
_BLOCK_ROWS = 2000
_LEAST_INNOVATION = 1e-12
"""As a share of the variance. Without it, the filter would cancel clean tones, and take them for noise."""


class Autoregression(NamedTuple):
    taps: Inexact[np.ndarray, " order"]
    """Oldest first, and ending in 1. The channels share them."""
    variances: Float[np.ndarray, " channels"]
    """Of the innovations."""
    cost: float
    """The Bayesian information criterion."""
    least_variances: Float[np.ndarray, " channels"]
    """What round-off leaves, which `variances` includes."""

    @staticmethod
    def fit(parts: list[Values], floor: Float[np.ndarray, " channels"], most: int) -> "Autoregression":
        """By least squares, with the order up to `most` that the criterion prefers.

        Noise looks the same backwards and a ring-down does not, so both directions are fitted.
        """
        parts = [*parts, *(part[::-1].conj() for part in parts)]
        windows = np.concatenate([_windows(part, most + 1, len(parts)) for part in parts if len(part) > most])
        count = sum(int((~np.isnan(part)).sum()) for part in parts) / 2
        sizes = np.sqrt(np.mean(np.abs(windows) ** 2, (0, 2)) + floor)
        rows = (windows / sizes[:, None]).reshape(-1, most + 1)
        # Blocks that fit the cache shrink to their triangles twice as fast as the whole does.
        shrunk = np.vstack([_triangle(block) for block in np.array_split(rows, len(rows) // _BLOCK_ROWS + 1)])
        ridge = math.sqrt(_LEAST_INNOVATION * len(rows)) * np.eye(most + 1)
        # With the newest sample last and the others newest first, one QR gives every order's error.
        triangle = _triangle(np.vstack([shrunk[:, [*range(most - 1, -1, -1), most]], ridge]))
        errors, equations = np.cumsum(np.abs(triangle[::-1, -1]) ** 2)[::-1], len(rows) + len(ridge)
        order = int(np.argmin(equations / 2 * np.log(errors) + np.arange(most + 1) * np.log(equations)))
        weights = np.linalg.solve(triangle[:order, :order], triangle[:order, -1])
        noise = Autoregression(np.append(-weights[::-1], 1), floor, 0, _LEAST_INNOVATION * sizes**2 + floor)
        innovations = np.concatenate([noise.whiten(part) for part in parts])
        variances = np.nanmean(np.abs(innovations) ** 2, 0) + noise.least_variances
        cost = count * np.log(variances).mean() + order * np.log(count)
        return noise._replace(variances=variances, cost=cost)

    def whiten(self, values: Values) -> Values:
        """The innovations, with NaN where too few samples come before."""
        if len(values) < len(self.taps):
            return np.full_like(values, np.nan)
        filtered = np.stack([np.convolve(column, self.taps[::-1], "valid") for column in values.T], 1)
        return np.pad(filtered, ((len(self.taps) - 1, 0), (0, 0)), constant_values=np.nan)

    def standardised(self, values: Values) -> Values:
        """The innovations at unit variance, from the first sample that has one."""
        return self.whiten(values)[len(self.taps) - 1 :] / np.sqrt(self.variances)


def _triangle(rows: Inexact[np.ndarray, "rows size"]) -> Inexact[np.ndarray, "fewer size"]:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _windows(values: Values, size: int, parts: int) -> Inexact[np.ndarray, "windows channels size"]:
    """Whole ones, thinned to this part's share."""
    windows = np.lib.stride_tricks.sliding_window_view(values, size, 0)
    if not np.isnan(values).any():
        return windows[:: max(values.size * parts // _MOST_WINDOWS, 1)]
    whole = np.flatnonzero(whole_windows(values, size))
    return windows[whole[:: max(len(whole) * values.shape[1] * parts // _MOST_WINDOWS, 1)]]


def whole_windows(values: Values, size: int) -> Bool[np.ndarray, " windows"]:
    counts = np.cumsum(np.append(0, np.isnan(values).any(1)))
    return np.asarray(counts[size:] == counts[:-size])
