"""`fit` with no settings: the modes that the search finds, or else a model with none trusted."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._data.scaling import Preprocess
from ..._estimate.arguments import as_estimator
from ..._estimate.modes.plan import Modes
from ..._estimate.rank import rank_by_correlation
from ..._estimate.subspace import linear_model, without_trust
from ..._model.diagnose import with_notes
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import recipe_of, with_recipe
from ..._numerics.tolerances import EXACT
from ..._reporting.diagnostics import gathered, handed_on, warn
from ..._subspace.bases.basis import Basis
from ..._subspace.bases.canonical_variates import CanonicalVariates
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.past_future import past_and_future
from ..by_sweep import choose_settings
from .identify import Identified, search
from .screen import Screened, screen
from .search import Findings

_MOST_SEARCHED = 48
"""Trajectories. The search fits each one's amplitudes many times over, so more would use up its budget."""


def fit_with_no_settings(
    screened: Screened,
    dt: Any,
    basis: Basis,
    rule: Estimator,
    preprocess: Preprocess,
    origin: Origin,
    progress: bool | None,
) -> Model:
    """The `basis` and the `rule` serve only if the search finds nothing."""
    part = screened.record.some_trajectories(_MOST_SEARCHED)
    with gathered():  # the whole record's faults have been reported
        searched = screened if part is screened.record else screen(part, preprocess, screened.longest_window)
    findings = search(searched, progress)
    identified = any(mode.trusted for mode in findings.modes) and Identified.of(searched, findings)
    if identified and (model := identified.with_best_trend().model(dt, origin)):
        return model if searched is screened else _on_all_trajectories(model, screened, dt)
    if (relaxation := _relaxation(screened, findings, dt, origin)) is not None:
        return relaxation
    record, choices = screened.sound, (basis, rule, preprocess)
    delays, rank, note = choose_settings(record, dt, None, *choices, progress, coarse=True)
    with handed_on(dropping="modes"):  # advice about its modes does not apply, since none will be trusted
        model = linear_model(record, dt, delays, None, rank, *choices, origin, progress)
    return _with_nothing_steady(with_notes(model, 0, [*screened.notes, note]), findings)


def _on_all_trajectories(model: Model, screened: Screened, dt: Any) -> Model:
    """The modes that were found in some of them, estimated from all."""
    recipe = recipe_of(model)
    assert isinstance(recipe, Modes)
    screening = dataclasses.replace(screened.screening, equalised=recipe.screening.equalised)
    recipe = jax.device_put(dataclasses.replace(recipe.for_record(screened.record), screening=screening))
    whole = with_recipe(recipe.refit(model, screened.record, dt, model.origin, None), recipe)
    return with_notes(whole, 0, [f"the modes were found in {_MOST_SEARCHED} of the trajectories"])


def _relaxation(screened: Screened, findings: Findings, dt: Any, origin: Origin) -> Model | None:
    """The model of a record that has one driven real pole and no more, as an Ornstein–Uhlenbeck process has.

    Held-out forecasts cannot choose one, since they all soon tie with the record's mean.
    """
    record, delays = screened.sound, max(4, findings.decimation // 2)
    basis, preprocess = (
        CanonicalVariates(),
        dataclasses.replace(screened.standard.scaling.choice, center=True),
    )
    longer = 4 * delays
    enough = max(record.length // 10, 10 * longer * record.channels)
    if not findings.coloured or record.whole_windows(past_and_future(longer)) < enough:
        return None
    if rank_by_correlation(record, longer, preprocess, False) != 1:
        return None
    rule, origin = as_estimator(None, basis), dataclasses.replace(origin, basis=type(basis).__name__)
    model = linear_model(record, dt, delays, None, 1, basis, rule, preprocess, origin, False)
    # A moving average is quicker, and a random walk or a trend is slower.
    if not -1 < np.asarray(model.spectrum.rates)[0].real < -10 / record.length:
        return None
    model = with_notes(model, 0, [*screened.notes, f"one real pole, from what {delays} delays predict"])
    return _untrusted(model, "the record is coloured noise, and the model has the rate at which that relaxes")


def _with_nothing_steady(model: Model, findings: Findings) -> Model:
    """The search passes over constants, trends and very short records, so exact modes may stand."""
    residuals = np.asarray(model.residuals)
    # A repeated eigenvalue passes for coloured noise, and only a residual of round-off tells them apart.
    most = min(1e-3, EXACT(residuals)) if findings.coloured else 1e-3
    exact = np.asarray(model.trusted) & (residuals < most)
    if exact.any() and not findings.modes:
        return model
    if findings.cut_short:
        return _untrusted(model, "the search ran out of its budget of work, so try a shorter stretch")
    return _untrusted(model, "nothing in the record keeps its frequency and growth rate")


def _untrusted(model: Model, cause: str) -> Model:
    model = with_recipe(without_trust(model), dataclasses.replace(recipe_of(model), steady=False))
    warn(
        f"No steady mode was found: {cause}. For a broad spectrum use jkoop.spectral_measure, for moving "
        "frequencies jkoop.track, and for forecasts fit(y, dt, horizon=...)."
    )
    return with_notes(model, 0, ["no steady mode was found"])
