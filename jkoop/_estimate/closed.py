"""A closure, fitted on the model that another plan gives."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from .._data.record import Record
from .._forecast.forecaster import Forecaster
from .._forecast.state_space.closure import StateSpaceClosure, TrainedStep
from .._forecast.windows import Windows
from .._model.fields import ModelFields
from .._model.inputs import are_parameters, scaled_values
from .._model.plan import Derived, Estimate, Faults, Plan, Problem
from .._numerics.control import when
from .._numerics.dispatch import dispatched
from .._numerics.factorisations import left_svd
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.diagnostics import handed_on
from .._reporting.status import Status, flag
from .inputs.plan import InputPlan

M = TypeVar("M", bound=ModelFields)
C = TypeVar("C", bound=Forecaster)
_MEASURED = 4096
"""Windows that give the coordinates' scales, to a few percent."""


class ClosedPlan(Derived):
    closure: Forecaster
    """Its settings, as they were before it was fitted."""
    trained: bool = eqx.field(static=True, default=False)
    """Whether it was learned together with the filters, so that it stays as it is."""

    def after(self, found: Estimate, problem: Problem) -> Estimate:
        closure = self.closure
        if not self.trained:
            start, joint = self.start(found.model, problem)
            closure = fitted_closure(closure, start, joint, problem.progress)
        return found._replace(model=closed_by(found.model, closure))

    def start(self, model: Any, problem: Problem) -> tuple[Any, Record]:
        """The model whose coordinates the closure works from, and the record joined with any inputs."""
        if isinstance(self.inner, InputPlan):
            return self.inner.start_of_closures(model, problem)
        return model, problem.record

    def like(self, model: Any) -> "ClosedPlan":
        return ClosedPlan(
            self.inner.like(model), model.closure if self.trained else self.closure, self.trained
        )

    def advise(self, model: Any, problem: Problem) -> None:
        # Constant inputs fix no linear response, but they are all that a nonlinear model of a family needs.
        nonlinear = isinstance(self.closure, StateSpaceClosure)
        family = nonlinear and problem.inputs is not None and concrete(are_parameters(problem.inputs.values))
        with handed_on(dropping="excitation" if family else None):
            self.inner.advise(model, problem)

    def for_spectrum(self) -> Plan:
        return self.inner.for_spectrum()

    @property
    def screening_of_histories(self) -> Faults:
        return self.inner.screening_of_histories


def fitted_closure(
    closure: Forecaster, model: ModelFields, joint: Record, progress: bool | None
) -> Forecaster:
    if isinstance(closure, StateSpaceClosure):
        return training_of(model, closure, joint, progress, None).closure
    return _fit(_checked(model, closure, joint), model, joint.values, joint.starts, max(joint.lengths))


def training_of(
    model: ModelFields, closure: StateSpaceClosure, record: Record, progress: bool | None, resumed: Any
) -> TrainedStep:
    """It compiles its own stages, so that it can show progress."""
    closure, values = _checked(model, closure, record), _scaled(model, record.values, record.starts)
    longest = (
        max(record.lengths) if record.runs is None or model.known_inputs else int(record.runs[:, 1].max())
    )
    return closure.training(
        _first_filters(model, values), values, longest, model._input_count, progress, resumed
    )


def closed_by(model: M, closure: Forecaster) -> M:
    return dataclasses.replace(model, closure=closure, status=_flagged(model.status, closure))


@dispatched(cheap=True)
def _flagged(status: Array, closure: Forecaster) -> Array:
    return status | flag(closure.diverged, Status.DIVERGED)


def without_status(found: Estimate, keeping: Status) -> Estimate:
    """For a linear model that is only a closure's start, so that its own troubles are not the model's."""
    own, of_modes = _masked((found.model.status, found.evidence.status), keeping.value)
    return Estimate(dataclasses.replace(found.model, status=own), found.evidence._replace(status=of_modes))


@dispatched(cheap=True)
def _masked(statuses: tuple[Array, ...], bits: int) -> list[Array]:
    return [status & np.int32(bits) for status in statuses]


def require_in_memory(record: Record) -> None:
    if record.on_disk:
        raise ValueError("A closure needs the record in memory. Pass its last part, np.array(y[-100_000:]).")


def _checked(model: ModelFields, closure: C, record: Record) -> C:
    require_in_memory(record)
    if model.known_inputs is not None and record.dtype.kind == "c":
        raise ValueError("With inputs, a closure takes real channels. Stack the real and imaginary parts.")
    closure = closure.converted(analysis_of(model), record, model._input_count)
    closure.check_traced((model.basis.weights, record.values))
    return closure


_scaled = dispatched(scaled_values, cheap=True)


@dispatched(cheap=True)
def analysis_of(model: ModelFields) -> Inexact[Array, "delays channels rank"]:
    """The filters that a closure works from: with inputs those that give the state, and the model's."""
    weights = xp.where(model.active, model.basis.weights, 0)
    if model.known_inputs is None:
        return weights
    state = xp.where(model.active, model.known_inputs.observer.filters, 0)
    return xp.concatenate([state, xp.pad(weights, ((0, 0), (0, model._input_count), (0, 0)))], 2)


@dispatched(cheap=True)
def _first_filters(model: ModelFields, values: Array) -> Inexact[Array, "delays channels rank"]:
    """Parameters force no window, so its leading SVD coordinates are a state.

    They keep what a linear model cannot predict, which a nonlinear step needs. The linear observer does not.
    """
    filters = analysis_of(model)[..., : model.rank]
    if model.known_inputs is None:
        return filters
    outputs, inputs = xp.split(values, [model.channels], 1)

    def by_svd() -> Array:
        rows = Windows.of(outputs, model.delays).spread(_MEASURED).rows(0)
        vectors = left_svd((rows - rows.mean(0)).T)[0][:, : model.rank]
        return xp.pad(
            vectors.reshape(model.delays, model.channels, -1), ((0, 0), (0, inputs.shape[1]), (0, 0))
        )

    return when(are_parameters(inputs), by_svd, filters)


@dispatched(work=lambda closure, model, values, *_: closure.work(model.channels) * len(values))
def _fit(closure: Forecaster, model: ModelFields, values: Array, starts: Array, longest: int) -> Forecaster:
    return closure.fitted(
        analysis_of(model), scaled_values(model, values, starts), longest, model._input_count
    )
