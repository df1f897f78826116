"""The closures that come once the filters are settled: a trained state-space step, or any that is fitted."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._choose.choose import choose
from .._choose.request import request_for
from .._estimate.closed import ClosedPlan, closed_by, fitted_closure, training_of
from .._forecast.forecaster import Forecaster
from .._forecast.neural import NeuralClosure
from .._forecast.state_space.closure import StateSpaceClosure
from .._model.plan import Problem, estimate
from .._numerics.compilation import compiled_unoptimised
from .._numerics.dispatch import dispatched
from .parts import Learned, Parts, Progress


def fitted_filters(problem: Problem, parts: Parts) -> Learned:
    """Where no family is trained, both models start from the linear fit."""
    request = request_for(
        problem, delays=parts.delays, rank=parts.rank, basis=parts.start, preprocess=parts.preprocess
    )
    choice = choose(problem, request)
    return Learned((choice._replace(trial=estimate(choice)),) * 2)


def with_fitted_closure(learned: Learned, closure: Forecaster | None) -> Learned:
    if closure is None or isinstance(closure, NeuralClosure):  # that was trained with the filters
        return learned
    return learned._replace(
        choices=tuple(ClosedPlan(one.plan, closure).extending(one) for one in learned.choices)
    )


def with_trained_step(learned: Learned, parts: Parts, earlier: Progress) -> Learned:
    """The learned model's step trains its filters too, and the SVD model's does not."""
    settings, choices, results = _step_settings(parts), [], []
    kinds = (settings, dataclasses.replace(settings, train_filters=False))
    for choice, kind, resumed in zip(learned.choices, kinds, earlier.steps or (None, None), strict=True):
        assert choice.trial is not None
        plan, model = ClosedPlan(choice.plan, kind), choice.trial.model
        start, joint = plan.start(model, choice.problem)
        results.append(training_of(start, kind, joint, choice.problem.progress, resumed))
        closure: Any = results[-1].closure
        if parts.closure is not None and not isinstance(parts.closure, StateSpaceClosure):
            # With inputs, the linear step served only to train the filters that this closure works from.
            known_inputs = dataclasses.replace(start.known_inputs, observer=closure.step.linear.observer)
            start, plan = (
                dataclasses.replace(start, known_inputs=known_inputs),
                ClosedPlan(choice.plan, parts.closure),
            )
            closure = fitted_closure(parts.closure, start, joint, choice.problem.progress)
        choices.append(
            choice._replace(plan=plan, trial=choice.trial._replace(model=closed_by(model, closure)))
        )
    progress = learned.progress._replace(steps=tuple(result.starts for result in results))
    return Learned(
        tuple(choices), results[0].losses, _has_diverged(results[0].closure), progress, learned.observable
    )


def _step_settings(parts: Parts) -> StateSpaceClosure:
    given = (
        parts.closure
        if isinstance(parts.closure, StateSpaceClosure)
        else StateSpaceClosure(width=0, starts=1)
    )
    changes = dict(
        steps=parts.steps,
        horizon=parts.horizon,
        optimizer=parts.optimiser,
        validation=parts.validation,
        # As a seed, so that a refit trains from the same starts.
        seed=None if parts.key is None else _seed(parts.key),
    )
    return dataclasses.replace(given, **{name: one for name, one in changes.items() if one is not None})


@dispatched(cheap=True)
def _has_diverged(closure: StateSpaceClosure) -> Bool[Array, ""]:
    return closure.diverged


@compiled_unoptimised
def _seed(key: PRNGKeyArray) -> Array:
    return jax.random.bits(key, dtype=np.uint32)
