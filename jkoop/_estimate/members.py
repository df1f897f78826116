"""The members of an average: settings that each give a forecaster, with no spectrum and no verdict."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._data.record import Record
from .._data.samples import Values
from .._data.scaling import Preprocess
from .._forecast.forecaster import Analysis, Forecaster
from .._forecast.kernel import KernelClosure
from .._forecast.system import LinearForecaster, Observer
from .._model.forecaster import forecaster_of
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Problem
from .._numerics.derivative import Solved
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._subspace.bases.basis import Basis, Frame, Projection
from .._subspace.bases.function import converted
from .._subspace.estimators.estimator import Estimator
from .._subspace.hankel.problem import HankelProblem, on_record
from .assemble import estimate_at_rank, projected
from .modes.exponentials import Rates
from .modes.line_forecast import WithLines
from .modes.modes import Modes
from .modes.plan import ModePlan

MOST_SEARCHED = 20_000
"""Of the latest samples. The search would spend its budget on more."""


def _project(
    problem: HankelProblem, basis: Basis, estimator: Estimator, dt: Any, rank: int, solution: Any = None
) -> Solved[Projection]:
    return projected(problem.hankel, Frame.of(problem.hankel, dt), rank, basis, estimator, solution)


@dispatched
def unclosed(projection: Projection, basis: Basis, estimator: Estimator, rank: Any) -> LinearForecaster:
    filters, estimate = estimate_at_rank(projection, basis, estimator, rank, xp.array(True))
    return LinearForecaster.of_coordinates(
        estimate.autonomous_system(filters), filters.weights * estimate.active
    )


@dispatched
def _fitted(closure: Forecaster, analysis: Any, values: Any, longest: int) -> Forecaster:
    return closure.fitted(analysis, values, longest)


@dispatched
def _regressions(closure: KernelClosure, analysis: Any, values: Any) -> KernelClosure:
    return closure.candidates(analysis, values)


@dispatched
def pooled(closures: list[KernelClosure], indices: list[int]) -> KernelClosure:
    return KernelClosure.pooled([one.taken(xp.array([i])) for one, i in zip(closures, indices, strict=True)])


_confined = dispatched(KernelClosure.confined_to, cheap=True)


@dispatched(cheap=True)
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


class WindowMember(Member):
    """A closure on a window's coordinates, or with none their linear model."""

    closure: Forecaster | None
    delays: int | None = eqx.field(static=True, default=None)
    """None if the closure needs no coordinates."""
    rank: int = eqx.field(static=True, default=0)

    def fitted(self, training: Training) -> Forecaster:
        if self.closure is None:
            assert self.delays is not None
            projection = training.projection(self.delays, self.rank)
            return unclosed(projection, training.basis, training.estimator, np.int32(self.rank))
        analysis = None if self.delays is None else training.analysis(self.delays, self.rank)
        closure = self.closure.converted(analysis, training.values)
        closure.check_traced((analysis, training.values))
        return _fitted(closure, analysis, training.values, training.longest)


def is_linear_model(member: Member) -> bool:
    return isinstance(member, WindowMember) and member.closure is None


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

    plan: ModePlan

    def fitted(self, training: Training) -> Forecaster:
        record = Record.of(training.recent)
        problem = Problem(record, training.dt, Origin(record.dtype.kind != "c"))
        return _unclosed_of(self.plan.estimate(problem, judged=False).model)


@dispatched(cheap=True)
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


@dispatched
def _with_lines(
    values: Values, rates: Rates, kept: tuple[int, ...], inner: Forecaster, window: int
) -> Forecaster:
    lines = WithLines.of(values, rates[np.array(kept)], min(window, len(values)))
    return dataclasses.replace(lines, inner=_fitted(inner, None, lines.separated(values)[1], len(values)))
