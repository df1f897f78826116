"""What follows training: whether it diverged, and the model in the filters that it gave."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._estimate.subspace import SubspacePlan
from .._forecast.training import Descent, Losses
from .._model.model import Model
from .._model.plan import Choice, Problem
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._reporting.status import Status
from .._subspace.bases.basis import Basis
from .._subspace.bases.borrowed import Borrowed
from .._subspace.estimators.estimator import Estimator

_BLOWN_UP = 1e6
"""A loss that has grown by this factor has diverged, though it is still finite."""
_OF_THE_RECORD = Status.GAPS_FILLED | Status.RANK_REDUCED | Status.TOO_FEW_DELAYS


def held(basis: Basis, estimator: Estimator, reference: Model, problem: Problem, status: Any) -> Choice:
    """The model in those filters, which a refit keeps, under the scaling of the training stretch."""
    scaling = reference.scaling
    plan = SubspacePlan(reference.delays, reference.rank, basis, estimator, scaling.choice, scaling=scaling)
    found = plan.estimate(problem)
    model = dataclasses.replace(found.model, status=_with_record_status(found.model.status, status))
    return Choice(
        dataclasses.replace(plan, basis=Borrowed(model.basis)), problem, trial=found._replace(model=model)
    )


@dispatched(cheap=True)
def _with_record_status(status: Int[Array, ""], of_svd_model: Int[Array, ""]) -> Int[Array, ""]:
    return status | (of_svd_model & _OF_THE_RECORD.value)


def check_outcome(descent: Descent, losses: Losses) -> Bool[Array, ""]:
    """Whether the run diverged."""
    if concrete(descent.best_loss) == np.inf:
        raise ValueError(
            "The loss is not finite at the start. Check the loss, and that the basis's functions are "
            "independent."
        )
    diverged = _has_blown_up(descent.diverged, losses.training)
    if concrete(diverged):
        warn(
            "Training diverged, so the model is the best from before that. Use a smaller learning rate, or "
            "the default optimiser."
        )
    return diverged


@dispatched(cheap=True)
def _has_blown_up(diverged: Array, losses: Float[Array, " steps"]) -> Bool[Array, ""]:
    return diverged | ~(losses[-1] < _BLOWN_UP * xp.abs(losses[0]) + 1)
