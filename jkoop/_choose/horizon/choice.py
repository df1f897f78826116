"""`fit` with a horizon: the window, rank and closure whose held-out forecasts are best, or an average."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._data.record import Record
from ..._data.scaling import Preprocess
from ..._estimate.averaged import (
    Forecasting,
    ScreenedForecasting,
    Training,
    repaired,
    training_values,
)
from ..._estimate.faults import without_faults
from ..._estimate.subspace import Settings
from ..._forecast.forecaster import Forecaster, as_real, like
from ..._forecast.held_out import HeldOut, runs_before
from ..._forecast.intervals import half_widths, level_exponents
from ..._forecast.naive import naive_forecasts, season_of
from ..._model.diagnose import with_notes
from ..._model.fields import Intervals
from ..._model.model import Model
from ..._model.plan import with_recipe
from ..._numerics.dispatch import should_compile
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.precision import in_precision, stored_as
from ..._numerics.threads import serial_blas
from ..._numerics.tolerances import EXACT
from ..._reporting.diagnostics import gathered, warn
from ..._reporting.limits import require_memory
from ..._reporting.status import Status
from ..._subspace.bases.basis import Basis
from ..._subspace.estimators.estimator import Estimator
from .averaging import choose_average
from .candidates import ForecastCandidates

SHORTEST = 16
_ORIGINS = 48
_UNUSED_SHARE = 2 / 3
"""The held-out samples chose the forecast, so for its intervals they count as fewer."""
_LEVEL = 0.9


def fit_for_horizon(
    record: Record,
    dt: Any,
    horizon: int,
    delays: int | None,
    rank: int | None,
    closure: Forecaster | None,
    basis: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
    screened: bool,
    fit_linear: Callable[[Record, int, int], Model],
) -> Model:
    """`fit_linear` makes the model of the whole record, for the delays and the rank that are chosen here."""
    longest = max(record.lengths)
    if longest < max(SHORTEST, 2 * (delays or 0)):
        raise ValueError(
            f"Choosing by held-out forecasts needs at least {max(SHORTEST, 2 * (delays or 0))} samples in a "
            f"row, and the record has {longest}. Use fewer delays, or leave horizon out."
        )
    require_memory(64 * horizon * record.channels, f"A horizon of {horizon:,}", "Ask for a shorter one.")
    filling, given = delays or max(2, min(longest // 8, 200)), record.values
    sound, notes = without_faults(record) if screened else (record, [])
    on_host = not should_compile((closure, basis, estimator))
    precision = np.float64 if on_host else dt.dtype
    with gathered(), serial_blas(), stored_as(dt.dtype):
        record = repaired(record, sound, filling)
        values = in_precision(precision, training_values(record, filling, preprocess))
        present: Any = ~np.isnan(sound.values[-len(values) :]).any(1)
        overdue = int(present[::-1].argmax())  # missing samples at the end
        values, present = values[: len(values) - overdue], present[: len(values) - overdue]
        with using_numpy():
            cut = len(values) - min(max(len(values) // 5, 2 * horizon), len(values) // 4)
            leads = min(horizon + overdue, (len(values) - cut) * 3 // 4)
            # Gaps that are too long to fill part a record as joins do.
            runs = runs_before(xp.asarray(values)) + 1
            longest = min(longest, int(runs.max()))
            reach = delays or min(longest, cut, int(runs[cut:].max())) // 3
            late = xp.arange(len(values)) >= cut
            held_out = HeldOut.among(xp.asarray(values), late, reach=reach, leads=leads, origins=_ORIGINS)
            held_out = held_out.only_on(present)
        if not held_out.scored.any():
            raise ValueError(
                "The last fifth of the record has too few samples to score forecasts on. Trim its end, or "
                "put a long trajectory last."
            )
        training = Training(
            values,
            min(longest, len(values)),
            in_precision(precision, dt),
            basis,
            estimator,
            record.lengths[-1] - overdue,
        )
        pool = ForecastCandidates(training, present, cut, held_out, delays, rank)
        with using_numpy() if on_host else contextlib.nullcontext():
            members, chosen, weights, forecasts, settings = choose_average(pool, closure, horizon)
        model = fit_linear(record, *settings)
    recipe = (ScreenedForecasting if notes else Forecasting)(
        Settings.of(basis), basis, members, weights, filling
    )
    arrays, static = eqx.partition(in_precision(dt.dtype, (recipe, chosen)), eqx.is_array)
    recipe, chosen = eqx.combine(jax.device_put(arrays), static)
    model = with_recipe(recipe.closed(model, chosen), recipe)
    if not record.several:
        intervals = _intervals(model, pool, forecasts, given, horizon, overdue)
        model = dataclasses.replace(model, intervals=intervals)
    shares = (f"{weight:.0%} {one.describe()}" for one, weight in zip(chosen, weights, strict=True))
    notes += [
        f"chosen on forecasts of up to {leads} steps from {held_out.scored.any(1).sum()} held-out origins",
        f"the forecast is {', '.join(shares) if len(chosen) > 1 else chosen[0].describe()}",
    ]
    return _with_skill(with_notes(model, 0, notes), pool, forecasts)


def _intervals(
    model: Model, pool: ForecastCandidates, forecasts: np.ndarray, given: Any, horizon: int, overdue: int
) -> Intervals:
    """From the held-out `forecasts`, for the `horizon` samples that follow the `given` ones."""
    with gathered():
        centre = np.asarray(model.forecast(given, horizon))
    held_out, scaling = pool.held_out, jax.device_get(model.scaling)
    errors = np.where(held_out.scored[..., None], forecasts - held_out.targets, np.nan)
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


def _with_skill(model: Model, pool: ForecastCandidates, forecasts: np.ndarray) -> Model:
    held_out, early = pool.held_out, pool.values[: pool.cut]
    season = season_of(early)
    with using_numpy():
        naive = naive_forecasts(held_out.histories(season or 1), np.nanmean(early, 0), season, held_out.leads)
        errors = {name: float(held_out.errors(one).mean()) for name, one in naive.items()}
        own, name = (
            float(held_out.errors(xp.asarray(forecasts)).mean()),
            min(errors, key=errors.__getitem__),
        )
    with stored_as(model.dt.dtype):
        exact = own < EXACT(early) * np.nanmax(np.abs(early))
    note = (
        f"its held-out error is {own / errors[name]:.2g} of the {name}'s"
        if not exact
        else "it is exact there"
    )
    if exact or own < 0.97 * errors[name]:
        return with_notes(model, 0, [note])
    warn(
        f"On held-out data the model does no better than the {name}. Use that as the forecast, or try a "
        "shorter horizon, a longer record or more channels."
    )
    return with_notes(model, Status.NO_SKILL, [note])
