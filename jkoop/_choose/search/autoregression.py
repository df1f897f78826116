"""Coloured noise as an autoregression, whose filter makes it white."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._data.samples import Taps, Values, whole_windows
from ..._numerics.convolution import filtered

_MOST_WINDOWS = 40_000
_LEAST_INNOVATION = 1e-12
"""As a share of the variance. Without it, the filter would cancel clean tones, and take them for noise.
It is also far above the round-off of the windows' Gram matrix, so that has a Cholesky factor."""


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
        windows = [_windows(part, most + 1, 2 * len(parts)) for part in parts if len(part) > most]
        rows = np.concatenate([own.swapaxes(0, 1) for own in windows], 1)
        forward = rows.conj().swapaxes(1, 2) @ rows
        grams, equations = forward + forward[:, ::-1, ::-1].conj(), max(2 * rows.shape[1], 1)
        sizes = np.sqrt(np.trace(grams, 0, 1, 2).real / (equations * (most + 1)) + floor)
        lags = [*range(most - 1, -1, -1), most]
        own = grams[:, lags][..., lags] / sizes[:, None, None] ** 2
        # The channels share one filter, unless one each has the lower BIC.
        choices = [own.sum(0, keepdims=True), own][: len(sizes)]
        fits = [_regression(choice, equations * len(sizes)) for choice in choices]
        _, taps = min(fits, key=lambda fit: fit[0])
        least = _LEAST_INNOVATION * sizes**2 + floor
        directions = [taps, taps[::-1].conj()][: len(taps)]
        errors = [filtered(part, own) for part in parts for own in directions if len(part) >= len(taps)]
        variances = _mean_squares(np.concatenate(errors)) + least
        count = sum(int((~np.isnan(part)).sum()) for part in parts)
        cost = count * np.log(variances).mean() + taps[1:].size * np.log(count)
        return Autoregression(taps, variances, cost, least)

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


def _mean_squares(values: Values) -> Float[np.ndarray, " channels"]:
    squares = np.abs(values) ** 2
    return squares.mean(0) if not np.isnan(squares.sum()) else np.nanmean(squares, 0)


def _regression(grams: Inexact[np.ndarray, "filters lags lags"], windows: int) -> tuple[float, Taps]:
    """The least criterion over the orders, and its taps. The Gram matrices sum so many windows in all.

    With the newest sample last and the others newest first, one Cholesky factor gives every order's error.
    """
    filters, size, _ = grams.shape
    ridge = _LEAST_INNOVATION * windows / filters * np.eye(size)
    triangles = np.linalg.cholesky(grams + ridge).conj().swapaxes(1, 2)
    errors, equations = np.cumsum(np.abs(triangles[:, ::-1, -1]) ** 2, 1)[:, ::-1], windows + size
    penalties = filters * np.arange(size) * np.log(equations)
    criteria = equations / 2 * np.log(filters * errors).mean(0) + penalties
    order = int(criteria.argmin())
    weights = np.linalg.solve(triangles[:, :order, :order], triangles[:, :order, -1:])[..., 0].T
    return criteria[order], np.vstack([-weights[::-1], np.ones(filters)])


def _windows(values: Values, size: int, parts: int) -> Inexact[np.ndarray, "windows channels size"]:
    """Whole ones, thinned to this part's share."""
    windows = np.lib.stride_tricks.sliding_window_view(values, size, 0)
    if not np.isnan(values).any():
        return windows[:: max(values.size * parts // _MOST_WINDOWS, 1)]
    whole = np.flatnonzero(whole_windows(values, size))
    return windows[whole[:: max(len(whole) * values.shape[1] * parts // _MOST_WINDOWS, 1)]]
