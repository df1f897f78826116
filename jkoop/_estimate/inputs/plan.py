"""The model of a record with inputs, at a given window."""

from __future__ import annotations

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..._data.record import Record
from ..._data.scaling import Preprocess
from ..._data.source import padded_for_reuse
from ..._judge.advice import advise_on_settings
from ..._judge.judge import with_notes
from ..._model.inputs import delayed, joined, scaled_values
from ..._model.model import Model
from ..._model.plan import Estimate, Faults, Plan, Problem
from ..._numerics.dispatch import dispatched
from ..._numerics.namespace import module_for, using_numpy
from ..._numerics.precision import in_precision
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete
from ..._reporting.limits import require_memory
from ..._subspace.bases.basis import Basis
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.estimators.formulas import PredictionError
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.past_future import past_and_future
from ..rank import at_usable_rank
from .instruments import Instrumented, instrumented
from .optimal_model import is_affordable, refined
from .outliers import outliers_of
from .realisation import identified
from .stretches import Layout

_SHORTEST_ROW = 30
"""Samples. In a shorter one, the first state and the noise's lags take up most."""


_MOST_ROWS_FOR_ONE_THREAD = 128
"""On smaller matrices, BLAS's threads cost more than they save."""


class InputPlan(Plan):
    """The subspace estimate, and from it the least prediction error if the estimator asks for that."""

    delays: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    basis: Basis
    estimator: Estimator
    preprocess: Preprocess
    dead_samples: tuple[int, ...] = eqx.field(static=True, default=())
    """Empty if no input is delayed."""

    def joint(self, problem: Problem) -> Record:
        """The record, beside the inputs as they reach the system."""
        assert problem.inputs is not None
        joint = joined(problem.record, delayed(problem.inputs, self.dead_samples))
        screened = isinstance(self.estimator, PredictionError) and not problem.fixed_shapes
        return without_outliers(joint, problem.inputs.channels)[0] if screened else joint

    def estimate(self, problem: Problem) -> Estimate:
        joint, channels = self.joint(problem), problem.record.channels
        inputs = joint.channels - channels
        spare = require_spare_windows(joint, inputs, self.delays) if not problem.fixed_shapes else 0

        def run(rank: int) -> Estimate:
            start = identified(
                data, problem.dt, rank, self.basis, self.estimator, joint.shortest, problem.origin
            )
            layout = isinstance(self.estimator, PredictionError) and layout_for(
                joint, inputs, self.delays, rank
            )
            return _refined(start, data, joint.values, joint.starts, layout) if layout else start

        with serial_blas(self.delays * joint.channels <= _MOST_ROWS_FOR_ONE_THREAD):
            data, rows = regressed(joint, inputs, self.delays, self.preprocess), self.delays * channels
            found = (
                run(self.rank) if problem.fixed_shapes else at_usable_rank(run, self.rank, rows, spare, True)
            )
        known_inputs = dataclasses.replace(found.model.known_inputs, dead_samples=self.dead_samples)
        model = dataclasses.replace(found.model, known_inputs=known_inputs)
        if not data.past:
            note = "too few windows have one before them, so only modes that fit exactly are trusted"
            model = with_notes(model, 0, [note])
        return found._replace(model=model)

    def start_of_closures(self, model: Model, problem: Problem) -> tuple[Model, Record]:
        """The subspace estimate, whose state is what the past outputs predict; and the joined record.

        The prediction error takes what is nonlinear for noise, so its own state hides that from a closure.
        """
        joint = self.joint(problem)
        if model.noise is None:
            return model, joint
        data = regressed(joint, model._input_count, self.delays, self.preprocess)
        start = identified(
            data, model.dt, model.rank, self.basis, self.estimator, model.shortest, model.origin
        )
        return start.model, joint

    def like(self, model: Model) -> InputPlan:
        return dataclasses.replace(self, rank=model.rank, estimator=model.rule)

    def advise(self, model: Model, problem: Problem) -> None:
        advise_on_settings(model)

    @property
    def screening_of_histories(self) -> Faults:
        return "spikes"


def spare_windows(joint: Record, inputs: int, delays: int) -> int:
    """Those that are left once a constant and the response to a window of inputs are fitted."""
    return joint.whole_windows(delays + 1) - ((delays + 1) * inputs + 1)


def require_spare_windows(joint: Record, inputs: int, delays: int) -> int:
    spare, windows = spare_windows(joint, inputs, delays), joint.whole_windows(delays + 1)
    if spare < 1:
        raise ValueError(
            f"The response to {delays} delays of the inputs takes over {windows - spare} whole windows to "
            f"fit, and there are {windows}. Use fewer delays."
        )
    return spare


def without_outliers(joint: Record, inputs: int) -> tuple[Record, list[int]]:
    """With gaps for them, and their places. Under `jit` and `vmap` the record is taken as it is."""
    seen = None if joint.on_disk else concrete(joint.values)
    if seen is None:
        return joint, []
    with using_numpy(), serial_blas():
        found = np.pad(outliers_of(in_precision(float, seen), inputs), ((0, 0), (0, inputs)))
    if not found.any():
        return joint, []
    values = module_for([joint.values]).where(found, np.nan, joint.values)
    return joint.with_values(values), np.flatnonzero(found.any(1)).tolist()


def has_instruments(joint: Record, inputs: int, delays: int) -> bool:
    """Whether enough windows have a whole one before them: more than there are regressors, by a half."""
    regressors = delays * joint.channels + (delays + 1) * inputs + 1
    return joint.whole_windows(past_and_future(delays)) >= 1.5 * regressors


def regressed(joint: Record, inputs: int, delays: int, preprocess: Preprocess) -> Instrumented:
    past = delays * has_instruments(joint, inputs, delays)
    size = 32 * ((past + delays + 1) * joint.channels) ** 2 * joint.dtype.itemsize
    require_memory(size, f"A fit with inputs and {delays:,} delays", "Use fewer.")
    values = padded_for_reuse(np.asarray(joint.values) if joint.on_disk else joint.values)
    return instrumented(values, joint.starts, inputs, delays, past, preprocess, chunk_samples())


def layout_for(joint: Record, inputs: int, delays: int, rank: int) -> Layout | None:
    """Of the rows for the prediction error. None if the record is too short, or the model too large."""
    channels = joint.channels - inputs
    if (
        not (has_instruments(joint, inputs, delays) and is_affordable(rank, channels, inputs))
        or joint.on_disk
    ):
        return None
    return Layout.of(joint, max(past_and_future(delays), _SHORTEST_ROW))


@dispatched
def _refined(start: Estimate, data: Instrumented, values: Array, starts: Array, layout: Layout) -> Estimate:
    return refined(start, data, scaled_values(start.model, values, starts), layout)
