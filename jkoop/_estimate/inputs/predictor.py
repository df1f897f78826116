"""The one-step predictor of a plant with noise of its own, its errors on a record, and their derivatives.

    x₊ = F x + G (u, y, 1)        r = y − (C, D, c) (x, u, 1)        e = Σ Φ_k r(t − k)

The part K of G that takes y feeds the residual r back, so the plant's step is A = F + K C. That models
process noise, and keeps the predictor stable where the plant is not. Φ whitens what is left, so the noise's
colour has poles of its own. Filtering is by FFT, so nothing loops over time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._forecast.system import StateSpace
from ..._numerics.control import accumulate, sequential_map, vmap
from ..._numerics.linalg import adjoint, regress, squared
from ..._numerics.namespace import xp
from ..._subspace.hankel.blocks import fast_length
from .stretches import Stretches, lagged

_FLOOR = 1e-12
"""Of each channel's variance."""


class Predictor(NamedTuple):
    """Its fields are in the order of the Jacobian's columns."""

    F: Inexact[Array, "states states"]
    of_inputs: Inexact[Array, "states inputs"]
    K: Inexact[Array, "states channels"]
    drift: Inexact[Array, "states 1"]
    C: Inexact[Array, "channels states"]
    D: Inexact[Array, "channels inputs"]
    level: Inexact[Array, "channels 1"]
    taps: Inexact[Array, "channels lags channels"]
    """Φ. That of lag zero is lower triangular."""

    @staticmethod
    def of(plant: StateSpace, gain: Array, taps: Array) -> "Predictor":
        """With no constants."""
        zeros = [xp.zeros((len(part), 1), part.dtype) for part in (plant.A, plant.C)]
        return Predictor(
            plant.A - gain @ plant.C,
            plant.B - gain @ plant.D,
            gain,
            zeros[0],
            plant.C,
            plant.D,
            zeros[1],
            taps,
        )

    @property
    def plant(self) -> StateSpace:
        return StateSpace(self.F + self.K @ self.C, self.of_inputs + self.K @ self.D, self.C, self.D)

    @property
    def order(self) -> int:
        """Of the noise's filter, with any taps that are zero."""
        return self.taps.shape[1] - 1

    @property
    def flat(self) -> Inexact[Array, " parameters"]:
        update = xp.hstack([self.F, self.of_inputs, self.K, self.drift])
        return xp.concatenate(
            [update.ravel(), xp.hstack([self.C, self.D, self.level]).ravel(), self.taps.ravel()]
        )

    def with_flat(self, flat: Inexact[Array, " parameters"]) -> "Predictor":
        (states, inputs), channels = self.of_inputs.shape, len(self.C)
        ends = np.cumsum([states, inputs, channels]).tolist()
        first = states * (ends[2] + 1)
        update, readout, taps = xp.split(flat, [first, first + channels * (ends[1] + 1)])
        F, of_inputs, K, drift = xp.split(update.reshape(states, -1), ends, 1)
        C, D, level = xp.split(readout.reshape(channels, -1), ends[:2], 1)
        return Predictor(F, of_inputs, K, drift, C, D, level, taps.reshape(self.taps.shape))


def powers_of(matrix: Inexact[Array, "size size"], count: int) -> Inexact[Array, "count size size"]:
    """From the zeroth on, by doubling."""
    table, leap = xp.eye(len(matrix), dtype=matrix.dtype)[None], matrix
    while len(table) < count:
        table, leap = (
            xp.concatenate([table, (table.reshape(-1, len(matrix)) @ leap).reshape(table.shape)]),
            leap @ leap,
        )
    return table[:count]


def _spectrum(values: Array, axis: int) -> Array:
    """Padded, so that products of two are convolutions. Frequency becomes the last axis."""
    transform = xp.fft.fft if xp.iscomplexobj(values) else xp.fft.rfft
    return transform(xp.moveaxis(values, axis, -1), fast_length(2 * values.shape[axis]))


def _a_sample_later(spectrum: Array, like: Inexact[Array, "rows time channels"]) -> Array:
    """The signal of a product of spectra, delayed by one. Time is the last axis."""
    inverse, length = xp.fft.ifft if xp.iscomplexobj(like) else xp.fft.irfft, like.shape[1]
    values = inverse(spectrum, fast_length(2 * length))[..., : length - 1].astype(like.dtype)
    return xp.concatenate([xp.zeros_like(values[..., :1]), values], -1)


class Errors(NamedTuple):
    """A predictor's run over some rows, each from the first state that fits it best."""

    states: Inexact[Array, "rows time states"]
    residuals: Inexact[Array, "rows time channels"]
    white: Inexact[Array, "rows time channels"]
    """Zero where it is not scored."""
    response: Inexact[Array, "time channels states"]
    """Of the white errors, to the first state, negated."""

    @staticmethod
    def of(predictor: Predictor, rows: Stretches) -> "Errors":
        powers, scored = (
            powers_of(predictor.F, rows.present.shape[1]),
            rows.scored(predictor.order)[..., None],
        )
        pushes = rows.inputs @ predictor.of_inputs.T + rows.outputs @ predictor.K.T + predictor.drift.T
        forced = (_spectrum(powers, 0) * _spectrum(pushes, 1)[:, None]).sum(2)
        forced = _a_sample_later(forced, rows.outputs).swapaxes(1, 2)

        def residuals_of(states: Array) -> Array:
            return rows.outputs - states @ predictor.C.T - rows.inputs @ predictor.D.T - predictor.level.T

        def whitened(values: Array) -> Array:
            return xp.tensordot(
                lagged(values, range(predictor.order + 1)), predictor.taps, ((-2, -1), (1, 2))
            )

        response = xp.moveaxis(whitened(xp.moveaxis(predictor.C @ powers, 2, 0)), 0, 2)
        first = _first_states(response, scored, whitened(residuals_of(forced)))
        states = forced + xp.tensordot(first, powers, (1, 2))
        residuals = residuals_of(states)
        return Errors(states, residuals, scored * whitened(residuals), response)


def _first_states(
    response: Inexact[Array, "time channels states"],
    scored: Array,
    targets: Inexact[Array, "rows time channels"],
) -> Inexact[Array, "rows states"]:
    """Those whose responses fit the targets best."""
    design = (scored[..., None] * response).reshape(len(scored), -1, response.shape[2])
    cross = targets.reshape(len(scored), 1, -1) @ design.conj()
    return vmap(regress)(cross, design.swapaxes(1, 2) @ design.conj())[:, 0]


def jacobian(
    predictor: Predictor, rows: Stretches, errors: Errors
) -> Inexact[Array, "rows parameters samples"]:
    """Of the white errors, negated, with each row's first state following the parameters."""
    count, length, channels = rows.outputs.shape
    ones, lags = xp.ones_like(rows.inputs[..., :1]), range(predictor.order + 1)
    pushed = _spectrum(xp.concatenate([errors.states, rows.inputs, rows.outputs, ones], 2), 1)
    kernels = _spectrum(errors.response.swapaxes(1, 2), 0)
    update = _a_sample_later(kernels[:, None] * pushed[:, None, :, None], rows.outputs)
    read = lagged(xp.concatenate([errors.states, rows.inputs, ones], 2), lags)
    readout = xp.transpose(xp.tensordot(read, predictor.taps, (2, 1)), (0, 4, 2, 3, 1))
    past = xp.moveaxis(lagged(errors.residuals, lags), 1, -1)
    taps = -xp.eye(channels, dtype=past.dtype)[:, None, None, :, None] * past[:, None, :, :, None]
    columns = xp.concatenate(
        [part.reshape(count, -1, channels * length) for part in (update, readout, taps)], 1
    )
    scored = rows.scored(predictor.order)
    mask = xp.tile(scored, channels)[:, None]
    free = mask * xp.transpose(errors.response, (2, 1, 0)).reshape(-1, channels * length)
    return mask * columns - vmap(regress)(columns @ adjoint(free), free @ adjoint(free)) @ free


def by_channel(white: Inexact[Array, "rows time channels"]) -> Inexact[Array, "rows samples 1"]:
    """In the order of the Jacobian's samples."""
    return white.swapaxes(1, 2).reshape(len(white), -1, 1)


class NormalEquations(NamedTuple):
    """For a step δ, the sum of squares falls by 2 Re δ* descent − δ* curvature δ."""

    curvature: Inexact[Array, "parameters parameters"]
    descent: Inexact[Array, " parameters"]

    @staticmethod
    def of(predictor: Predictor, stretches: Stretches) -> "NormalEquations":
        def on_group(rows: Stretches) -> NormalEquations:
            errors = Errors.of(predictor, rows)
            slopes = jacobian(predictor, rows, errors).swapaxes(0, 1).reshape(len(predictor.flat), -1)
            return NormalEquations(slopes.conj() @ slopes.T, slopes.conj() @ by_channel(errors.white).ravel())

        return accumulate(on_group, stretches)


def descents_by_block(
    predictor: Predictor, stretches: Stretches, size: int
) -> Inexact[Array, "blocks parameters"]:
    """The parts of `NormalEquations.descent` that come from each block of so many samples of a row."""

    def on_group(rows: Stretches) -> Array:
        errors, (count, length, channels) = Errors.of(predictor, rows), rows.outputs.shape
        terms = jacobian(predictor, rows, errors).conj().swapaxes(1, 2) * by_channel(errors.white)
        terms = xp.pad(
            terms.reshape(count, channels, length, -1).sum(1), ((0, 0), (0, -length % size), (0, 0))
        )
        return terms.reshape(-1, size, terms.shape[-1]).sum(1)

    return sequential_map(on_group, stretches).reshape(-1, len(predictor.flat))


def scored_count(predictor: Predictor, stretches: Stretches) -> Float[Array, ""]:
    return xp.maximum(stretches.scored(predictor.order).sum(dtype=predictor.F.real.dtype), 1)


def error_covariance(predictor: Predictor, stretches: Stretches) -> Inexact[Array, "channels channels"]:
    """Of the white errors, with a floor, so that models that are exact tie."""

    def on_group(rows: Stretches) -> tuple[Array, Array]:
        white = Errors.of(predictor, rows).white.reshape(-1, len(predictor.C))
        return white.T @ white.conj(), squared(rows.outputs).sum((0, 1))

    products, powers = accumulate(on_group, stretches)
    first, floors = predictor.taps[:, 0], _FLOOR * (powers + _FLOOR * powers.max())
    return (products + first * floors @ adjoint(first)) / scored_count(predictor, stretches)
