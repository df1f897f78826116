"""A model's (A, B, C, D) in the data's units, as users get it."""

import numpy as np
from jaxtyping import Array, Inexact

from .._forecast.system import LinearForecaster, StateSpace, WindowResponse, from_blocks
from .._numerics.dispatch import dispatched
from .._numerics.linalg import adjoint
from .._numerics.namespace import xp
from .apply import require_single
from .fields import ModelFields


@dispatched
def state_space(model: ModelFields, minimal: bool) -> StateSpace:
    require_single(model)
    if model.known_inputs is None:
        units = model.scaling.unit * model.scaling.gain / (model.scaling.size * xp.sqrt(model.dt))
        return model.system._replace(C=units[:, None] * model.system.C)
    size, drive = (one.unit * one.gain for one in (model.scaling, model.known_inputs.scaling))
    # A closure that is itself linear has the state that is asked for, and is what forecasts.
    own = model.closure.system if isinstance(model.closure, LinearForecaster) and not minimal else None
    system = model.system if own is None else own
    units = xp.append(drive, xp.ones_like(drive[0]))
    system = system._replace(B=system.B / units, D=system.D / units)
    if minimal or own is not None:
        system = system._replace(B=system.B[:, :-1], D=system.D[:, :-1])
    else:
        system = _on_window(system, model.basis.weights)
    system = system._replace(C=size[:, None] * system.C, D=size[:, None] * system.D)
    return _delayed(system, model._dead_samples) if model._dead_samples else system


def _on_window(system: StateSpace, weights: Inexact[Array, "delays channels rank"]) -> StateSpace:
    """The same response from another state: the filters' outputs on the last window, and its inputs."""
    (delays, channels, rank), inputs = weights.shape, system.B.shape[1] - 1
    response = WindowResponse.of(system, delays + 1)
    forced, readout = response.forced[:, :-1], response.free[-channels:]
    now = adjoint(weights.reshape(-1, rank)) @ forced[:-channels]
    later = xp.roll(now, inputs, 1) + xp.pad(system.B[:, :-1], ((0, 0), (0, delays * inputs)))
    taps = StateSpace(system.A, later - system.A @ now, readout, forced[-channels:] - readout @ now)
    return with_past_inputs(taps, inputs)


def with_past_inputs(taps: StateSpace, inputs: int) -> StateSpace:
    """For a B and a D over the latest inputs, oldest first. All but the present ones join the state."""
    states, past = len(taps.A), taps.B.shape[1] - inputs
    shift = xp.eye(past, states + past + inputs, states + inputs, taps.A.dtype)
    blocks = xp.vstack([xp.hstack([taps.A, taps.B]), shift, xp.hstack([taps.C, taps.D])])
    return from_blocks(blocks, states + past)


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
