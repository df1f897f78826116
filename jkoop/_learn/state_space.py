"""`learn` with a `StateSpaceClosure`, which trains filters of its own."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._choose.choose import choose
from .._choose.request import problem_of, request_for
from .._data.record import Record
from .._estimate.closed import ClosedPlan, closed_by, training_of
from .._forecast.state_space.closure import StateSpaceClosure
from .._forecast.state_space.starts import Starts
from .._judge.judge import judge
from .._model.plan import estimate
from .._numerics.compilation import compiled_unoptimised
from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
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
    problem = problem_of(record, dt, inputs, progress)
    choice = choose(problem, request_for(problem, **settings))
    linear = estimate(choice)
    if resume is not None and not (type(resume.state) is tuple and isinstance(resume.state[0], Starts)):
        raise ValueError("To resume, pass the same closure as the first run had.")
    kinds = (closure, dataclasses.replace(closure, train_filters=False))
    start, joint = ClosedPlan(choice.plan, closure).start(linear.model, choice.problem)
    models, trainings = [], []
    for one, starts in zip(kinds, (None, None) if resume is None else resume.state, strict=True):
        trainings.append(training_of(start, one, joint, progress, starts))
        trial = linear._replace(model=closed_by(linear.model, trainings[-1].closure))
        closed = choice._replace(plan=ClosedPlan(choice.plan, one), trial=trial)
        models.append(judge(estimate(closed), closed))
    earlier = [] if resume is None else [(resume.losses, resume.validation_losses)]
    losses, validated, diverged = _outcome(earlier, trainings[0].losses, trainings[0].closure)
    return Run(*models, losses, validated, diverged, tuple(training.starts for training in trainings))


@numpy_or_eager
def _outcome(earlier: list[Any], losses: Array, closure: StateSpaceClosure) -> tuple[Array, ...]:
    return *(xp.concatenate(parts) for parts in zip(*earlier, losses.T, strict=True)), closure.diverged


@compiled_unoptimised
def _seed(key: PRNGKeyArray) -> Array:
    return jax.random.bits(key, dtype=np.uint32)
