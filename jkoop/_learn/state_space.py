"""`learn` with a `StateSpaceClosure`, which trains filters of its own."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._choose.inputs.choice import allowing_parameters
from .._data.record import Record
from .._estimate.closed import closed_by, training_of
from .._estimate.inputs.plan import start_of_closures
from .._fit import fit
from .._forecast.state_space.closure import StateSpaceClosure
from .._forecast.state_space.starts import Starts
from .._model.inputs import acting_inputs, input_record, joined
from .._model.plan import recipe_of, with_recipe
from .._model.updated import as_computed
from .._numerics.compilation import compiled_unoptimised
from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
from .._reporting.diagnostics import warn_of_divergence
from .run import Run


def learn_state_space(
    record: Record,
    dt: Any,
    inputs: Any,
    closure: StateSpaceClosure,
    key: PRNGKeyArray | None,
    resume: Run | None,
    progress: bool | None,
    **settings: Any,
) -> Run:
    """`settings` are those of the linear fit that both closures start from."""
    if key is not None:  # as a seed, so that a refit trains from the same starts
        closure = dataclasses.replace(closure, seed=_seed(key))
    with allowing_parameters(closure, None if inputs is None else input_record(record, inputs).values):
        linear = fit(record, dt, inputs=inputs, progress=progress, **settings)
    joint = joined(record, acting_inputs(linear, record, inputs))
    if resume is not None and not (type(resume.state) is tuple and isinstance(resume.state[0], Starts)):
        raise ValueError("To resume, pass the same closure as the first run had.")
    kinds = (closure, dataclasses.replace(closure, train_filters=False))
    start, models, trainings = start_of_closures(linear, joint), [], []
    for one, starts in zip(kinds, (None, None) if resume is None else resume.state, strict=True):
        training = training_of(start, one, joint, progress, starts)
        model = closed_by(linear, training.closure)
        models.append(as_computed(with_recipe(model, dataclasses.replace(recipe_of(linear), closure=one))))
        trainings.append(training)
    warn_of_divergence(models[0].status)
    earlier = [] if resume is None else [(resume.losses, resume.validation_losses)]
    losses, validated, diverged = _outcome(earlier, trainings[0].losses, trainings[0].closure)
    return Run(*models, losses, validated, diverged, tuple(training.starts for training in trainings))


@numpy_or_eager
def _outcome(earlier: list[Any], losses: Array, closure: StateSpaceClosure) -> tuple[Array, ...]:
    return *(xp.concatenate(parts) for parts in zip(*earlier, losses.T, strict=True)), closure.diverged


@compiled_unoptimised
def _seed(key: PRNGKeyArray) -> Array:
    return jax.random.bits(key, dtype=np.uint32)
