"""The plan for a horizon: the window, rank and closure whose held-out forecasts are best, or an average."""

import contextlib
import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._data.record import Record
from ..._estimate.averaged import AveragePlan, repaired, training_values
from ..._estimate.faults import without_faults
from ..._estimate.members import Training
from ..._forecast.forecaster import as_real, like
from ..._forecast.held_out import HeldOut, runs_before
from ..._forecast.intervals import half_widths, level_exponents
from ..._forecast.naive import NO_SKILL, naive_forecasts, season_of
from ..._model.fields import Intervals
from ..._model.model import Model
from ..._model.plan import Choice, Problem, with_plan
from ..._numerics.dispatch import should_compile
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.precision import in_precision, stored_as
from ..._numerics.threads import serial_blas
from ..._numerics.tolerances import EXACT
from ..._reporting.diagnostics import gathered, warn
from ..._reporting.limits import require_memory
from ..._reporting.status import Status
from ..request import Request
from ..settings import settings_plan
from .averaging import choose_average
from .candidates import ForecastCandidates

SHORTEST = 16
"""A shorter record leaves under three samples to hold out."""
_ORIGINS = 48
"""Every candidate forecasts from each, so they are few."""
_UNUSED_SHARE = 2 / 3
"""The held-out samples chose the forecast, so for its intervals they count as fewer."""
_LEVEL = 0.9


def choose_for_horizon(problem: Problem, request: Request) -> Choice:
    record, delays, horizon, precision = problem.record, request.delays, request.horizon, problem.dt.dtype
    assert horizon is not None
    if (longest := max(record.lengths)) < (needed := max(SHORTEST, 2 * (delays or 0))):
        raise ValueError(
            f"Choosing by held-out forecasts needs at least {needed} samples in a row, and the record has "
            f"{longest}. Use fewer delays, or leave horizon out."
        )
    require_memory(64 * horizon * record.channels, f"A horizon of {horizon:,}", "Ask for a shorter one.")
    filling = delays or max(2, min(longest // 8, 200))
    sound, faults = without_faults(record) if delays is None else (record, [])
    on_host = not should_compile((request.closure, request.basis, request.estimator))
    with gathered(), serial_blas(), stored_as(precision):
        problem = problem._replace(record=repaired(record, sound, filling))
        pool, overdue = _candidates(problem, request, sound, filling, np.float64 if on_host else precision)
        with using_numpy() if on_host else contextlib.nullcontext():
            mixture = choose_average(pool, request.closure, horizon)
        linear = settings_plan(problem, request, *mixture.settings)
        found = linear.estimate(problem)

    plan = AveragePlan(linear, request.basis, mixture.members, mixture.weights, filling, bool(faults))
    arrays, static = eqx.partition(in_precision(precision, (plan, mixture.closures)), eqx.is_array)
    plan, fitted = eqx.combine(jax.device_put(arrays), static)
    found = plan.closed(found, fitted)
    if not record.several:
        model = with_plan(found.model, plan)  # which says what a forecast leaves out of its history
        intervals = _intervals(model, pool, mixture.forecasts, record.values, horizon, overdue)
        found = found._replace(model=dataclasses.replace(found.model, intervals=intervals))

    shares = (f"{weight:.0%} {one.describe()}" for one, weight in zip(fitted, mixture.weights, strict=True))
    status, skill = _skill(pool, mixture.forecasts, precision)
    notes = (
        *faults,
        f"chosen on forecasts of up to {pool.held_out.leads} steps from {pool.held_out.scored.any(1).sum()} "
        "held-out origins",
        f"the forecast is {', '.join(shares) if len(fitted) > 1 else fitted[0].describe()}",
        skill,
    )
    return Choice(plan, problem, notes, status, found)


def _candidates(
    problem: Problem, request: Request, sound: Record, filling: int, precision: Any
) -> tuple[ForecastCandidates, int]:
    """With the cut in place; and how many samples are missing at the record's end."""
    record, horizon = problem.record, request.horizon or 1
    values = in_precision(precision, training_values(record, filling, request.preprocess))
    present: Any = ~np.isnan(sound.values[-len(values) :]).any(1)
    overdue = int(present[::-1].argmax())
    values, present = values[: len(values) - overdue], present[: len(values) - overdue]
    cut = len(values) - min(max(len(values) // 5, 2 * horizon), len(values) // 4)
    leads = min(horizon + overdue, (len(values) - cut) * 3 // 4)
    with using_numpy():
        # Gaps that are too long to fill part a record as joins do.
        runs = runs_before(xp.asarray(values)) + 1
        longest = min(max(record.lengths), int(runs.max()))
        reach = request.delays or min(longest, cut, int(runs[cut:].max())) // 3
        late = xp.arange(len(values)) >= cut
        held_out = HeldOut.among(xp.asarray(values), late, reach=reach, leads=leads, origins=_ORIGINS)
        held_out = held_out.only_on(present)
    if not held_out.scored.any():
        raise ValueError(
            "The last fifth of the record has too few samples to score forecasts on. Trim its end, or put a "
            "long trajectory last."
        )
    training = Training(
        values=values,
        longest=min(longest, len(values)),
        dt=in_precision(precision, problem.dt),
        basis=request.basis,
        estimator=request.estimator,
        last=record.lengths[-1] - overdue,
    )
    return ForecastCandidates(training, present, cut, held_out, request.delays, request.rank), overdue


def _intervals(
    model: Model, pool: ForecastCandidates, forecasts: np.ndarray, given: Any, horizon: int, overdue: int
) -> Intervals:
    """From the held-out `forecasts`, for the `horizon` samples that follow the `given` ones."""
    with gathered():
        centre = np.asarray(model.forecast(given, horizon))
    held_out, scaling = pool.held_out, jax.device_get(model.scaling)
    with using_numpy():
        errors = np.asarray(held_out.misses(xp.asarray(forecasts)))
    errors, growth = errors * (scaling.unit * scaling.gain), np.ones(())
    if centre.dtype.kind != "c" and not scaling.choice.detrend:
        # Where the noise grows with the level, errors are compared and carried on at one level.
        past, predicted = (
            scaling.unit * (scaling.gain * x + scaling.offset) for x in (pool.values, forecasts)
        )
        exponents, least = level_exponents(past), np.nanmin(np.abs(past), 0)
        errors = errors / np.maximum(predicted, least) ** exponents
        growth = np.maximum(centre, least) ** exponents
    with using_numpy():
        span = _UNUSED_SHARE * (len(pool.values) - pool.cut)
        widths = half_widths(np.asarray(as_real(xp.asarray(errors))), span, _LEVEL, overdue + horizon)
        reach = like(xp.asarray(widths[overdue:]), given) * growth
    bounds = np.stack([centre - reach, centre + reach], -1).astype(centre.dtype)
    unknown = np.full((model.rank, 2), np.nan, model.dt.dtype)
    return Intervals(_LEVEL, *jax.device_put([unknown, unknown, bounds]))


def _skill(pool: ForecastCandidates, forecasts: np.ndarray, precision: Any) -> tuple[Status, str]:
    """A status and a note, from a comparison with the naive forecasts."""
    held_out, early = pool.held_out, pool.values[: pool.cut]
    season = season_of(early)
    with using_numpy():
        naive = naive_forecasts(held_out.histories(season or 1), np.nanmean(early, 0), season, held_out.leads)
        errors = {name: float(held_out.errors(one).mean()) for name, one in naive.items()}
        own, name = (
            float(held_out.errors(xp.asarray(forecasts)).mean()),
            min(errors, key=errors.__getitem__),
        )
    with stored_as(precision):
        exact = own < EXACT(early) * np.nanmax(np.abs(early))
    note = (
        f"its held-out error is {own / errors[name]:.2g} of the {name}'s"
        if not exact
        else "it is exact there"
    )
    if exact or own < NO_SKILL * errors[name]:
        return Status.OK, note
    warn(
        f"On held-out data the model does no better than the {name}. Use that as the forecast, or try a "
        "shorter horizon, a longer record or more channels."
    )
    return Status.NO_SKILL, note
