"""Forecasts and their errors from every origin of a record."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._data.aliases import RecordLike
from .._data.record import Record
from .._forecast.forecaster import Forecasts, as_real, like
from .._forecast.held_out import HeldOut
from .._forecast.intervals import half_widths
from .._forecast.naive import naive_forecasts, season_of
from .._model.apply import checked_record, first_sample
from .._model.forecaster import forecaster_of, held_out_forecasts
from .._model.inputs import checked_inputs, delayed, joined
from .._model.model import Model
from .._model.updated import as_layer
from .._numerics.control import sequential_map
from .._numerics.dispatch import dispatched
from .._numerics.linalg import nan_unless
from .._numerics.namespace import using_numpy, xp
from .._numerics.tracing import HashedByIdentity, concrete, refuse_tracers, tracers
from .._reporting.diagnostics import public
from .._reporting.limits import require_memory, whole_number
from .._reporting.text import cell, html_table, text_table

_BATCH = 256
"""Origins forecast at once, which bounds the memory that their windows take."""


class Backtest(HashedByIdentity):
    """The result of `backtest`. Arrays have the axes (origins, horizon), and then those of a sample.

    Attributes:
        origins: The position in the record of each forecast's first sample.
        forecasts: The model's.
        errors: Each forecast less what happened.
        naive_errors: The same for the "last value", the "mean" of all before the first origin, and the
            "last season" if there is one.
        season: That season, in samples, or None.
    """

    origins: Int[Array, " origins"]
    forecasts: Inexact[Array, "origins horizon ..."]
    errors: Inexact[Array, "origins horizon ..."]
    naive_errors: dict[str, Inexact[Array, "origins horizon ..."]]
    season: int | None = eqx.field(static=True)

    def table(self) -> Any:
        """A pandas table of RMS errors, with a row for each lead and a column for each forecast."""
        import pandas as pd

        refuse_tracers(self, "table")
        return pd.DataFrame(self._rms(), pd.RangeIndex(1, self.errors.shape[1] + 1, name="lead"))

    @public
    def interval(self, forecast: RecordLike, level: float = 0.9) -> Inexact[Array, "steps ... 2"]:
        """Bounds around a new forecast by the same model, from these errors, which must be held-out ones.

        Args:
            forecast: From `model.forecast`, of up to `horizon` steps.
            level: The probability that each interval should cover.

        Returns:
            The forecast's shape, and a last axis with both ends.

        Raises:
            ValueError: If the forecast is longer than the horizon.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
            model = jkoop.fit(y[:200], delays=20, rank=2)
            bounds = jkoop.backtest(model, y, horizon=5, first=200).interval(model.forecast(y, 5))
            ```
        """
        refuse_tracers(self.errors, "A backtest's interval", "Only the forecast may be traced.")
        centre, errors = forecast if tracers(forecast) else np.asarray(forecast), np.asarray(self.errors)
        if not 0 < level < 1 or len(centre) > errors.shape[1] or centre.shape[1:] != errors.shape[2:]:
            raise ValueError(f"Pass a forecast of shape up to {errors.shape[1:]}, and a level such as 0.9.")
        with using_numpy():
            flat = xp.asarray(errors).reshape(*errors.shape[:2], -1)
            widths = like(xp.asarray(half_widths(np.asarray(as_real(flat)), len(flat), level)), flat)
        widths = widths[: len(centre)].reshape(centre.shape)
        return jax.device_put((centre[..., None] + np.stack([-widths, widths], -1)).astype(errors.dtype))

    def _rms(self) -> dict[str, Float[np.ndarray, " horizon"]]:
        every = {"model": self.errors} | self.naive_errors
        return {name: rms_by_lead(np.asarray(errors)) for name, errors in every.items()}

    def _describe(self) -> tuple[list[str], list[list[str]]]:
        if tracers(self) or self.origins.ndim > 1:
            return ["Backtest (traced, or a batch)"], []
        (count, horizon), errors = self.errors.shape[:2], self._rms()
        leads = np.unique(np.geomspace(1, horizon, 6).round().astype(int))
        rows = [[str(lead), *(cell(float(e[lead - 1]), 3) for e in errors.values())] for lead in leads]
        return [f"Backtest: RMS errors from {count} origins"], [["lead", *errors], *rows]

    def __repr__(self) -> str:
        return text_table(*self._describe())

    def _repr_html_(self) -> str:
        return html_table(*self._describe())


def rms_by_lead(errors: np.ndarray) -> Float[np.ndarray, " horizon"]:
    sizes = np.abs(errors).reshape(*errors.shape[:2], -1)
    unit = np.nanmax(sizes, initial=0, where=np.isfinite(sizes)) or 1  # so that no square overflows
    return np.asarray(unit * np.sqrt(np.nanmean((sizes / unit) ** 2, (0, 2))))


@public
def backtest(
    model: Model,
    y: RecordLike,
    *,
    horizon: int,
    inputs: RecordLike | None = None,
    first: int | None = None,
    season: int | None = None,
    start: int | None = None,
    refit: bool = False,
) -> Backtest:
    """Forecast from every origin of a record, beside the naive forecasts.

    Args:
        model: Any model, closed or not.
        y: The record. For honest errors, the model must not have been fitted to what is forecast.
        horizon: How many samples to forecast from each origin.
        inputs: For a model fitted with inputs: their values over `y`. Each forecast knows them.
        first: The first origin, such as the length of the part that was fitted. By default the earliest
            that has enough history.
        season: The season in samples, for the "last season" forecast. By default it is looked for.
        start: As for `Model.forecast`.
        refit: Whether to refit the model to the samples before `first`, so that only its choices have seen
            what is forecast.

    Returns:
        A `Backtest`. Origins whose history or horizon has a gap are left out, or under `jit` are NaN.

    Raises:
        ValueError: If no origin has a whole history and horizon.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(800)) + 0.1 * np.random.default_rng(0).normal(size=800)
        model = jkoop.fit(y[:600], horizon=20)
        result = jkoop.backtest(model, y, horizon=20, first=600)
        bounds = result.interval(model.forecast(y, 20), level=0.8)
        ```
    """
    model = as_layer(model)
    record, horizon = checked_record(model, y), whole_number(horizon, "horizon")
    driving = checked_inputs(model, record, inputs)
    joint = joined(record, driving and delayed(driving, model._dead_samples))
    first = 0 if first is None else whole_number(first, "first", least=0)
    if refit:
        if not first or record.several:
            raise ValueError("refit=True needs one trajectory and first=, the number of samples to refit to.")
        model, start = model.refit(record.values[:first], inputs=driving and driving.values[:first]), 0
    reach, seen = shared_reach([model], joint, horizon, first), concrete(record.values)
    if season is not None:
        reach = max(reach, whole_number(season, "season"))
    elif seen is not None:
        season = season_of(seen[: max(first, reach, len(seen) // 2)])
        reach = max(reach, season or 0)
    ends = whole_origins(joint, reach, horizon, first)
    size = 8 * len(ends) * horizon * record.channels * record.dtype.itemsize
    require_memory(
        size, f"A backtest from {len(ends):,} origins", "Pass a later first=, or a shorter horizon."
    )
    forecasts, errors = forecasts_from(model, joint, ends, reach, horizon, start)
    results = forecasts, errors, _naive_errors(record.values, ends, horizon, season)
    return Backtest(
        jax.device_put(ends),
        *jax.tree.map(lambda values: record.trajectories[0].shaped(values, 2), results),
        season,
    )


@dispatched
def _naive_errors(values: Array, ends: Array, horizon: int, season: int | None) -> dict[str, Forecasts]:
    held_out = HeldOut.at(values, ends, horizon)
    histories = nan_unless(held_out.runs >= (season or 1), held_out.histories(season or 1))
    mean = xp.nanmean(xp.where(xp.arange(len(values))[:, None] < ends[0], values, xp.nan), 0)
    return jax.tree.map(held_out.misses, naive_forecasts(histories, mean, season, horizon))


def shared_reach(models: list[Model], record: Record, horizon: int, first: int = 0) -> int:
    """How much history each forecast gets: all that a closure can use, unless that leaves too few origins."""
    longest = max(record.lengths) if record.runs is None else int(record.runs[:, 1].max(initial=0))
    room = min(max(first, (longest - horizon) // 2), longest - horizon)
    closures = [model.closure for model in models if model.closure]
    needs = [max(closure.least_history, min(closure.memory, room)) for closure in closures]
    return max([model.delays for model in models] + needs)


def whole_origins(record: Record, reach: int, horizon: int, first: int = 0) -> Int[np.ndarray, " origins"]:
    runs = zip(record.starts, record.lengths, strict=True) if record.runs is None else record.runs
    spans = [np.arange(max(at + reach, first), at + size - horizon + 1) for at, size in runs]
    if not sum(map(len, spans)):
        raise ValueError(
            f"The held-out record needs {reach + horizon} samples in a row: the longest window and the "
            f"horizon{f', which begins at sample {first} or later' * bool(first)}."
        )
    return np.concatenate(spans).astype(np.int32)


def forecasts_from(
    model: Model, record: Record, ends: np.ndarray, reach: int, horizon: int, start: int | None
) -> tuple[Forecasts, Forecasts]:
    """The forecasts from those origins, and their errors. The record is joined with any inputs."""
    numbers = ends - record.starts[np.searchsorted(record.starts, ends - 1, side="right") - 1]
    offset = first_sample(model, record.trajectories[0], start)
    return _in_batches(model, record.values, ends, numbers, offset, reach, horizon)


def _work(model: Model, values: Any, ends: Any, numbers: Any, offset: Any, reach: int, steps: int) -> int:
    return len(ends) * steps * (model.closure.work(model.channels) if model.closure else model.channels)


@dispatched(work=_work)
def _in_batches(
    model: Model, values: Array, ends: Array, numbers: Array, offset: Array, reach: int, steps: int
) -> tuple[Forecasts, Forecasts]:
    held_out, width = HeldOut.at(values, ends, steps, model._input_count), min(_BATCH, len(ends))

    def batch(origins: Array) -> Forecasts:
        return held_out_forecasts(model, held_out.taken(origins), reach, numbers[origins] + offset)

    batches = xp.minimum(xp.arange(len(ends) + -len(ends) % width), len(ends) - 1).reshape(-1, width)
    forecasts = sequential_map(batch, batches).reshape(-1, steps, model.channels)[: len(ends)]
    # Under `jit` the origins cannot avoid the gaps.
    forecasts = nan_unless(held_out.runs >= min(reach, forecaster_of(model).memory), forecasts)
    forecasts = nan_unless(held_out.scored, forecasts) if model._input_count else forecasts
    return forecasts, held_out.misses(forecasts)
