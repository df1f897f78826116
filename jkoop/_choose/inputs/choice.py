"""`fit` with known inputs: the window and the order if they are left out, and with a horizon the closure."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._data.record import Record
from ..._data.scaling import Preprocess
from ..._estimate.arguments import as_estimator
from ..._estimate.inputs.plan import (
    model_with_inputs,
    with_closure_on_inputs,
    with_dead_time,
    without_outliers,
)
from ..._estimate.rank import RankRule
from ..._forecast.forecaster import Forecaster
from ..._forecast.simulations import Simulations, has_diverged
from ..._forecast.state_space.closure import StateSpaceClosure
from ..._model.diagnose import report, with_notes
from ..._model.inputs import are_parameters, delayed, input_record, joined
from ..._model.model import Model
from ..._model.origin import Origin
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.precision import in_precision, stored_as
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete
from ..._reporting.diagnostics import gathered, handed_on, warn
from ..._reporting.status import Status
from ..._reporting.text import listed
from ..._subspace.bases.basis import Basis
from ..._subspace.bases.canonical_variates import CanonicalVariates
from ..._subspace.bases.hankel_svd import HankelSVD
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.estimators.formulas import Instrumental, PredictionError
from ..by_sweep import in_memory_and_concrete
from .dead_time import first_dead_times
from .orders import Selection
from .trials import (
    Choices,
    Trial,
    by_preference,
    linear_trials,
    nonlinear_sizes,
    scored,
    trial_of,
    windows_to_try,
)

_MOST_SAMPLES, _MOST_SELECTED = 100_000, 20_000
"""On which held-out simulations choose, and the BIC."""
_LEAST_WINDOW = 10
_HIGHEST_FORCED = 6
"""The BIC tries orders up to the one that simulates best, but not beyond this unless they gain."""
_SLACK = 1.1
"""A held-out error that is larger by more than this factor is not so by chance."""
_LEADS, _SIMULATED = 20, 500
"""With no horizon: the leads of the short forecasts, and of the long ones, which catch unstable models."""
_NONLINEAR = StateSpaceClosure(starts=3)
_GAIN = 0.9
"""A nonlinear model chose its start on the held-out part, so it must beat the linear one by this factor."""
_NO_SKILL = 0.97


class _Problem(NamedTuple):
    outputs: Record
    """With gaps for any outliers."""
    driving: Record
    dead: tuple[int, ...]
    """Each input's dead time, in samples."""
    dt: Any
    settings: Choices
    origin: Origin
    progress: bool | None

    @property
    def joint(self) -> Record:
        return joined(self.outputs, delayed(self.driving, self.dead))

    def on_host(self, most: int | None = None) -> "_Problem":
        """With known values. A part of so many samples, for choices, is in float64."""
        outputs, driving = (in_memory_and_concrete(one, self.dt) for one in (self.outputs, self.driving))
        if most is not None:
            with using_numpy():
                parts = (one.sample(most) for one in (outputs, driving))
                outputs, driving = (one.with_channels(in_precision(float, one.values)) for one in parts)
        return self._replace(outputs=outputs, driving=driving, dt=concrete(self.dt))

    def selection(self, delays: int) -> Selection:
        known = self.on_host(_MOST_SELECTED)
        return Selection(known.outputs, known.driving, delays, self.settings)

    def model(
        self, delays: int, rank: int | RankRule | None, closure: Forecaster | None, *notes: str
    ) -> Model:
        joint, inputs = self.joint, self.driving.channels
        with allowing_parameters(closure, self.driving.values):
            model = model_with_inputs(joint, inputs, self.dt, delays, rank, *self.settings, self.origin)
        model = with_dead_time(model, self.dead)
        model = model if closure is None else with_closure_on_inputs(model, closure, joint, self.progress)
        return with_notes(model, 0, notes)


def allowing_parameters(closure: Forecaster | None, inputs: Any) -> contextlib.AbstractContextManager[None]:
    """Constant inputs fix no linear response, but they are all that a model of a family needs."""
    family = (
        isinstance(closure, StateSpaceClosure) and inputs is not None and concrete(are_parameters(inputs))
    )
    return handed_on(dropping="excitation" if family else None)


def fit_with_inputs(
    record: Record,
    inputs: Any,
    dt: Any,
    delays: int | None,
    rank: int | RankRule | None,
    basis: Basis | None,
    estimator: Estimator | None,
    preprocess: Preprocess | None,
    horizon: int | None,
    closure: Forecaster | None,
    origin: Origin,
    progress: bool | None,
) -> Model:
    driving, choosing = input_record(record, inputs), delays is None or horizon is not None
    preprocess = preprocess or Preprocess(center=choosing, scale=choosing and record.channels > 1)
    basis = _checked_basis(basis or (CanonicalVariates() if delays is None else HankelSVD()), preprocess)
    settings = (basis, PredictionError() if estimator is None else as_estimator(estimator, basis), preprocess)
    origin = dataclasses.replace(origin, basis=type(basis).__name__)
    problem = _Problem(record, driving, (0,) * driving.channels, dt, settings, origin, progress)
    problem = _screened(problem) if estimator is None else problem
    closure = closure if closure is None or horizon is None else closure.for_horizon(horizon)
    if delays is not None and (horizon is None or (closure is not None and isinstance(rank, int))):
        problem, rank = _at_window(problem, delays, rank)
        return problem.model(delays, rank, closure)
    if isinstance(rank, RankRule):
        raise ValueError(
            "With inputs, a rank rule needs delays and no horizon. Give a number, or leave it out."
        )
    choice = _linear_choice(problem, delays, rank, horizon)
    if choice is None:
        if horizon is not None:
            raise ValueError(
                "The record has too few samples in a row to choose by held-out simulations. Leave horizon "
                "out, or give fewer delays."
            )
        delays = max(3, (rank or 0) // record.channels + 1)
        note = f"{delays} delays chosen: too few samples to hold any out"
        return problem.model(delays, rank, closure, note)
    problem, best, notes = choice.problem, choice.best, [choice.note]
    if isinstance(closure, StateSpaceClosure) or (
        horizon and not (closure or best.exact or problem.joint.dtype.kind == "c")
    ):
        sizes = nonlinear_sizes(choice.trials, delays, rank, record.channels)
        nonlinear = closure or _NONLINEAR.for_horizon(horizon or _LEADS)
        with jax.core.eval_context():  # a linear choice can then still be differentiated
            trial, model = _best_nonlinear(problem.on_host(), sizes, nonlinear)
        notes.append(
            f"a nonlinear step has {trial.score / best.score:.2g} of the linear model's held-out error"
        )
        if closure or trial.score < _GAIN * best.score:
            nonlinear.check_traced((problem.joint.values, dt))
            with allowing_parameters(nonlinear, driving.values):
                return _with_errors(report(with_notes(model, 0, notes[1:])), trial)
    model = choice.linear.model(best.delays, best.rank, closure, *notes)
    return _with_errors(model, best) if horizon and not closure else model


@contextlib.contextmanager
def _choosing(problem: _Problem) -> Iterator[None]:
    with using_numpy(), serial_blas(), stored_as(problem.dt.dtype):
        yield


def _screened(problem: _Problem) -> _Problem:
    """Without outliers, and with the first estimate of the dead times. Both need known values."""
    values = (problem.outputs.values, problem.driving.values, problem.dt)
    if problem.outputs.on_disk or any(concrete(one) is None for one in values):
        return problem
    inputs = problem.driving.channels
    places: list[int] = []
    # Outliers hide a dead time, and a dead time makes the errors too large to show small outliers.
    for _ in range(2):
        joint, found = without_outliers(problem.joint, inputs)
        if found:
            problem = problem._replace(outputs=problem.outputs.with_values(joint.values[:, :-inputs]))
        known, places = problem.on_host(_MOST_SELECTED), sorted(places + found)
        with _choosing(problem):
            samples = joined(known.outputs, known.driving).values
            problem = problem._replace(dead=first_dead_times(samples, inputs, max(known.outputs.lengths)))
        if not any(problem.dead):
            break
    notes = [f"outliers left out: sample{'s' * (len(places) > 1)} {listed(places)}"] * bool(places)
    return problem._replace(origin=dataclasses.replace(problem.origin, notes=notes))


def _at_window(
    problem: _Problem, delays: int, rank: int | RankRule | None
) -> tuple[_Problem, int | RankRule | None]:
    """With its dead times settled, and the order if it was left out and the BIC can choose it."""
    if not isinstance(problem.settings[1], PredictionError) or not (rank is None or any(problem.dead)):
        return problem, rank
    if concrete(problem.joint.values) is None or problem.outputs.on_disk:
        return problem, rank
    selection, given = problem.selection(delays), rank if isinstance(rank, int) else None
    with _choosing(problem):
        dead, ordered = selection.best(problem.dead, given, 0)
    if rank is None and ordered:
        note = f"rank {ordered[0].rank} chosen by the BIC of the prediction error"
        origin = dataclasses.replace(problem.origin, notes=(*problem.origin.note_texts, note))
        return problem._replace(dead=dead, origin=origin), ordered[0].rank
    return problem._replace(dead=dead), rank


class _Choice(NamedTuple):
    problem: _Problem
    """With its dead times settled."""
    linear: _Problem
    """The same, with the estimator that gave the `best` trial."""
    trials: list[Trial]
    best: Trial
    note: str


def _linear_choice(
    problem: _Problem, delays: int | None, rank: int | None, horizon: int | None
) -> _Choice | None:
    """Held-out simulations choose the window, and the BIC the order. None if too little can be held out."""
    trials = _Trials.of(problem, delays, rank, horizon)
    if trials is None or not isinstance(problem.settings[1], PredictionError):
        return trials and _Choice(problem, problem, trials.every, trials.best, trials.note)
    window = next(
        (n for n in trials.windows if n >= max(trials.best.delays, _LEAST_WINDOW)), trials.windows[-1]
    )
    selection = problem.selection(window)
    with _choosing(problem):
        dead, ordered = selection.best(problem.dead, rank, min(trials.best.rank, _HIGHEST_FORCED))
        feedback = selection.has_feedback()
    if dead != problem.dead:
        problem = problem._replace(dead=dead)
        trials = _Trials.of(problem, delays, rank, horizon) or trials
    with _choosing(problem):
        # Where no linear model fits, the least error of one step need not simulate best. But under feedback
        # the inputs betray the noise, so a biased model simulates better than the true one.
        limit = np.inf if feedback else _SLACK * trials.on_whole_record
        for candidate in ordered:
            if candidate.model and (trial := scored(trials.held_out, candidate.model)).score <= limit:
                note = (
                    f"{window} delays chosen by simulations of the last fifth, rank {trial.rank} by the BIC"
                )
                # The candidate has seen the held-out part, so its own errors there would flatter it.
                best = trial._replace(errors=trials.best.errors)
                return _Choice(problem, problem, trials.every, best, note)
    basis, _, preprocess = problem.settings
    linear = problem._replace(settings=(basis, Instrumental(), preprocess)) if ordered else problem
    return _Choice(problem, linear, trials.every, trials.best, trials.note)


class _Trials(NamedTuple):
    """Of the subspace estimate, at each window and order."""

    held_out: Simulations
    windows: list[int]
    every: list[Trial]
    best: Trial
    on_whole_record: float
    """The score of the best, once it is fitted to the held-out part too."""

    @staticmethod
    def of(problem: _Problem, delays: int | None, rank: int | None, horizon: int | None) -> "_Trials | None":
        inputs, settings, sample = problem.driving.channels, problem.settings, problem.on_host(_MOST_SAMPLES)
        with _choosing(problem):
            known = sample.joint
            windows = [n for n in windows_to_try(known) if n * problem.outputs.channels > (rank or 0)]
            windows = [delays] if delays else windows
            if not windows or not known.whole_windows(2 * windows[-1] + 10):
                return None
            longest = max(known.lengths) if horizon else min(max(known.lengths), 5 * _SIMULATED)
            held_out = Simulations.of(
                xp.asarray(known.values), windows[-1], horizon or _LEADS, longest, inputs
            )
            trials = linear_trials(held_out, known, inputs, windows, rank, settings, problem.progress)
            preferred = by_preference(trials, modal=horizon is None)
            # A spare mode that was stable on the early part can be unstable on the whole record.
            for trial in preferred:
                whole = trial_of(held_out, known, inputs, trial.delays, trial.rank, settings).score
                if whole < 2 * trial.score:
                    return _Trials(held_out, windows, trials, trial, whole)
        return _Trials(held_out, windows, trials, preferred[0], np.inf)

    @property
    def note(self) -> str:
        return f"{self.best.delays} delays and rank {self.best.rank} chosen by simulations of the last fifth"


def _checked_basis(basis: Basis, preprocess: Preprocess) -> Basis:
    if not isinstance(basis, HankelSVD | CanonicalVariates) or preprocess.detrend:
        raise ValueError(
            "With inputs, keep the default basis or use CanonicalVariates(), and centre rather than detrend."
        )
    if isinstance(basis, HankelSVD) and basis != HankelSVD():
        warn("With inputs the SVD is of a small dense matrix, so the solver is not used. Leave it out.")
    return basis if isinstance(basis, CanonicalVariates) else HankelSVD()


def _best_nonlinear(
    problem: _Problem, sizes: list[tuple[int, int]], closure: Forecaster
) -> tuple[Trial, Model]:
    """The linear model is only the start, so what a fit would say of its modes is left to `trusted`."""
    tried = []
    for delays, rank in sizes:
        with gathered():
            model = problem.model(delays, rank, closure)
        assert isinstance(model.closure, StateSpaceClosure)
        tried.append((Trial(delays, rank, np.asarray(model.closure.held_out_errors), 0), model))
    trial, model = min(tried, key=lambda pair: pair[0].score)
    status = np.asarray(model.status) & np.int32(Status.DIVERGED | Status.DEFECTIVE | Status.WEAK_INPUT)
    return trial, dataclasses.replace(model, status=jax.device_put(status))


def _with_errors(model: Model, trial: Trial) -> Model:
    short, long = trial.errors
    note = f"its held-out error is {short:.2g} of the spread over the horizon, and {long:.2g} in long runs"
    status = Status.DIVERGED * bool(has_diverged(trial.errors))
    if not status and short > _NO_SKILL:
        status = Status.NO_SKILL
        warn(
            "On held-out data the model does no better than the mean. Check that the inputs drive the "
            "data, or try a shorter horizon."
        )
    return with_notes(model, status, [note])
