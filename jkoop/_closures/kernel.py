import dataclasses
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._numerics.control import member, stop_gradient, vmap
from .._numerics.factorisations import solve
from .._numerics.namespace import xp
from .._numerics.tolerances import EPSILON
from .._support.limits import whole_number
from .closure import (
    Analysis,
    Closure,
    Forecasts,
    Histories,
    Windows,
    as_real,
    balanced,
    bounds_of,
    like,
    real_projection,
    roll_out,
)
from .validation import Validation

_GAMMAS = (0.3, 1.5, 5.0)
_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
KEPT = 5


class Regressors(eqx.Module):
    """Several regressions of the next sample on a window's coordinates, a constant and Gaussians."""

    projection: Float[Array, "members rows coordinates"]
    mean: Float[Array, "members 1 coordinates"]
    centres: Float[Array, "members centres coordinates"]
    gamma: Float[Array, "members 1 1"]
    weights: Float[Array, "members features channels"]

    def __call__(self, windows: Float[Array, "members origins rows"]) -> Array:
        return _features(windows @ self.projection - self.mean, self.centres, self.gamma) @ self.weights


def _features(coordinates: Array, centres: Array, gamma: Array) -> Float[Array, "... features"]:
    ones = xp.ones_like(coordinates[..., :1])
    # One product gives all of −γ |x − c|².
    left = gamma * xp.concatenate([2 * coordinates, -(coordinates**2).sum(-1, keepdims=True), -ones], -1)
    right = xp.concatenate([centres, xp.ones_like(centres[..., :1]), (centres**2).sum(-1, keepdims=True)], -1)
    return xp.concatenate([coordinates, ones, xp.exp(left @ right.swapaxes(-1, -2))], -1)


def _median(members: Array) -> Array:
    ordered = xp.sort(members, 0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


class KernelClosure(Closure):
    """A closed-form nonlinear fit: ridge regression of the next sample on Gaussians of the coordinates.

    It suits chaos and other low-dimensional dynamics, with a rank of up to about eight. Forecasts stay
    within 5% of the record's range, so it cannot follow a trend. Settings that are left out are tried on
    the last fifth of the record, and each step is the median of the best five.

    Attributes:
        gamma: The Gaussians are exp(−gamma · distance²), where the coordinates have unit total variance.
        ridge: The penalty on the squared weights, beside the mean square error.
        centres: How many Gaussians, centred on evenly spread windows of the record.
        horizon: Up to so many steps, forecast by the median of the five whole trajectories instead. That errs
            less once they diverge, but leaves the attractor. `fit` sets it to its own `horizon`.
    """

    gamma: Float[Array, ""] | float | None = None
    ridge: Float[Array, ""] | float | None = None
    centres: int = eqx.field(static=True, default=200)
    horizon: int = eqx.field(static=True, default=0)
    regressors: Regressors | None = None
    bounds: Float[Array, "2 channels"] | None = None

    def __check_init__(self) -> None:
        whole_number(self.centres, "centres")
        whole_number(self.horizon, "horizon", least=0)
        if any(isinstance(value, int | float) and not value > 0 for value in (self.gamma, self.ridge)):
            raise ValueError(
                "KernelClosure's gamma and ridge must be positive. Leave them out to choose them."
            )

    def fitted(self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int) -> Self:
        every, delays = self.candidates(analysis, values), len(analysis)
        if self.gamma is not None and self.ridge is not None:
            return every
        analysis, values = stop_gradient((analysis, values))
        last = len(values) - xp.isnan(values[::-1]).any(1).argmin()  # a sweep blanks the record's end
        cut = xp.maximum(last * 4 // 5, delays + 2)
        early = xp.where(xp.arange(len(values))[:, None] < cut, values, xp.nan)
        validation = Validation.of(values, cut, delays, max(delays, 4), 32)
        scores = stop_gradient(self).candidates(analysis, early).scores(validation, validation.leads)
        return every.taken(xp.argsort(scores)[: min(KEPT, len(scores) // 2 | 1)])

    def candidates(self, analysis: Analysis, values: Inexact[Array, "time channels"]) -> Self:
        """With one regression for each setting."""
        projection, reals = real_projection(analysis, values), as_real(values)
        windows, dtype = Windows.of(reals, len(analysis)), reals.dtype
        shares, coordinates = windows.weights, windows.past @ projection
        mean = shares @ coordinates
        gains = balanced(shares @ (coordinates - mean) ** 2)
        coordinates = (coordinates - mean) * gains
        centres = (windows.spread(self.centres).past @ projection - mean) * gains
        level, targets = shares @ windows.future[:, 0], windows.future[:, 0]
        gammas, ridges = (
            xp.asarray(default if given is None else [given], dtype)
            for given, default in ((self.gamma, _GAMMAS), (self.ridge, _RIDGES))
        )
        constant = xp.arange(coordinates.shape[1] + 1 + self.centres) == coordinates.shape[1]

        def weights(gamma: Array) -> Array:
            features = _features(coordinates, centres, gamma) * xp.sqrt(shares)[:, None]
            gram, cross = features.T @ features, features.T @ (xp.sqrt(shares)[:, None] * (targets - level))
            identity, floor = xp.eye(len(gram), dtype=dtype), 10 * EPSILON(gram) * xp.trace(gram)
            solutions = vmap(lambda ridge: solve(gram + xp.maximum(ridge, floor) * identity, cross))(ridges)
            return solutions + constant[:, None] * level

        count = len(gammas) * len(ridges)
        shared = (
            xp.broadcast_to(x, (count, *x.shape)) for x in (projection * gains, (mean * gains)[None], centres)
        )
        every = vmap(weights)(gammas).reshape(count, len(constant), -1)
        regressors = Regressors(*shared, xp.repeat(gammas, len(ridges))[:, None, None], every)
        return dataclasses.replace(
            self, gamma=None, ridge=None, regressors=regressors, bounds=bounds_of(reals)
        )

    def work(self, channels: int) -> int:
        members = len(_GAMMAS) * len(_RIDGES) if self.regressors is None else len(self.regressors.gamma)
        return members * (self.centres + channels)

    def taken(self, indices: Array) -> Self:
        return dataclasses.replace(self, regressors=member(self.regressors, indices))

    @staticmethod
    def pooled(closures: list["KernelClosure"]) -> "KernelClosure":
        """One closure of the regressions of several, whose windows and ranks may differ."""
        parts = [closure.regressors for closure in closures if closure.regressors is not None]
        rows, size = np.max([part.projection.shape[1:] for part in parts], 0)

        def padded(part: Regressors) -> Regressors:
            older, more = rows - part.projection.shape[1], size - part.projection.shape[2]
            last = ((0, 0), (0, 0), (0, more))
            linear, rest = xp.split(part.weights, [size - more], 1)
            return Regressors(
                xp.pad(part.projection, ((0, 0), (older, 0), (0, more))),
                xp.pad(part.mean, last),
                xp.pad(part.centres, last),
                part.gamma,
                xp.concatenate([xp.pad(linear, ((0, 0), (0, more), (0, 0))), rest], 1),
            )

        joined = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *map(padded, parts))
        return dataclasses.replace(closures[0], regressors=joined)

    @property
    def memory(self) -> int:
        assert self.regressors is not None and self.bounds is not None
        return self.regressors.projection.shape[-2] // self.bounds.shape[-1]

    def scores(self, validation: Validation, steps: int) -> Float[Array, " members"]:
        histories = validation.histories(self.memory)
        return validation.score(like(self._each(histories, steps), histories))

    def forecast(self, histories: Histories, steps: int) -> Forecasts:
        regressors, bounds, early = self.regressors, self.bounds, min(steps, self.horizon)
        assert regressors is not None and bounds is not None

        def predict(windows: Array) -> Array:
            return _median(regressors(xp.broadcast_to(windows, (len(regressors.gamma), *windows.shape))))

        parts = [_median(self._each(histories, early))] if early else []
        if steps > early or not parts:
            windows = as_real(histories[:, -self.memory :]).reshape(len(histories), -1)
            parts.append(roll_out(predict, windows, bounds, steps)[:, early:])
        return like(xp.concatenate(parts, 1), histories)

    def _each(self, histories: Histories, steps: int) -> Float[Array, "members origins steps channels"]:
        assert self.regressors is not None and self.bounds is not None
        windows = as_real(histories[:, -self.memory :]).reshape(len(histories), -1)
        windows = xp.broadcast_to(windows, (len(self.regressors.gamma), *windows.shape))
        return roll_out(self.regressors, windows, self.bounds, steps)

    def describe(self) -> str:
        return f"KernelClosure on up to {self.memory} delays"
