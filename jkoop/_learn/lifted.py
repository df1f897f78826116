"""A nonlinear observable of the channels, trained together with the filters behind it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.record import Record
from .._forecast.neural import Batches, Descent, converted_network, descend
from .._forecast.windows import Windows
from .._model.observable import Observable
from .._numerics.compilation import compiled
from .._numerics.conversion import parameters_of, with_parameters
from .._numerics.linalg import regress, rolled_out, safe_divide
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.continuous import under_sum
from .._subspace.filters.filters import Filters
from .closed import ClosedState, moved
from .training import TrainingProblem, as_reals

_BATCH = 256


@compiled
def _started(observable: Observable, values: Array) -> tuple[Observable, Array]:
    started = observable.started(values)
    return started, started.lift(values)


def first_lift(observable: Any, record: Record) -> tuple[Observable, Record]:
    if not isinstance(observable, Observable):
        raise TypeError("Wrap your network in jkoop.Observable(outputs, network).")
    if record.dtype.kind == "c":
        raise ValueError("An Observable takes real channels. Stack the real and imaginary parts.")
    if observable.network is not None:
        network = converted_network(observable.network, record.channels, observable.outputs, record.dtype)
        observable = dataclasses.replace(observable, network=network)
    observable, values = _started(observable, record.values)
    return observable, record.with_channels(values)


class _LiftedForecast(NamedTuple):
    observable: Observable
    filters: Filters

    def loss(self, windows: Windows) -> Float[Array, ""]:
        """The model's relative error on the measured channels. Its step is regressed on these windows."""
        _, horizon, channels = windows.future.shape
        samples = jnp.concatenate([windows.past, windows.future], 1)
        lifted = self.observable.lift(samples.reshape(-1, channels)).reshape(*samples.shape[:2], -1)
        now, later = (
            jnp.tensordot(lifted[:, lead : lead + len(self.filters.weights)], self.filters.weights, 2)
            for lead in (0, 1)
        )
        step = regress(later.T @ now, now.T @ now)
        readout = self.filters.samples[-1, :channels]
        readouts = rolled_out(readout, step, horizon)
        errors = jnp.einsum("hcr,er->ehc", readouts, now) - windows.future
        return safe_divide((errors**2).mean(), windows.future.var((0, 1)).mean())


class LiftedProblem(NamedTuple):
    observable: Observable
    batches: Batches
    linear: TrainingProblem
    key: PRNGKeyArray

    @staticmethod
    def of(
        observable: Observable, parts: list[Record], linear: TrainingProblem, key: Array
    ) -> "LiftedProblem":
        assert observable.mean is not None
        training, validation = (part.values[:, : len(observable.mean)] for part in (parts[0], parts[-1]))
        sizes = (linear.frame.delays, len(linear.training.future))
        return LiftedProblem(observable, _batches(training, validation, *sizes), linear, key)

    def with_network(self, parameters: Any) -> Observable:
        network = with_parameters(self.observable.network, parameters)
        return dataclasses.replace(self.observable, network=network)


_batches = compiled(Batches.of)


@compiled
def first_lifted_state(family: AnalyticBasis, problem: LiftedProblem, optimizer: Any) -> ClosedState:
    parameters = (
        [jnp.zeros_like(real) for real in as_reals(family)[0]],
        parameters_of(problem.observable.network),
    )
    return ClosedState(family, Descent.start(parameters, optimizer, problem.linear.dt.dtype), None)


@compiled
def train_lifted(
    state: ClosedState, problem: LiftedProblem, optimizer: Any, steps: int
) -> tuple[ClosedState, tuple[Array, Array]]:
    def forecast_of(parameters: Any) -> _LiftedForecast:
        filters = under_sum(moved(state.family, parameters[0]), problem.linear.frame, problem.linear.rank)
        return _LiftedForecast(problem.with_network(parameters[1]), filters)

    learned, losses = descend(
        state.learned, forecast_of, problem.batches, optimizer, problem.key, steps, _BATCH
    )
    return state._replace(learned=learned), losses
