"""`fit` with a horizon: the window, rank and closure whose held-out forecasts are best, or an average."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._bases.basis import Basis
from .._closures.average import Unclosed
from .._closures.closure import Closure, as_real, like
from .._closures.kernel import KernelClosure
from .._closures.naive import naive_forecasts, season_of
from .._closures.spread import half_widths
from .._closures.validation import Validation
from .._estimators.estimator import Estimator
from .._model.diagnose import with_notes
from .._model.fields import Intervals
from .._model.model import Model
from .._model.recipe import with_recipe
from .._numerics.dispatch import should_compile
from .._numerics.namespace import using_numpy, xp
from .._numerics.threads import serial_blas
from .._numerics.tolerances import HALF_THE_DIGITS
from .._record.record import Record
from .._record.scaling import Preprocess
from .._settings.linear import Settings
from .._support.limits import require_memory
from .._support.status import JkoopWarning, Status, warn
from .candidates import Candidate, Families, forecasts_of
from .forecasters import Forecasting, Member, Training, training_values

SHORTEST = 16
_ORIGINS = 48
_SHARPNESS = 8
"""A forecast whose held-out error is 9% larger gets half the weight."""
_STRIDE_GAIN = 0.5
"""A strided kernel is the best of some hundreds on the held-out part, so a smaller gain may be chance."""
_LEVEL = 0.9


def fit_for_horizon(
    record: Record,
    dt: Any,
    horizon: int,
    delays: int | None,
    rank: int | None,
    closure: Closure | None,
    basis: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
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
    with warnings.catch_warnings(action="ignore", category=JkoopWarning), serial_blas():
        filling = delays or max(2, min(longest // 8, 200))
        values, whole = training_values(record, filling, preprocess)
        with using_numpy():
            present = ~np.isnan(record.values[-len(values) :]).any(1)
            cut = len(values) - min(max(len(values) // 5, 2 * horizon), len(values) // 4)
            leads, reach = min(horizon, (len(values) - cut) * 3 // 4), delays or min(longest, cut) // 3
            validation = Validation.of(xp.asarray(values), cut, reach, leads, _ORIGINS)
            measured = np.take(present, validation.ends[:, None] + np.arange(leads), mode="clip")
            validation = validation._replace(scored=validation.scored & measured)
        if not validation.scored.any():
            raise ValueError(
                "The last fifth of the record has too few samples to score forecasts on. Trim its end, or "
                "put a long trajectory last."
            )
        families = Families(Training(values, longest, dt, basis, estimator), cut, validation, delays, rank)
        with contextlib.nullcontext() if should_compile((closure, basis, estimator)) else using_numpy():
            members, chosen, weights, forecasts, settings = _choose(families, closure, horizon)
        model = fit_linear(record, *settings)
    recipe = Forecasting(
        Settings.of(basis), basis, members, jax.device_put(weights.astype(dt.dtype)), filling
    )
    arrays, static = eqx.partition(chosen, eqx.is_array)
    model = with_recipe(recipe.closed(model, eqx.combine(jax.device_put(arrays), static)), recipe)
    if not record.several:
        errors = np.where(validation.scored[..., None], forecasts - validation.targets, np.nan)
        intervals = _intervals(model, whole, errors, len(values) - cut, horizon)
        model = dataclasses.replace(model, intervals=intervals)
    shares = (f"{weight:.0%} {one.describe()}" for one, weight in zip(chosen, weights, strict=True))
    notes = [
        f"chosen on forecasts of up to {leads} steps from {validation.scored.any(1).sum()} held-out origins",
        f"the forecast is {', '.join(shares) if len(chosen) > 1 else chosen[0].describe()}",
    ]
    return _with_skill(with_notes(model, 0, notes), families, forecasts)


def _candidates(
    families: Families, closure: Closure | None, linear: Candidate, horizon: int
) -> list[Candidate]:
    if closure is None:
        kernel = KernelClosure(horizon=horizon)
        candidates = [linear, *families.autoregressions(), families.kernels(kernel)]
        scores = [families.score(one.closure) for one in candidates]
        # Strides cost the most, and pay only on a record that is nonlinear.
        strided = families.strided_kernels(kernel) if scores[-1] == min(scores) else None
        pays = strided is not None and families.score(strided.closure) < _STRIDE_GAIN * scores[-1]
        return candidates + ([strided] if strided and pays else [])
    closure = closure.for_horizon(horizon)
    if isinstance(closure, KernelClosure):
        return [families.kernels(closure)]
    windows = families.nonlinear_windows()
    return [families.given(closure, windows[len(windows) // 2] if closure.uses_coordinates else None)]


def _choose(
    families: Families, closure: Closure | None, horizon: int
) -> tuple[tuple[Member, ...], list[Closure], np.ndarray, np.ndarray, tuple[int, int]]:
    """The members to average, each fitted on all, their weights, held-out forecasts, delays and rank."""
    linear = families.linear_model()
    candidates = _candidates(families, closure, linear, horizon)
    forecasts: Any = np.array([families.forecasts(one.closure) for one in candidates])
    scores = np.asarray(families.validation.score(forecasts)).astype(np.float64)
    exact = closure is None and scores[0] < 100 * HALF_THE_DIGITS(forecasts) * np.nanstd(families.values)
    order = [0] if exact else np.argsort(scores).tolist()
    chosen: dict[int, Closure] = {}
    for index in order:
        if chosen and (scores[min(chosen, key=scores.__getitem__)] / scores[index]) ** _SHARPNESS < 0.1:
            break
        one = candidates[index].member.fitted(families.whole)
        if len(order) == 1 or not _runs_away(one, families, horizon, scores[index]):
            chosen[index] = one
    kept = list(chosen)
    weights = (scores[kept[0]] / scores[kept]) ** _SHARPNESS if len(kept) > 1 else np.ones(1)
    weights = weights / weights.sum()
    first = candidates[kept[0]]
    settings = (first if len(kept) == 1 or not isinstance(first.closure, Unclosed) else linear).settings
    assert linear.settings is not None
    return (
        tuple(candidates[index].member for index in kept),
        list(chosen.values()),
        weights,
        np.tensordot(weights, forecasts[kept], 1),
        settings or linear.settings,
    )


def _runs_away(closure: Closure, families: Families, horizon: int, score: float) -> bool:
    """Whether a linear model that is far from exact leaves the record's range, once it is refitted."""
    if not isinstance(closure, Unclosed) or score < 0.01 * np.nanstd(families.values):
        return False
    history = np.nan_to_num(families.values[None, -closure.memory :])
    return not np.abs(forecasts_of(closure, history, horizon)).max() < 2 * np.nanmax(np.abs(families.values))


def _intervals(model: Model, record: Record, errors: np.ndarray, span: int, horizon: int) -> Intervals:
    """Past the leads that were scored, the widths grow as a random walk's, up to the record's spread."""
    with using_numpy():
        values = xp.asarray(record.values)
        widths = half_widths(np.asarray(as_real(xp.asarray(errors))), span, _LEVEL)
        size = np.resize(np.asarray(model.scaling.unit) * np.asarray(model.scaling.gain), widths.shape[1])
        growth = np.sqrt(np.arange(len(widths) + 1, horizon + 1) / len(widths))[:, None]
        ceiling = np.maximum(widths[-1], 2.5 * np.nanstd(as_real(values), 0) / size)
        reach = like(xp.vstack([widths, np.minimum(widths[-1] * growth, ceiling)]) * size, values)
    with warnings.catch_warnings(action="ignore", category=JkoopWarning):
        centre = np.asarray(model.forecast(values, horizon))
    bounds = np.stack([centre - reach, centre + reach], -1).astype(centre.dtype)
    unknown = np.full((model.rank, 2), np.nan, model.dt.dtype)
    return Intervals(_LEVEL, *jax.device_put([unknown, unknown, bounds]))


def _with_skill(model: Model, families: Families, forecasts: np.ndarray) -> Model:
    validation, early = families.validation, families.values[: families.cut]
    season = season_of(early)
    with using_numpy():
        naive = naive_forecasts(
            validation.histories(season or 1), np.nanmean(early, 0), season, validation.leads
        )
        errors = {name: float(validation.errors(one).mean()) for name, one in naive.items()}
        own, name = (
            float(validation.errors(xp.asarray(forecasts)).mean()),
            min(errors, key=errors.__getitem__),
        )
    exact = own < 100 * HALF_THE_DIGITS(model.dt) * np.nanmax(np.abs(early))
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
