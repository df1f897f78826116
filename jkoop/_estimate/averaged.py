"""The recipe of a fit with a horizon: forecasts of chosen settings, and their weights in an average."""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._data.record import Record
from .._data.samples import Values
from .._data.scaling import Preprocess, scaling_of
from .._forecast.average import Average, InSpan
from .._forecast.forecaster import Analysis, Forecaster
from .._forecast.kernel import KernelClosure
from .._forecast.system import LinearForecaster, Observer
from .._model.forecaster import forecaster_of
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Faults, Recipe
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit, numpy_or_replay, to_host
from .._numerics.linalg import adjoint
from .._numerics.namespace import xp
from .._numerics.threads import serial_blas
from .._numerics.tracing import concrete, known
from .._reporting.diagnostics import gathered
from .._reporting.status import Status
from .._subspace.bases.basis import Basis, Frame, Projection
from .._subspace.bases.function import converted
from .._subspace.estimators.estimator import Estimator
from .._subspace.hankel.problem import HankelProblem, on_record
from .assemble import estimate_at_rank
from .closed import closed_by
from .faults import without_faults
from .gaps import filled
from .modes.exponentials import Rates
from .modes.line_forecast import WithLines
from .modes.plan import Modes
from .subspace import Settings

MOST_SAMPLES, MOST_SEARCHED = 100_000, 20_000


def _project(problem: HankelProblem, basis: Basis, estimator: Estimator, dt: Any, rank: int) -> Projection:
    projection = basis.project(problem.hankel, Frame.of(problem.hankel, dt), rank)
    return projection.with_instruments(problem.hankel) if estimator.needs_instruments else projection


@numpy_or_jit
def unclosed(projection: Projection, basis: Basis, estimator: Estimator, rank: Any) -> LinearForecaster:
    filters, estimate = estimate_at_rank(projection, basis, estimator, rank, xp.array(True))
    return LinearForecaster.of_coordinates(
        estimate.autonomous_system(filters), filters.weights * estimate.active
    )


@numpy_or_jit
def _fitted(closure: Forecaster, analysis: Any, values: Any, longest: int) -> Forecaster:
    return closure.fitted(analysis, values, longest)


@numpy_or_jit
def _regressions(closure: KernelClosure, analysis: Any, values: Any) -> KernelClosure:
    return closure.candidates(analysis, values)


@numpy_or_jit
def pooled(closures: list[KernelClosure], indices: list[int]) -> KernelClosure:
    return KernelClosure.pooled([one.taken(xp.array([i])) for one, i in zip(closures, indices, strict=True)])


_confined = numpy_or_eager(KernelClosure.confined_to)


@numpy_or_eager
def _analysis(projection: Projection) -> Analysis:
    return projection.filters.weights * projection.above_tolerance


class Training(NamedTuple):
    """Scaled samples, with trajectories joined by NaN, and the way to their delay coordinates."""

    values: Values
    longest: int
    dt: Any
    basis: Basis
    estimator: Estimator
    last: int
    """The length of the last trajectory."""

    @property
    def recent(self) -> Values:
        """What lines are fitted to. They keep their phases only within a trajectory."""
        return self.values[-min(self.last, MOST_SEARCHED) :]

    def projection(self, delays: int, rank: int) -> Projection:
        record = Record.of(self.values)
        rank = max(1, min(rank, delays * record.channels, record.whole_windows(delays + 1) // 2))
        settings = (converted(self.basis, rank, delays, self.dt), self.estimator, self.dt, rank)
        instruments = self.basis.needs_instruments or self.estimator.needs_instruments
        return on_record(_project, record, delays, Preprocess(), *settings, instruments=instruments)

    def analysis(self, delays: int, rank: int) -> Analysis:
        return _analysis(self.projection(delays, rank))

    def regressions(self, closure: KernelClosure, delays: int, rank: int) -> KernelClosure:
        return _regressions(closure, self.analysis(delays, rank), self.values)


class Member(eqx.Module):
    """The settings of one forecast."""

    @abc.abstractmethod
    def fitted(self, training: Training) -> Forecaster: ...


class LinearMember(Member):
    delays: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)

    def fitted(self, training: Training) -> Forecaster:
        projection = training.projection(self.delays, self.rank)
        return unclosed(projection, training.basis, training.estimator, np.int32(self.rank))


class ClosureMember(Member):
    closure: Forecaster
    delays: int | None = eqx.field(static=True, default=None)
    """None if it needs no coordinates."""
    rank: int = eqx.field(static=True, default=0)

    def fitted(self, training: Training) -> Forecaster:
        analysis = None if self.delays is None else training.analysis(self.delays, self.rank)
        closure = self.closure.converted(analysis, training.values)
        closure.check_traced((analysis, training.values))
        return _fitted(closure, analysis, training.values, training.longest)


class KernelMember(Member):
    closure: KernelClosure
    windows: tuple[int, ...] = eqx.field(static=True)
    indices: tuple[int, ...] = eqx.field(static=True)
    """Of each regression, among the closure's settings for its window."""
    rank: int = eqx.field(static=True)
    confined: bool = eqx.field(static=True, default=False)
    """Whether forecasts stay within the record's very range."""

    def fitted(self, training: Training) -> Forecaster:
        every = {n: training.regressions(self.closure, n, self.rank) for n in set(self.windows)}
        return self.bounded(pooled([every[n] for n in self.windows], list(self.indices)), training.values)

    def bounded(self, closure: KernelClosure, values: Values) -> KernelClosure:
        return _confined(closure, values) if self.confined else closure


class ModesMember(Member):
    """The model of a fit with no settings."""

    modes: Modes
    delays: int = eqx.field(static=True)
    rule: Estimator

    def fitted(self, training: Training) -> Forecaster:
        record = Record.of(training.recent)
        modes, origin = self.modes.for_record(record), Origin(record.dtype.kind != "c")
        found = modes.estimate(record, judged=False)
        return _unclosed_of(modes.model(found, record, training.dt, self.delays, self.rule, origin))


@numpy_or_eager
def _unclosed_of(model: Model) -> LinearForecaster:
    """In the units of the record that it was fitted to, which must not have been centred."""
    own, gain = forecaster_of(model), model.scaling.gain[:, None]
    assert isinstance(own, LinearForecaster)
    return LinearForecaster(own.system._replace(C=own.system.C * gain), Observer(own.observer.filters / gain))


class LinesMember(Member):
    """Lines that the search found, as with no settings, and a closure for what they leave."""

    modes: Modes | int
    """Or a season, for all of its harmonics."""
    kept: tuple[int, ...] = eqx.field(static=True)
    inner: Forecaster
    window: int = eqx.field(static=True)

    def fitted(self, training: Training) -> Forecaster:
        return self.at_rates(training.recent, line_rates(self.modes, training.recent))

    def at_rates(self, values: Values, rates: Rates) -> Forecaster:
        return _with_lines(values, rates, self.kept, self.inner, self.window)


def line_rates(modes: Modes | int, values: Values) -> Rates:
    if isinstance(modes, int):
        return (2j * np.pi * np.fft.fftfreq(modes)).astype(np.result_type(values.dtype, np.complex64))
    record = Record.of(values)
    return modes.for_record(record).estimate(record, judged=False).rates


@numpy_or_jit
def _with_lines(
    values: Values, rates: Rates, kept: tuple[int, ...], inner: Forecaster, window: int
) -> Forecaster:
    lines = WithLines.of(values, rates[np.array(kept)], min(window, len(values)))
    return dataclasses.replace(lines, inner=_fitted(inner, None, lines.separated(values)[1], len(values)))


class Forecasting(Recipe):
    linear: Settings
    basis: Basis
    members: tuple[Member, ...]
    weights: Float[Array, " members"]
    filling: int = eqx.field(static=True)
    """The delays by which gaps are filled."""
    directions: Inexact[Array, "components channels"] | None = None
    """For a wide record, the span in which the members work."""

    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        if record.on_disk:
            raise ValueError(
                "A closure needs the record in memory. Pass its last part, np.array(y[-100_000:])."
            )
        with gathered(), serial_blas():
            model = self.linear.refit(like, record, dt, origin, None)
            values = training_values(record, self.filling, like.scaling.choice, self.directions)
            training = Training(values, max(record.lengths), dt, self.basis, like.rule, record.lengths[-1])
            return self.closed(model, [member.fitted(training) for member in self.members])

    @property
    def screening_of_histories(self) -> Faults:
        return "spikes"

    def for_spectrum(self) -> Settings:
        return self.linear

    def closed(self, model: Model, closures: list[Forecaster]) -> Model:
        closure = closures[0] if len(closures) == 1 else Average(tuple(closures), self.weights)
        if len(closures) == 1 and isinstance(self.members[0], LinearMember):
            return dataclasses.replace(model, status=_of_the_record(model.status))
        closure = closure if self.directions is None else InSpan(closure, self.directions)
        return closed_by(dataclasses.replace(model, status=_of_the_record(model.status)), closure)


class ScreenedForecasting(Forecasting):
    """For a record that had spikes, clipping or dropouts. Histories and refits are then screened too."""

    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        if (seen := concrete(record.values)) is not None and not record.on_disk:
            with gathered():
                record = repaired(record, without_faults(record.with_values(seen))[0], self.filling)
        return super().refit(like, record, dt, origin, inputs)

    @property
    def screening_of_histories(self) -> Faults:
        return "all"


@numpy_or_eager
def _of_the_record(status: Array) -> Array:
    """The linear model is there to forecast, so what a fit would say of its modes is left to `trusted`."""
    return status & np.int32(Status.GAPS_FILLED | Status.BAD_INPUT)


def repaired(record: Record, sound: Record, filling: int) -> Record:
    """With the faults filled where they can be. A derivative takes what fills them as constant."""
    faults = np.isnan(sound.values) & ~np.isnan(np.asarray(known(record.values)))
    if not faults.any():
        return record
    return record.with_values(to_host(_replaced(record.values, faults, filled(sound, filling, None).values)))


@numpy_or_eager
def _replaced(values: Array, where: Array, others: Any) -> Array:
    return xp.where(where, others, values).astype(values.dtype)


def training_values(record: Record, filling: int, preprocess: Preprocess, directions: Any = None) -> Values:
    """The last samples in the model's units, with their gaps filled."""
    whole = filled(record, filling, None) if record.has_gaps else record
    return to_host(_scaled(record.values, whole.values, record.starts, preprocess, directions))


@functools.partial(numpy_or_replay, any_size=True)
def _scaled(measured: Array, values: Array, starts: Array, preprocess: Preprocess, directions: Any) -> Array:
    scaled = scaling_of(measured, starts, preprocess).apply_to_record(values, starts)[-MOST_SAMPLES:]
    return scaled if directions is None else scaled @ adjoint(directions)
