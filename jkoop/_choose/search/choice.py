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


def choose_modes(problem: Problem, request: Request) -> Choice:
    """The request's basis and estimator serve only if the search finds nothing."""
    screened = screen(problem.record, request.preprocess, request.longest_window)
    part = screened.record.some_trajectories(_MOST_SEARCHED)
    with gathered():  # the whole record's faults have been reported
        searched = (
            screened if part is screened.record else screen(part, request.preprocess, request.longest_window)
        )
    findings = search(searched, problem.progress)
    identified = findings.has_candidates and Identified.of(searched, findings)
    if identified and (choice := identified.with_best_trend().choice(problem)):
        choice = choice if searched is screened else _on_all_trajectories(choice, screened, problem)
        choice = _without_aliases(choice, screened.parts)
        return choice._replace(plan=jax.device_put(choice.plan))
    problem = problem._replace(record=screened.sound)
    choice = choose_relaxations(screened, findings, problem)
    choice = choice or _with_nothing_steady(problem, request, findings)
    return choice._replace(notes=(*screened.notes, *choice.notes))


def _without_aliases(choice: Choice, parts: list[Values]) -> Choice:
    """Nothing is trusted where the measured samples lie on a coarser grid."""
    steps = [np.diff(np.flatnonzero(~np.isnan(part).all(1))) for part in parts]
    if (step := int(np.gcd.reduce(np.concatenate(steps)))) == 1:
        return choice
    warn(
        f"No mode is trusted: only one sample in {step} is measured, so each frequency has an alias that "
        f"fits as well. If the signal is slow enough, pass those samples alone, with {step} times the dt."
    )
    assert isinstance(choice.plan, ModePlan) and choice.trial is not None
    return choice._replace(
        plan=dataclasses.replace(choice.plan, modes=choice.plan.modes.without_candidates()),
        notes=(*choice.notes, "each frequency has an alias, so none is trusted"),
        trial=with_nothing_steady(choice.trial),
    )


def _on_all_trajectories(choice: Choice, screened: Screened, problem: Problem) -> Choice:
    """The modes that were found in some of them, estimated from all."""
    assert isinstance(choice.plan, ModePlan)
    modes = choice.plan.modes
    screening = dataclasses.replace(screened.screening, equalised=modes.screening.equalised)
    modes = dataclasses.replace(modes.for_record(screened.record), screening=screening)
    plan = dataclasses.replace(choice.plan, modes=modes)
    notes = (*choice.notes, f"the modes were found in {_MOST_SEARCHED} of the trajectories")
    return Choice(plan, problem, notes, trial=plan.estimate(problem))


def _with_nothing_steady(problem: Problem, request: Request, findings: Findings) -> Choice:
    """The search passes over constants, trends and very short records, so exact modes may stand."""
    choice = choose_settings(problem, request, coarse=True)
    choice = choice._replace(trial=(trial := choice.plan.estimate(choice.problem)))
    spectrum = trial.judged.spectrum
    residuals = np.asarray(spectrum.residuals)
    # A repeated eigenvalue passes for coloured noise, and only a residual of round-off tells them apart.
    most = min(1e-3, EXACT(residuals)) if findings.coloured else 1e-3
    if (np.asarray(spectrum.trusted) & (residuals < most)).any() and not findings.modes:
        return choice
    if findings.cut_short:
        return _untrusted(choice, "the search ran out of its budget of work, so try a shorter stretch")
    return _untrusted(choice, "nothing in the record keeps its frequency and growth rate")


def _untrusted(choice: Choice, cause: str) -> Choice:
    assert choice.trial is not None
    warn(
        f"No steady mode was found: {cause}. For a broad spectrum use jkoop.spectral_measure, for moving "
        "frequencies jkoop.track, and for forecasts fit(y, dt, horizon=...)."
    )
    return choice._replace(
        plan=dataclasses.replace(choice.plan, steady=False),
        notes=(*choice.notes, "no steady mode was found"),
        trial=with_nothing_steady(choice.trial),
    )
