"""Filters and a neural closure trained together, beside the same closure on the SVD's filters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._data.record import Record
from .._estimate.closed import ClosedPlan
from .._forecast.neural import Batches, Descent, NeuralClosure, descend
from .._forecast.windows import real_projection
from .._model.inputs import scaled_values
from .._model.model import Model
from .._model.plan import plan_of, with_plan
from .._numerics.compilation import compiled
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.continuous import under_sum
from .training import TrainingProblem, as_reals

_FILTER_PACE = 0.05
"""The filters move so much more slowly than the network, whose inputs they change."""


class ClosedState(NamedTuple):
    """`learned` has two parameters: the filters' moves away from `family`, and the network."""

    family: AnalyticBasis
    learned: Descent
    fixed: Descent | None
    """The same network's training on the SVD's filters."""

    @property
    def diverged(self) -> Array:
        return self.learned.diverged

    @property
    def best_loss(self) -> Array:
        return self.learned.best_loss

    @property
    def best(self) -> AnalyticBasis:
        return moved(self.family, self.learned.best[0])


class ClosedProblem(NamedTuple):
    closure: NeuralClosure
    batches: Batches
    svd_filters: Array
    linear: TrainingProblem
    key: PRNGKeyArray

    @staticmethod
    def of(
        closure: NeuralClosure, parts: list[Record], reference: Model, linear: TrainingProblem, key: Array
    ) -> "ClosedProblem":
        values, horizon = [part.values for part in parts], len(linear.training.future)
        batches = _batches(reference, values, parts[0].starts, horizon)
        return ClosedProblem(
            closure.converted(reference.basis.samples, parts[0]),
            batches,
            reference.basis.weights,
            linear,
            key,
        )

    def on(self, filters: Array) -> NeuralClosure:
        return self.closure.placed(real_projection(filters, self.svd_filters), self.batches)

    def on_family(self, family: AnalyticBasis) -> NeuralClosure:
        return self.on(under_sum(family, self.linear.frame, self.linear.rank).weights)


@compiled
def _batches(reference: Model, parts: list[Array], starts: Array, horizon: int) -> Batches:
    values = [scaled_values(reference, part, starts) for part in parts]
    return Batches.of(values[0], values[-1], reference.delays, horizon)


def moved(family: AnalyticBasis, moves: list[Array]) -> AnalyticBasis:
    reals, rebuild = as_reals(family)
    return rebuild([start + _FILTER_PACE * move for start, move in zip(reals, moves, strict=True)])


@compiled
def first_closed_state(family: AnalyticBasis, problem: ClosedProblem, optimizer: Any) -> ClosedState:
    network = problem.on(problem.svd_filters).first_network(jax.random.split(problem.key)[0])
    moves, dtype = [jnp.zeros_like(real) for real in as_reals(family)[0]], problem.linear.dt.dtype
    return ClosedState(family, *(Descent.start(p, optimizer, dtype) for p in ((moves, network), network)))


@compiled
def train_closed(
    state: ClosedState, problem: ClosedProblem, optimizer: Any, steps: int
) -> tuple[ClosedState, tuple[Array, Array]]:
    """Both closures start alike and see the same batches."""

    def closure_of(parameters: Any) -> NeuralClosure:
        return problem.on_family(moved(state.family, parameters[0])).with_network(parameters[1])

    assert state.fixed is not None
    settings = (problem.batches, optimizer, problem.key, steps)
    learned, losses = descend(state.learned, closure_of, *settings)
    fixed, _ = descend(state.fixed, problem.on(problem.svd_filters).with_network, *settings)
    return ClosedState(state.family, learned, fixed), losses


@compiled
def _closures(state: ClosedState, problem: ClosedProblem) -> tuple[NeuralClosure, NeuralClosure]:
    assert state.fixed is not None
    learned = problem.on_family(state.best).with_network(state.learned.best[1])
    return learned, problem.on(problem.svd_filters).with_network(state.fixed.best)


def closed_models(state: ClosedState, problem: ClosedProblem, model: Model, svd: Model) -> list[Model]:
    pairs = zip((model, svd), _closures(state, problem), strict=True)
    return [
        with_plan(dataclasses.replace(one, closure=closure), ClosedPlan(plan_of(one), closure, True))
        for one, closure in pairs
    ]
