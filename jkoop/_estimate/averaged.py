"""The plan of a fit with a horizon: forecasts of chosen settings, and their weights in an average."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._data.record import Record
from .._data.samples import Values
from .._data.scaling import Preprocess, scaling_of
from .._forecast.average import Average, InSpan
from .._forecast.forecaster import Forecaster
from .._model.model import Model
from .._model.plan import Derived, Estimate, Faults, Plan, Problem
from .._numerics.dispatch import dispatched, to_host
from .._numerics.linalg import adjoint
from .._numerics.namespace import xp
from .._numerics.threads import serial_blas
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import gathered
from .._reporting.status import Status
from .._subspace.bases.basis import Basis
from .closed import closed_by, require_in_memory, without_status
from .faults import without_faults
from .gaps import filled
from .members import Member, Training, is_linear_model

_MOST_SAMPLES = 100_000
"""Of the latest, that the members are fitted to."""


class AveragePlan(Derived):
    """The inner plan gives the spectrum, and the members give the forecasts."""

    basis: Basis
    members: tuple[Member, ...]
    weights: Float[Array, " members"]
    filling: int = eqx.field(static=True)
    """The delays by which gaps are filled."""
    screened: bool = eqx.field(static=True, default=False)
    """Whether the record had spikes, clipping or dropouts. Histories and refits are then screened too."""
    directions: Inexact[Array, "components channels"] | None = None
    """For a wide record, the span in which the members work."""

    def estimate(self, problem: Problem) -> Estimate:
        record = problem.record
        require_in_memory(record)
        with gathered(), serial_blas():
            if self.screened and (seen := concrete(record.values)) is not None:
                record = repaired(record, without_faults(record.with_values(seen))[0], self.filling)
            return super().estimate(problem._replace(record=record))

    def after(self, found: Estimate, problem: Problem) -> Estimate:
        record, model = problem.record, found.model
        values = training_values(record, self.filling, model.scaling.choice, self.directions)
        training = Training(
            values, max(record.lengths), problem.dt, self.basis, model.rule, record.lengths[-1]
        )
        return self.closed(found, [member.fitted(training) for member in self.members])

    def closed(self, found: Estimate, fitted: list[Forecaster]) -> Estimate:
        """With the members as they were fitted. The linear model by itself needs no closure."""
        found = without_status(found, keeping=Status.GAPS_FILLED | Status.BAD_INPUT)
        if len(fitted) == 1 and is_linear_model(self.members[0]):
            return found
        closure = fitted[0] if len(fitted) == 1 else Average(tuple(fitted), self.weights)
        closure = closure if self.directions is None else InSpan(closure, self.directions)
        return found._replace(model=closed_by(found.model, closure))

    def like(self, model: Model) -> AveragePlan:
        return dataclasses.replace(self, inner=self.inner.like(model))

    def advise(self, model: Model, problem: Problem) -> None:
        """The linear model is there to forecast, so what could be said of its modes is left to `trusted`."""

    def for_spectrum(self) -> Plan:
        return self.inner

    @property
    def screening_of_histories(self) -> Faults:
        return "all" if self.screened else "spikes"


def repaired(record: Record, sound: Record, filling: int) -> Record:
    """With the faults filled where they can be. A derivative takes what fills them as constant."""
    faults = np.isnan(sound.values) & ~np.isnan(np.asarray(known(record.values)))
    if not faults.any():
        return record
    return record.with_values(to_host(_replaced(record.values, faults, filled(sound, filling, None).values)))


@dispatched(cheap=True)
def _replaced(values: Array, where: Array, others: Any) -> Array:
    return xp.where(where, others, values).astype(values.dtype)


def training_values(record: Record, filling: int, preprocess: Preprocess, directions: Any = None) -> Values:
    """The last samples in the model's units, with their gaps filled."""
    whole = filled(record, filling, None) if record.has_gaps else record
    return to_host(_scaled(record.values, whole.values, record.starts, preprocess, directions))


@dispatched(lean=True, any_size=True)
def _scaled(measured: Array, values: Array, starts: Array, preprocess: Preprocess, directions: Any) -> Array:
    scaled = scaling_of(measured, starts, preprocess).apply_to_record(values, starts)[-_MOST_SAMPLES:]
    return scaled if directions is None else scaled @ adjoint(directions)
