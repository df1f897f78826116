"""Coloured noise as an autoregression, whose filter makes it white."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from .screening import Values

Taps = Inexact[np.ndarray, "lags filters"]

_MOST_WINDOWS = 40_000
_BLOCK_ROWS = 2000
_LEAST_INNOVATION = 1e-12
"""As a share of the variance. Without it, the filter would cancel clean tones, and take them for noise."""


class Autoregression(NamedTuple):
    taps: Taps
    """Oldest first, and ending in 1. A single column is shared by the channels."""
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
        rows = (windows / sizes[:, None]).swapaxes(0, 1)
        # Blocks that fit the cache shrink to their triangles twice as fast as the whole does.
        blocks = np.array_split(rows, len(windows) // _BLOCK_ROWS + 1, 1)
        own = np.concatenate([triangle_of(block) for block in blocks], 1)[
            ..., [*range(most - 1, -1, -1), most]
        ]
        # The channels share one filter, unless they differ by enough to pay for one each.
        choices = [own.reshape(1, -1, most + 1), own][: len(sizes)]
        fits = [_regression(choice, len(windows) * len(sizes)) for choice in choices]
        _, taps = min(fits, key=lambda fit: fit[0])
        least = _LEAST_INNOVATION * sizes**2 + floor
        noise = Autoregression(taps, floor, 0, least)
        innovations = np.concatenate([noise.whiten(part) for part in parts])
        variances = np.nanmean(np.abs(innovations) ** 2, 0) + noise.least_variances
        cost = count * np.log(variances).mean() + taps[1:].size * np.log(count)
        return noise._replace(variances=variances, cost=cost)

    @property
    def order(self) -> int:
        return len(self.taps) - 1

    def response(self, rates: Complex[np.ndarray, " rates"]) -> Complex[np.ndarray, "rates channels"]:
        """What `standardised` multiplies each exponential by."""
        return np.exp(np.outer(rates, np.arange(len(self.taps)))) @ self.taps / np.sqrt(self.variances)

    def whiten(self, values: Values) -> Values:
        """The innovations, with NaN where too few samples come before."""
        if len(values) < len(self.taps):
            return np.full_like(values, np.nan)
        return np.pad(filtered(values, self.taps), ((self.order, 0), (0, 0)), constant_values=np.nan)

    def standardised(self, values: Values) -> Values:
        """The innovations at unit variance, from the first sample that has one."""
        return self.whiten(values)[self.order :] / np.sqrt(self.variances)


def filtered(values: Values, taps: Taps) -> Inexact[np.ndarray, "windows channels"]:
    columns = zip(values.T, np.broadcast_to(taps.T, (values.shape[1], len(taps))), strict=True)
    return np.stack([np.convolve(column, own[::-1], "valid") for column, own in columns], 1)


def _regression(rows: Inexact[np.ndarray, "filters rows lags"], windows: int) -> tuple[float, Taps]:
    """The least criterion over the orders, and its taps. The rows stand for so many windows in all.

    With the newest sample last and the others newest first, one QR gives every order's error.
    """
    filters, _, size = rows.shape
    ridge = math.sqrt(_LEAST_INNOVATION * windows / filters) * np.eye(size)
    triangles = triangle_of(np.concatenate([rows, np.broadcast_to(ridge, (filters, size, size))], 1))
    errors, equations = np.cumsum(np.abs(triangles[:, ::-1, -1]) ** 2, 1)[:, ::-1], windows + size
    penalties = filters * np.arange(size) * np.log(equations)
    criteria = equations / 2 * np.log(filters * errors).mean(0) + penalties
    order = int(criteria.argmin())
    weights = np.linalg.solve(triangles[:, :order, :order], triangles[:, :order, -1:])[..., 0].T
    return criteria[order], np.vstack([-weights[::-1], np.ones(filters)])


def triangle_of(rows: Inexact[np.ndarray, "... rows size"]) -> Inexact[np.ndarray, "... fewer size"]:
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
