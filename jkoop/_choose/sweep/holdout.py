"""Held-out forecasts: where the record is cut, and the error of a model on what follows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._numerics.linalg import adjoint, rolled_out, safe_divide, safe_sqrt, squared, zero_filled
from ..._numerics.namespace import xp
from ..._subspace.filters.filters import Filters
from ..._subspace.hankel.hankel import run_lengths

ORIGINS = 128
_LEADS = 64


class Cut(NamedTuple):
    """Training ends before `position`. Windows of up to `reach` delays can be scored after it."""

    position: Int[Array, ""] | np.int32
    reach: Int[Array, ""] | np.int32


def place_cut(length: int, delays: np.ndarray, horizon: int, holdout: float) -> Cut:
    """Hold out the share asked for, or up to half if the longest windows need that."""
    fitting = delays[delays + horizon <= length // 2]
    reach = int(fitting.max()) if len(fitting) else 0
    held = min(max(round(holdout * length), reach + 2 * horizon), max(length // 2, round(holdout * length)))
    return Cut(np.int32(length - held), np.int32(reach))


class Holdout(NamedTuple):
    """Histories, newest sample last, and the samples that follow them at evenly spread leads."""

    histories: Inexact[Array, "origins span channels"]
    targets: Inexact[Array, "leads origins channels"]
    scored: Bool[Array, "leads origins channels"]
    stride: int
    ends: Int[Array, " origins"]


def holdout_forecasts(filled: Array, measured: Array, cut: Cut, span: int, horizon: int) -> Holdout:
    """The same origins serve every window, and no history reaches back before the cut."""
    length, index, runs = len(filled), xp.arange(len(filled)), run_lengths(filled)
    end = length - (runs[::-1] > 0).argmax()  # a compiled call pads the record
    usable = (index >= cut.position) & (runs > cut.reach) & (index + cut.reach + horizon <= end)
    running = xp.cumsum(usable)
    count, slots = running[-1], xp.arange(ORIGINS)
    picks = xp.where(count > ORIGINS, ((slots + 0.5) / ORIGINS * count).astype(slots.dtype), slots)
    starts = xp.minimum(xp.searchsorted(running, picks + 1), length - 1)
    ends, stride = starts + cut.reach, -(-horizon // _LEADS)
    leads = stride * xp.arange(1, horizon // stride + 1)
    targets = measured[xp.minimum(ends - 1 + leads[:, None], length - 1)]
    # A forecast does not carry over a join between trajectories, nor over a long gap.
    unbroken = runs[starts] >= cut.reach + leads[:, None]
    scored = ((slots < count) & unbroken)[..., None] & ~xp.isnan(targets)
    histories = xp.take(zero_filled(filled), ends[:, None] - span + xp.arange(span), 0, mode="clip")
    return Holdout(histories, zero_filled(targets), scored, stride, ends)


def start_states(filters: Filters, holdout: Holdout, delays: Array) -> Inexact[Array, "rank origins"]:
    weights = xp.roll(filters.weights, len(filters.weights) - delays, 0)
    return adjoint(weights.reshape(-1, weights.shape[2])) @ holdout.histories.reshape(ORIGINS, -1).T


def mean_square(errors: Array, holdout: Holdout) -> Float[Array, ""]:
    squares = xp.where(holdout.scored, squared(errors), 0)
    return safe_divide(squares.sum(), holdout.scored.sum(dtype=squares.dtype))


def forecast_error(
    step: Array, readout: Array, states: Array, holdout: Holdout, gain: Array
) -> Float[Array, ""]:
    """RMS over origins, leads and channels. A forecast that overflows scores infinity."""
    jump = xp.linalg.matrix_power(step, holdout.stride)
    readouts = rolled_out(readout, jump, len(holdout.targets))
    forecasts = (readouts @ states).swapaxes(1, 2)
    forecasts = forecasts if xp.iscomplexobj(holdout.targets) else forecasts.real
    error = safe_sqrt(mean_square(gain * (forecasts - holdout.targets), holdout))
    return xp.where(xp.isnan(error), xp.inf, error)
