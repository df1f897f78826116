import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.control import member, stop_gradient, vmap
from .._numerics.factorisations import solve
from .._numerics.namespace import xp
from .._numerics.ridge import ridge_regressions
from .._numerics.tolerances import EPSILON, LARGEST_WEIGHTS
from .._reporting.limits import whole_number
from .forecaster import Analysis, Forecaster, Forecasts, Histories, Inputs, Samples, as_real, like
from .held_out import HeldOut
from .windows import (
    Predictor,
    Windows,
    balanced,
    bounds_of,
    no_bounds,
    real_projection,
    shifted,
    shifted_repeatedly,
    split_inputs,
)

_GAMMAS = (0.3, 1.5, 5.0)
_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
_STRIDED_GAMMAS = (1.5, 4.0, 10.0)
_STRIDED_RIDGES = (1e-22, 1e-19, 1e-16, 1e-13, 1e-10, 1e-7, 1e-4)
KEPT = 5


class Regressors(eqx.Module):
    """Several regressions of the next samples on a window's coordinates, a constant and Gaussians."""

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


def _strided_samples(delays: int, channels: int, stride: int, dtype: Any) -> Analysis:
    """Filters that each pick one value, up to the newest."""
    picked = np.arange(delays * channels) // channels % stride == (delays - 1) % stride
    return xp.asarray(np.eye(len(picked), dtype=dtype)[:, picked]).reshape(delays, channels, -1)


def _by_normal_equations(
    features: Array, targets: Array, ridges: Array
) -> Float[Array, "ridges features targets"]:
    """Several times faster than `ridge_regressions`, but it resolves no ridge under round-off."""
    gram, cross = features.T @ features, features.T @ targets
    identity = xp.eye(len(gram), dtype=gram.dtype)
    floor = max(10 * EPSILON(gram), LARGEST_WEIGHTS(gram) ** 2) * xp.trace(gram)
    return vmap(lambda ridge: solve(gram + xp.maximum(ridge, floor) * identity, cross))(ridges)


def _median(members: Array) -> Array:
    ordered = xp.sort(as_real(members), 0)
    return like((ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2, members)


class _State(NamedTuple):
    each: Inexact[Array, "members origins delays channels"] | None
    """The members' own trajectories, which forecast up to the horizon."""
    shared: Inexact[Array, "origins delays channels"]
    steps_taken: Int[Array, ""]


class KernelClosure(Forecaster):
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
        stride: Regress on samples so far apart in the window, in place of the coordinates, and predict all
            those up to a stride ahead at once. That suits chaos with little noise. It takes no inputs.
    """

    gamma: Float[Array, ""] | float | None = None
    ridge: Float[Array, ""] | float | None = None
    centres: int = eqx.field(static=True, default=200)
    horizon: int = eqx.field(static=True, default=0)
    regressors: Regressors | None = None
    bounds: Float[Array, "2 channels"] | None = None
    stride: int | None = eqx.field(static=True, default=None)
    inputs: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        whole_number(self.centres, "centres")
        whole_number(self.horizon, "horizon", least=0)
        if self.stride is not None:
            whole_number(self.stride, "stride")
        if any(isinstance(value, int | float) and not value > 0 for value in (self.gamma, self.ridge)):
            raise ValueError(
                "KernelClosure's gamma and ridge must be positive. Leave them out to choose them."
            )

    def for_horizon(self, horizon: int) -> Self:
        return dataclasses.replace(self, horizon=horizon)

    def converted(self, analysis: Any, values: Any, inputs: int = 0) -> Self:
        if inputs and self.stride is not None:
            raise ValueError(
                "A step knows only its own inputs, and not those a stride ahead. Leave stride out."
            )
        return self

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> Self:
        every, delays = self.candidates(analysis, values, inputs), len(analysis)
        if self.gamma is not None and self.ridge is not None:
            return every
        analysis, values = stop_gradient((analysis, values))
        last = len(values) - xp.isnan(values[::-1]).any(1).argmin()  # a sweep blanks the record's end
        cut = xp.maximum(last * 4 // 5, delays + 2)
        early = xp.where(xp.arange(len(values))[:, None] < cut, values, xp.nan)
        late = xp.arange(len(values)) >= cut
        validation = HeldOut.among(
            values, late, reach=delays, leads=max(delays, 4), origins=32, inputs=inputs
        )
        scores = stop_gradient(self).candidates(analysis, early, inputs).scores(validation, validation.leads)
        return every.taken(xp.argsort(scores)[: min(KEPT, len(scores) // 2 | 1)])

    def candidates(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], inputs: int = 0
    ) -> Self:
        """With one regression for each setting."""
        if self.stride is not None:
            analysis = _strided_samples(len(analysis), analysis.shape[1], self.stride, values.real.dtype)
        projection, reals = real_projection(analysis, values, inputs), as_real(values)
        windows, dtype = Windows.of(reals, len(analysis), self.stride or 1), reals.dtype
        shares, coordinates = windows.weights, windows.rows(inputs) @ projection
        mean = shares @ coordinates
        gains = balanced(shares @ (coordinates - mean) ** 2)
        coordinates = (coordinates - mean) * gains
        centres = (windows.spread(self.centres).rows(inputs) @ projection - mean) * gains
        targets = split_inputs(windows.future, inputs)[0].reshape(len(shares), -1)
        level = shares @ targets
        gammas, ridges = (
            xp.asarray(default if given is None else [given], dtype)
            for given, default in zip((self.gamma, self.ridge), self._defaults, strict=True)
        )
        constant = xp.arange(coordinates.shape[1] + 1 + self.centres) == coordinates.shape[1]

        def weights(gamma: Array) -> Array:
            features = _features(coordinates, centres, gamma) * xp.sqrt(shares)[:, None]
            solver = _by_normal_equations if self.stride is None else ridge_regressions
            solutions = solver(features, xp.sqrt(shares)[:, None] * (targets - level), ridges)
            return solutions + constant[:, None] * level

        count = len(gammas) * len(ridges)
        shared = (
            xp.broadcast_to(x, (count, *x.shape)) for x in (projection * gains, (mean * gains)[None], centres)
        )
        every = vmap(weights)(gammas).reshape(count, len(constant), -1)
        regressors = Regressors(*shared, xp.repeat(gammas, len(ridges))[:, None, None], every)
        fields = dict(regressors=regressors, bounds=bounds_of(split_inputs(reals, inputs)[0]), inputs=inputs)
        return dataclasses.replace(self, gamma=None, ridge=None, **fields)

    @property
    def _defaults(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return (_GAMMAS, _RIDGES) if self.stride is None else (_STRIDED_GAMMAS, _STRIDED_RIDGES)

    def work(self, channels: int) -> int:
        members = len(_GAMMAS) * len(_RIDGES) if self.regressors is None else len(self.regressors.gamma)
        return members * (self.centres + channels)

    def confined_to(self, values: Inexact[Array, "time channels"]) -> Self:
        """With forecasts that stay within the very range of these samples."""
        return dataclasses.replace(self, bounds=bounds_of(as_real(values), margin=0))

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

    def unbounded(self) -> Self:
        return dataclasses.replace(self, bounds=no_bounds(self.bounds))

    @property
    def memory(self) -> int:
        assert self.regressors is not None and self.bounds is not None
        return self.regressors.projection.shape[-2] // (self.bounds.shape[-1] + self.inputs)

    def scores(self, validation: HeldOut, steps: int) -> Float[Array, " members"]:
        return validation.score(self._each(validation.histories(self.memory), steps, validation.inputs))

    def long_runs(self, histories: Histories, steps: int) -> Inexact[Array, "members origins steps channels"]:
        """Each regression's own."""
        return self._each(histories[:, -self.memory :], steps, None)

    def start(self, histories: Histories) -> _State:
        windows = histories[:, -self.memory :]
        return _State(self._for_each(windows) if self.horizon else None, windows, xp.zeros((), np.int32))

    def advance(self, state: _State, inputs: Inputs) -> tuple[_State, Samples]:
        assert self.regressors is not None and self.bounds is not None
        regressors, bounds, phase = self.regressors, self.bounds, state.steps_taken % (self.stride or 1)

        def stepped(predict: Predictor, windows: Array) -> tuple[Array, Array]:
            """A window moves once a whole stride has been given out."""
            later, samples = shifted(predict, windows, bounds, inputs)
            return xp.where(phase == samples.shape[-2] - 1, later, windows), samples[..., phase, :]

        each, (shared, samples) = None, stepped(self._predict, state.shared)
        if state.each is not None:
            each, own = stepped(regressors, state.each)
            samples = xp.where(state.steps_taken < self.horizon, _median(own), samples)
        return _State(each, shared, state.steps_taken + 1), samples

    def roll_out(self, state: _State, steps: int, inputs: Inputs = None) -> Forecasts:
        """It predicts once for each stride, and runs only the trajectories that a lead uses."""
        assert self.bounds is not None
        early, windows = min(steps, self.horizon), state.shared
        parts = [_median(self._each(windows, early, inputs))] if early else []
        if steps > early or not parts:
            parts.append(
                shifted_repeatedly(self._predict, windows, self.bounds, steps, inputs, self.stride or 1)[
                    :, early:
                ]
            )
        return xp.concatenate(parts, 1)

    def single_trajectory(self) -> Self:
        return dataclasses.replace(self, horizon=0)

    def _for_each(self, values: Array) -> Array:
        assert self.regressors is not None
        return xp.broadcast_to(values, (len(self.regressors.gamma), *values.shape))

    def _predict(self, rows: Array) -> Array:
        assert self.regressors is not None
        return _median(self.regressors(self._for_each(rows)))

    def _each(
        self, windows: Histories, steps: int, inputs: Inputs
    ) -> Inexact[Array, "members origins steps _"]:
        assert self.regressors is not None and self.bounds is not None
        return shifted_repeatedly(
            self.regressors, self._for_each(windows), self.bounds, steps, inputs, self.stride or 1
        )

    def describe(self) -> str:
        stride = f", at a stride of {self.stride}" * bool(self.stride)
        return f"KernelClosure on up to {self.memory} delays{stride}"
