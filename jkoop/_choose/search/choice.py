"""The plan of a fit with no settings: the modes that the search finds, or else a model with none trusted."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from ..._data.samples import Values
from ..._estimate.modes.plan import ModePlan
from ..._estimate.subspace import with_nothing_steady
from ..._model.plan import Choice, Problem
from ..._numerics.tolerances import EXACT
from ..._reporting.diagnostics import gathered, warn
from ..request import Request
from ..settings import choose_settings
from .identify import Identified, search
from .relaxations import choose_relaxations
from .screen import Screened, screen
from .search import Findings

_MOST_SEARCHED = 48
"""Trajectories. The search fits each one's amplitudes many times over, so more would use up its budget."""
_OTHER_TOOLS = (
    "For a broad spectrum use jkoop.spectral_measure, for moving frequencies jkoop.track, and for forecasts "
    "fit(y, dt, horizon=...)."
)


def choose_modes(problem: Problem, request: Request) -> Choice:
    """The request's basis and estimator serve only if the search finds nothing."""
    screened = screen(problem.record, request.preprocess, request.longest_window)
    if (step := _step_between_measurements(screened.parts)) > 1:
        cause = f"only one sample in {step} is measured, so each frequency has an alias that fits as well"
        remedy = f"If the signal is slow enough, pass those samples alone, with {step} times the dt."
        return _untrusted(_stand_in(problem._replace(record=screened.sound), request), cause, remedy)
    part = screened.record.some_trajectories(_MOST_SEARCHED)
    with gathered():  # the whole record's faults have been reported
        searched = (
            screened if part is screened.record else screen(part, request.preprocess, request.longest_window)
        )
    findings = search(searched, problem.progress)
    identified = findings.has_candidates and Identified.of(searched, findings)
    if identified and (choice := identified.with_best_trend().choice(problem)):
        choice = choice if searched is screened else _on_all_trajectories(choice, screened, problem)
        return choice._replace(plan=jax.device_put(choice.plan))
    problem = problem._replace(record=screened.sound)
    choice = choose_relaxations(screened, findings, problem)
    choice = choice or _with_nothing_steady(problem, request, findings)
    return choice._replace(notes=(*screened.notes, *choice.notes))


def _step_between_measurements(parts: list[Values]) -> int:
    steps = [np.diff(np.flatnonzero(~np.isnan(part).all(1))) for part in parts]
    return int(np.gcd.reduce(np.concatenate(steps)))


def _on_all_trajectories(choice: Choice, screened: Screened, problem: Problem) -> Choice:
    """The modes that were found in some of them, estimated from all."""
    assert isinstance(choice.plan, ModePlan)
    modes = choice.plan.modes
    screening = dataclasses.replace(screened.screening, equalised=modes.screening.equalised)
    modes = dataclasses.replace(modes.for_record(screened.record), screening=screening)
    plan = dataclasses.replace(choice.plan, modes=modes)
    notes = (*choice.notes, f"the modes were found in {_MOST_SEARCHED} of the trajectories")
    return Choice(plan, problem, notes, trial=plan.estimate(problem))


def _stand_in(problem: Problem, request: Request) -> Choice:
    choice = choose_settings(problem, request, coarse=True)
    return choice._replace(trial=choice.plan.estimate(choice.problem))


def _with_nothing_steady(problem: Problem, request: Request, findings: Findings) -> Choice:
    """The search passes over constants, trends and very short records, so exact modes may stand."""
    choice = _stand_in(problem, request)
    assert choice.trial is not None
    spectrum = choice.trial.judged.spectrum
    residuals = np.asarray(spectrum.residuals)
    # A repeated eigenvalue passes for coloured noise, and only a residual of round-off tells them apart.
    most = min(1e-3, EXACT(residuals)) if findings.coloured else 1e-3
    if (np.asarray(spectrum.trusted) & (residuals < most)).any() and not findings.modes:
        return choice
    if findings.cut_short:
        return _untrusted(choice, "the search ran out of its budget of work, so try a shorter stretch")
    return _untrusted(choice, "nothing in the record keeps its frequency and growth rate")


def _untrusted(choice: Choice, cause: str, remedy: str = _OTHER_TOOLS) -> Choice:
    assert choice.trial is not None
    warn(f"No steady mode was found: {cause}. {remedy}")
    return choice._replace(
        plan=dataclasses.replace(choice.plan, steady=False),
        notes=(*choice.notes, "no steady mode was found"),
        trial=with_nothing_steady(choice.trial),
    )
