"""The plan with known inputs: dead times, a window and an order, and with a horizon the closure."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..._data.record import Record
from ..._estimate.closed import ClosedPlan, without_status
from ..._estimate.inputs.plan import InputPlan, regressed, require_spare_windows, without_outliers
from ..._estimate.rank import GavishDonoho, RankRule
from ..._forecast.forecaster import Forecaster
from ..._forecast.naive import NO_SKILL
from ..._forecast.simulations import Simulations, has_diverged
from ..._forecast.state_space.closure import StateSpaceClosure
from ..._model.inputs import delayed, joined
from ..._model.plan import Choice, Problem
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.precision import in_precision, stored_as
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete
from ..._reporting.diagnostics import gathered, warn
from ..._reporting.status import Status
from ..._reporting.text import listed
from ..._subspace.estimators.formulas import Instrumental, PredictionError
from ..request import Request, on_host
from .dead_time import first_dead_times
from .orders import Selection
from .trials import (
    Trial,
    by_preference,
    linear_trials,
    nonlinear_sizes,
    order_by_rule,
    scored,
    significant_order,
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


class _Draft(NamedTuple):
    """What has been settled so far."""

    problem: Problem
    """With gaps for any outliers."""
    request: Request
    dead: tuple[int, ...]
    """Each input's dead time, in samples."""
    notes: tuple[str, ...] = ()

    @property
    def inputs(self) -> Record:
        assert self.problem.inputs is not None
        return self.problem.inputs

    @property
    def joint(self) -> Record:
        return joined(self.problem.record, delayed(self.inputs, self.dead))

    @property
    def minimises_prediction_error(self) -> bool:
        return isinstance(self.request.estimator, PredictionError)

    @property
    def is_known(self) -> bool:
        values = (self.problem.record.values, self.inputs.values, self.problem.dt)
        return not self.problem.record.on_disk and all(concrete(one) is not None for one in values)

    def sample(self, most: int) -> "_Draft":
        """A part of about so many samples, in float64, to choose on."""
        known = on_host(self.problem)
        with using_numpy():
            parts = (one.sample(most) for one in (known.record, known.inputs) if one)
            record, inputs = (one.with_channels(in_precision(float, one.values)) for one in parts)
        return self._replace(problem=known._replace(record=record, inputs=inputs))

    def selection(self, delays: int) -> Selection:
        sample = self.sample(_MOST_SELECTED)
        return Selection(sample.problem.record, sample.inputs, delays, self.request)

    def noting(self, note: str) -> "_Draft":
        return self._replace(notes=(*self.notes, note))

    def choice(self, delays: int, rank: int | RankRule | None, closure: Forecaster | None) -> Choice:
        if not isinstance(rank, int):
            return self._with_order_by_rule(delays, rank, closure)
        request, dead = self.request, self.dead if any(self.dead) else ()
        plan = InputPlan(delays, rank, request.basis, request.estimator, request.preprocess, dead)
        return Choice(plan if closure is None else ClosedPlan(plan, closure), self.problem, self.notes)

    def _with_order_by_rule(self, delays: int, rule: RankRule | None, closure: Forecaster | None) -> Choice:
        joint = self.joint
        spare = require_spare_windows(joint, self.inputs.channels, delays)
        data = regressed(joint.without_derivative(), self.inputs.channels, delays, self.request.preprocess)
        if rule is not None or not data.past:
            return self.choice(delays, order_by_rule(rule or GavishDonoho(), data, spare), closure)
        rank = significant_order(data)
        note = f"rank {rank} chosen: so many canonical correlations stand above those of noise"
        return self.noting(note).choice(delays, rank, closure)


def choose_with_inputs(problem: Problem, request: Request) -> Choice:
    assert problem.inputs is not None
    delays, rank, horizon, closure = request.delays, request.rank, request.horizon, request.closure
    draft = _screened(_Draft(problem, request, (0,) * problem.inputs.channels))
    closure = closure if closure is None or horizon is None else closure.for_horizon(horizon)
    if delays is not None and (horizon is None or (closure is not None and isinstance(rank, int))):
        draft, rank = _at_window(draft, delays, rank)
        return draft.choice(delays, rank, closure)
    if isinstance(rank, RankRule):
        raise ValueError(
            "With inputs, a rank rule needs delays and no horizon. Give a number, or leave it out."
        )

    linear = _linear_choice(draft, delays, rank, horizon)
    if linear is None:
        if horizon is not None:
            raise ValueError(
                "The record has too few samples in a row to choose by held-out simulations. Leave horizon "
                "out, or give fewer delays."
            )
        delays = max(3, (rank or 0) // problem.record.channels + 1)
        return draft.noting(f"{delays} delays chosen: too few samples to hold any out").choice(
            delays, rank, closure
        )

    draft, best = linear.draft._replace(request=request), linear.best
    chosen = linear.draft.noting(linear.note)
    may_gain = horizon and not closure and not best.exact and draft.joint.dtype.kind != "c"
    if may_gain or isinstance(closure, StateSpaceClosure):
        sizes = nonlinear_sizes(linear.trials, delays, rank, problem.record.channels)
        nonlinear = closure or _NONLINEAR.for_horizon(horizon or _LEADS)
        with jax.core.eval_context():  # a linear choice can then still be differentiated
            trial, choice = _best_nonlinear(draft._replace(problem=on_host(draft.problem)), sizes, nonlinear)
        note = f"a nonlinear step has {trial.score / best.score:.2g} of the linear model's held-out error"
        if closure or trial.score < _GAIN * best.score:
            nonlinear.check_traced((draft.joint.values, problem.dt))
            return _with_errors(choice._replace(notes=(*choice.notes, note)), trial)
        chosen = chosen.noting(note)
    choice = chosen.choice(best.delays, best.rank, closure)
    return _with_errors(choice, best) if horizon and not closure else choice


@contextlib.contextmanager
def _choosing(draft: _Draft) -> Iterator[None]:
    with using_numpy(), serial_blas(), stored_as(draft.problem.dt.dtype):
        yield


def _screened(draft: _Draft) -> _Draft:
    """Without outliers, and with the first estimate of the dead times. Both need known values."""
    if not (draft.minimises_prediction_error and draft.is_known):
        return draft
    inputs = draft.inputs.channels
    places: list[int] = []
    # Outliers hide a dead time, and a dead time makes the errors too large to show small outliers.
    for _ in range(2):
        joint, found = without_outliers(draft.joint, inputs)
        if found:
            record = draft.problem.record.with_values(joint.values[:, :-inputs])
            draft = draft._replace(problem=draft.problem._replace(record=record))
        known, places = draft.sample(_MOST_SELECTED).problem, sorted(places + found)
        with _choosing(draft):
            samples = joined(known.record, known.inputs).values
            draft = draft._replace(dead=first_dead_times(samples, inputs, max(known.record.lengths)))
        if not any(draft.dead):
            break
    return (
        draft.noting(f"outliers left out: sample{'s' * (len(places) > 1)} {listed(places)}")
        if places
        else draft
    )


def _at_window(
    draft: _Draft, delays: int, rank: int | RankRule | None
) -> tuple[_Draft, int | RankRule | None]:
    """With its dead times settled, and the order if it was left out and the BIC can choose it."""
    if not (draft.minimises_prediction_error and draft.is_known and (rank is None or any(draft.dead))):
        return draft, rank
    selection, given = draft.selection(delays), rank if isinstance(rank, int) else None
    with _choosing(draft):
        dead, ordered = selection.best(draft.dead, given, 0)
    draft = draft._replace(dead=dead)
    if rank is None and ordered:
        return draft.noting(f"rank {ordered[0].rank} chosen by the BIC of the prediction error"), ordered[
            0
        ].rank
    return draft, rank


class _LinearChoice(NamedTuple):
    draft: _Draft
    """With its dead times settled, and the estimator that gave the `best` trial."""
    trials: list[Trial]
    best: Trial
    note: str


def _linear_choice(
    draft: _Draft, delays: int | None, rank: int | None, horizon: int | None
) -> _LinearChoice | None:
    """Held-out simulations choose the window, and the BIC the order. None if too little can be held out."""
    trials = _Trials.of(draft, delays, rank, horizon)
    if trials is None or not draft.minimises_prediction_error:
        return trials and _LinearChoice(draft, trials.every, trials.best, trials.note)
    window = next(
        (n for n in trials.windows if n >= max(trials.best.delays, _LEAST_WINDOW)), trials.windows[-1]
    )
    selection = draft.selection(window)
    with _choosing(draft):
        dead, ordered = selection.best(draft.dead, rank, min(trials.best.rank, _HIGHEST_FORCED))
        feedback = selection.has_feedback()
    if dead != draft.dead:
        draft = draft._replace(dead=dead)
        trials = _Trials.of(draft, delays, rank, horizon) or trials
    with _choosing(draft):
        # Where no linear model fits, the least error of one step need not simulate best. But under feedback
        # the inputs betray the noise, so a biased model simulates better than the true one.
        limit = np.inf if feedback else _SLACK * trials.on_whole_record
        for candidate in ordered:
            if candidate.found and (trial := scored(trials.held_out, candidate.found)).score <= limit:
                note = (
                    f"{window} delays chosen by simulations of the last fifth, rank {trial.rank} by the BIC"
                )
                # The candidate has seen the held-out part, so its own errors there would flatter it.
                return _LinearChoice(draft, trials.every, trial._replace(errors=trials.best.errors), note)
    if ordered:
        draft = draft._replace(request=draft.request._replace(estimator=Instrumental()))
    return _LinearChoice(draft, trials.every, trials.best, trials.note)


class _Trials(NamedTuple):
    """Of the subspace estimate, at each window and order."""

    held_out: Simulations
    windows: list[int]
    every: list[Trial]
    best: Trial
    on_whole_record: float
    """The score of the best, once it is fitted to the held-out part too."""

    @staticmethod
    def of(draft: _Draft, delays: int | None, rank: int | None, horizon: int | None) -> "_Trials | None":
        inputs, request, sample = draft.inputs.channels, draft.request, draft.sample(_MOST_SAMPLES)
        with _choosing(draft):
            known = sample.joint
            windows = [n for n in windows_to_try(known) if n * draft.problem.record.channels > (rank or 0)]
            windows = [delays] if delays else windows
            if not windows or not known.whole_windows(2 * windows[-1] + 10):
                return None
            longest = max(known.lengths) if horizon else min(max(known.lengths), 5 * _SIMULATED)
            held_out = Simulations.of(
                xp.asarray(known.values), windows[-1], horizon or _LEADS, longest, inputs
            )
            trials = linear_trials(held_out, known, inputs, windows, rank, request, draft.problem.progress)
            preferred = by_preference(trials, modal=horizon is None)
            # A spare mode that was stable on the early part can be unstable on the whole record.
            for trial in preferred:
                whole = trial_of(held_out, known, inputs, trial.delays, trial.rank, request).score
                if whole < 2 * trial.score:
                    return _Trials(held_out, windows, trials, trial, whole)
        return _Trials(held_out, windows, trials, preferred[0], np.inf)

    @property
    def note(self) -> str:
        return f"{self.best.delays} delays and rank {self.best.rank} chosen by simulations of the last fifth"


def _best_nonlinear(draft: _Draft, sizes: list[tuple[int, int]], closure: Forecaster) -> tuple[Trial, Choice]:
    tried = []
    for delays, rank in sizes:
        choice = draft.choice(delays, rank, closure)
        with gathered():
            found = choice.plan.estimate(choice.problem)
        errors = np.asarray(found.model.closure.held_out_errors)
        found = without_status(found, keeping=Status.DIVERGED | Status.DEFECTIVE | Status.WEAK_INPUT)
        tried.append((Trial(delays, rank, errors, trusted=0), choice._replace(trial=found)))
    return min(tried, key=lambda pair: pair[0].score)


def _with_errors(choice: Choice, trial: Trial) -> Choice:
    short, long = trial.errors
    note = f"its held-out error is {short:.2g} of the spread over the horizon, and {long:.2g} in long runs"
    status = Status.DIVERGED * bool(has_diverged(trial.errors))
    if not status and short > NO_SKILL:
        status = Status.NO_SKILL
        warn(
            "On held-out data the model does no better than the mean. Check that the inputs drive the "
            "data, or try a shorter horizon."
        )
    return choice._replace(notes=(*choice.notes, note), status=status)
