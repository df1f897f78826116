"""The linear model of a record with inputs, as matrices and over a window."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from .._forecast.state_space.step import WindowResponse
from .._numerics.dispatch import numpy_or_jit
from .._numerics.linalg import adjoint, pseudo_inverse, rolled_out
from .._numerics.namespace import xp
from .fields import InputTerms, ModelFields


class StateSpace(NamedTuple):
    """x[k + 1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], at the model's `dt`."""

    A: Inexact[Array, "states states"]
    B: Inexact[Array, "states inputs"]
    C: Inexact[Array, "channels states"]
    D: Inexact[Array, "channels inputs"]


def window_response(model: ModelFields, delays: int) -> WindowResponse:
    assert model.input_terms is not None
    return WindowResponse.of(model.input_terms.linear(model.step), len(model.input_terms.offset), delays)


def as_filters(of_outputs: Array, of_inputs: Array, delays: int) -> tuple[Array, Array]:
    """Rows over a window's outputs, and over its inputs and a one, as joint filters and their offsets."""
    parts = (part.T.reshape(delays, -1, len(part)) for part in (of_outputs, of_inputs[:, :-1]))
    return xp.concatenate(list(parts), 1), of_inputs[:, -1]


def least_squares_observer(response: WindowResponse) -> tuple[Array, Array]:
    """The rows that give the state after a window, by fitting the model's response to it."""
    of_outputs = response.free_end @ pseudo_inverse(response.free)
    return of_outputs, response.forced_end - of_outputs @ response.forced


def _on_window(model: ModelFields, terms: InputTerms) -> InputTerms:
    """The same response from another state: the filters' outputs on the last window, and its inputs."""
    response, channels = window_response(model, model.delays + 1), model.channels
    analysis, forced = adjoint(model.basis.weights.reshape(-1, model.rank)), response.forced[:, :-1]
    now, readout = analysis @ forced[:-channels], response.free[-channels:]
    later = xp.roll(now, model._input_count, 1) + xp.pad(
        terms.taps[0, :, : model.rank].T, ((0, 0), (0, now.shape[1] - model._input_count))
    )
    taps = xp.vstack([later - model.step @ now, forced[-channels:] - readout @ now])
    return dataclasses.replace(
        terms, taps=taps.T.reshape(model.delays + 1, model._input_count, -1), readout=readout
    )


@numpy_or_jit
def state_space(model: ModelFields, minimal: bool) -> StateSpace:
    system = _without_dead_time(model, minimal)
    return _delayed(system, model._dead_samples) if model._dead_samples else system


def _delayed(system: StateSpace, samples: tuple[int, ...]) -> StateSpace:
    """With a state for each sample of each input's dead time, newest first."""
    size, firsts = sum(samples), np.cumsum([0, *samples[:-1]])
    entering = (np.arange(size)[:, None] == firsts) & np.greater(samples, 0)
    leaving = (np.arange(size) == (firsts + samples - 1)[:, None]) & np.greater(samples, 0)[:, None]
    shift = np.eye(size, k=-1) * ~entering.any(1, keepdims=True)
    at_once = np.diag(np.equal(samples, 0))
    entering, leaving, shift, at_once = (
        x.astype(system.A.dtype) for x in (entering, leaving, shift, at_once)
    )
    step = xp.vstack([xp.hstack([system.A, system.B @ leaving]), xp.pad(shift, ((0, 0), (len(system.A), 0)))])
    drive = xp.vstack([system.B @ at_once, entering])
    return StateSpace(step, drive, xp.hstack([system.C, system.D @ leaving]), system.D @ at_once)


def _without_dead_time(model: ModelFields, minimal: bool) -> StateSpace:
    terms, count = model.input_terms, model._input_count
    if terms is None:
        raise ValueError(
            "Only a model fitted with inputs= has a state-space form. Without inputs, use model.step."
        )
    terms = _on_window(model, terms) if len(terms.taps) == 1 and not minimal else terms
    size, drive = (one.unit * one.gain for one in (model.scaling, terms.scaling))
    matrix = terms.linear(model.step)[:-1].T
    # Past inputs in the state are in the data's units too.
    units = xp.concatenate([xp.ones(model.rank, size.dtype), xp.tile(drive, len(terms.taps))])
    matrix = xp.concatenate([units[:-count], size])[:, None] * matrix / units
    update, output = matrix[: -model.channels], matrix[-model.channels :]
    full = StateSpace(update[:, :-count], update[:, -count:], output[:, :-count], output[:, -count:])
    if not minimal or len(terms.taps) == 1:
        return full
    # A model from an older file has many taps, so B is fitted to its impulse response.
    readout, lags = size[:, None] * model.basis.samples[0], 4 * model.delays - 1
    impulse = full.C @ xp.concatenate([full.B.T[None], rolled_out(full.B.T, full.A.T, lags)]).swapaxes(1, 2)
    observed = xp.concatenate([readout[None], rolled_out(readout, model.step, lags)])
    drive = pseudo_inverse(observed.reshape(-1, model.rank)) @ impulse.reshape(-1, count)
    return StateSpace(model.step, drive, readout, full.D)
