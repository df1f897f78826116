"""Fitting a model's closure."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Inexact

from .._data.record import Record
from .._data.scaling import sample_numbers
from .._forecast.forecaster import Forecaster
from .._forecast.state_space.closure import StateSpaceClosure, Training
from .._forecast.windows import Windows
from .._model.fields import ModelFields
from .._model.inputs import are_parameters, in_core_units
from .._numerics.control import when
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit_by
from .._numerics.factorisations import left_svd
from .._numerics.namespace import xp
from .._reporting.status import Status, flag

M = TypeVar("M", bound=ModelFields)
C = TypeVar("C", bound=Forecaster)
_MEASURED = 4096


def with_closure(model: M, closure: Forecaster, record: Record, progress: bool | None = None) -> M:
    """The record is joined with any inputs."""
    if isinstance(closure, StateSpaceClosure):
        return closed_by(model, training_of(model, closure, record, progress, None).closure)
    closure = _checked(model, closure, record)
    return closed_by(model, _fit(closure, model, record.values, record.starts, max(record.lengths)))


def training_of(
    model: ModelFields, closure: StateSpaceClosure, record: Record, progress: bool | None, resumed: Any
) -> Training:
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


@numpy_or_eager
def _flagged(status: Array, closure: Forecaster) -> Array:
    return status | flag(closure.diverged, Status.DIVERGED)


def _checked(model: ModelFields, closure: C, record: Record) -> C:
    if record.on_disk:
        raise ValueError("A closure needs the record in memory. Pass its last part, np.array(y[-100_000:]).")
    if model.known_inputs is not None and record.dtype.kind == "c":
        raise ValueError("With inputs, a closure takes real channels. Stack the real and imaginary parts.")
    closure = closure.converted(analysis_of(model), record, model._input_count)
    closure.check_traced((model.basis.weights, record.values))
    return closure


def scaled_values(model: ModelFields, values: Any, starts: Any) -> Inexact[Array, "time channels"]:
    return in_core_units(model, values, sample_numbers(xp.arange(len(values), dtype=np.int32), starts))


_scaled = numpy_or_eager(scaled_values)


@numpy_or_eager
def analysis_of(model: ModelFields) -> Inexact[Array, "delays channels rank"]:
    """The filters that a closure works from: with inputs those that give the state, and the model's."""
    weights = xp.where(model.active, model.basis.weights, 0)
    if model.known_inputs is None:
        return weights
    state = xp.where(model.active, model.known_inputs.observer.filters, 0)
    return xp.concatenate([state, xp.pad(weights, ((0, 0), (0, model._input_count), (0, 0)))], 2)


@numpy_or_eager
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


@numpy_or_jit_by(lambda closure, model, values, *_: closure.work(model.channels) * len(values))
def _fit(closure: Forecaster, model: ModelFields, values: Array, starts: Array, longest: int) -> Forecaster:
    return closure.fitted(
        analysis_of(model), scaled_values(model, values, starts), longest, model._input_count
    )
