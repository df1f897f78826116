"""What known inputs add to a model."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.dispatch import numpy_or_jit
from .._numerics.linalg import rolled_out
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._record.record import Record
from .fields import ModelFields


def checked_inputs(model: ModelFields, history: Record, inputs: Any, steps: int) -> list[Any]:
    """For each trajectory, the inputs over its last window and the steps."""
    if model.input_terms is None:
        if inputs is not None:
            raise ValueError("The model was fitted without inputs. Pass them to fit as well.")
        return [None] * len(history.trajectories)
    if inputs is None:
        raise ValueError("The model was fitted with inputs. Pass inputs= over the history and the steps.")
    record, wanted = Record.of(inputs), [length + steps for length in history.lengths]
    count = model.input_terms.taps.shape[1]
    if record.lengths != wanted or record.channels != count:
        raise ValueError(
            f"The inputs must cover the history and then the steps: {wanted} samples of {count} inputs, "
            f"not {record.lengths} of {record.channels}."
        )
    parts = [part.samples[-(model.delays + steps) :] for part in record.trajectories]
    if any(seen is not None and not np.isfinite(seen).all() for seen in map(concrete, parts)):
        raise ValueError("The inputs are missing or infinite in the last window or the steps. Fill them in.")
    return parts


class StateSpace(NamedTuple):
    """x[k + 1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], at the model's `dt`."""

    A: Inexact[Array, "states states"]
    B: Inexact[Array, "states inputs"]
    C: Inexact[Array, "channels states"]
    D: Inexact[Array, "channels inputs"]


@numpy_or_jit
def state_space(model: ModelFields, minimal: bool) -> StateSpace:
    terms, rank = model.input_terms, model.rank
    if terms is None:
        raise ValueError(
            "Only a model fitted with inputs= has a state-space form. Without inputs, use model.step."
        )
    count, dtype = terms.taps.shape[1], terms.taps.dtype
    taps = terms.taps.reshape(-1, terms.taps.shape[2]).T
    past = taps.shape[1] - count
    # Columns: the last coordinates, the past inputs, the present input.
    coordinates = xp.hstack([model.step, taps[:rank]])
    update = xp.vstack([coordinates, xp.eye(past, rank + past + count, rank + count, dtype=dtype)])
    size = model.scaling.unit * model.scaling.gain[:, None]
    output = size * (terms.readout @ coordinates + xp.pad(taps[rank:], ((0, 0), (rank, 0))))
    full = StateSpace(update[:, :-count], update[:, -count:], output[:, :-count], output[:, -count:])
    if not minimal:
        return full
    readout = size * model.basis.samples[0]
    states = xp.concatenate([full.B.T[None], rolled_out(full.B.T, full.A.T, 4 * model.delays - 1)])
    impulse = full.C @ states.swapaxes(1, 2)
    observed = xp.concatenate([readout[None], rolled_out(readout, model.step, 4 * model.delays - 1)])
    drive = xp.linalg.lstsq(observed.reshape(-1, rank), impulse.reshape(-1, count))[0]
    return StateSpace(model.step, drive, readout, full.D)
