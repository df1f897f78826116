"""From timestamps to a regular grid. pandas is imported only once a pandas object has been seen."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._support.limits import require_memory

_JITTER = 0.2
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_REMEDY = (
    "Resample with jkoop.resample(y) or --resample, or drop the times to take the rows as evenly spaced."
)


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """Where each row lies on a grid of step `dt`, and the index that any grid positions have."""

    positions: Int[np.ndarray, " rows"]
    dt: float
    unit: str | None
    labels: Callable[[np.ndarray], Any]

    @property
    def length(self) -> int:
        return int(self.positions.max()) + 1


def in_natural_unit(seconds: float) -> tuple[float, str]:
    unit = next((name for name, size in _SECONDS.items() if seconds >= 0.99 * size), "second")
    return seconds / _SECONDS[unit], unit


def time_axis(index: Any) -> TimeAxis:
    import pandas as pd

    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    if not dated and index.inferred_type in ("date", "datetime"):
        return time_axis(pd.DatetimeIndex(index))
    if not dated and not pd.api.types.is_numeric_dtype(index.dtype):
        raise ValueError(
            f"The index holds {index.inferred_type} values, not times. Convert it with pd.to_datetime, "
            "or pass y.to_numpy() and a dt."
        )
    timeless = index.isna() if dated else ~np.isfinite(index.to_numpy(float, na_value=np.nan))
    if timeless.any():
        raise ValueError(f"Row {timeless.argmax() + 1} has no time. Give it one, or drop the row.")
    if index.has_duplicates:
        row = index.duplicated().argmax()
        raise ValueError(f"Row {row + 1} repeats the time {index[row]}. {_REMEDY}")
    if isinstance(index, pd.PeriodIndex):
        axis = time_axis(index.to_timestamp())
        return dataclasses.replace(axis, labels=lambda at: axis.labels(at).to_period(index.freq))
    if len(index) < 2:
        return TimeAxis(np.zeros(len(index), int), 1.0, None, pd.Index)
    return _dated_axis(index) if dated else _numeric_axis(index)


def _numeric_axis(index: Any) -> TimeAxis:
    import pandas as pd

    start = index.min()
    positions, step = _grid((index - start).to_numpy(float), index)
    stride = int(step) if index.dtype.kind in "iu" and step.is_integer() else step
    return TimeAxis(positions, step, None, lambda at: pd.Index(start + at * stride, name=index.name))


def _dated_axis(index: Any) -> TimeAxis:
    import pandas as pd

    start = index.min()
    seconds = ((index - start) / pd.Timedelta(1, "s")).to_numpy(float)
    days = np.diff(np.sort(seconds)) / _SECONDS["day"]
    months = days / 30.436875
    exact = days.min() < 28 or days.min() % 7 == 0 and not (days % days.min()).any() or np.ptp(days) == 0
    whole_months = np.abs(months - np.maximum(months.round(), 1)).max() < 0.12
    calendar = isinstance(index, pd.DatetimeIndex) and whole_months
    if calendar and (not exact or index.day.nunique() == 1 or index.is_month_end.all()):
        return _monthly_axis(index)
    positions, step = _grid(seconds, index)
    span = step / _SECONDS["day"]
    if getattr(index, "tz", None) is not None and span > 0.9 and abs(span - round(span)) < 0.05:
        local = _dated_axis(index.tz_localize(None))  # whole days follow the clock through daylight saving
        return dataclasses.replace(local, labels=lambda at: local.labels(at).tz_localize(index.tz))

    def labels(at: np.ndarray) -> Any:
        times = (start + pd.to_timedelta(np.round(at * (step * 1e9)).astype(np.int64), "ns")).rename(
            index.name
        )
        coarse = times.as_unit(index.unit)
        return coarse if (coarse == times).all() else times

    return TimeAxis(positions, *in_natural_unit(step), labels)


def _monthly_axis(index: Any) -> TimeAxis:
    import pandas as pd

    months, start = (12 * index.year + index.month).to_numpy(float), index.min()
    positions, step = _grid(months - months.min(), index)
    offset = pd.offsets.MonthEnd if index.is_month_end.all() else lambda n: pd.DateOffset(months=n)

    def labels(at: np.ndarray) -> Any:
        return pd.DatetimeIndex([start + offset(round(k * step)) for k in at], name=index.name).as_unit(
            index.unit
        )

    return TimeAxis(positions, step / 12, "year", labels)


def _grid(times: Float[np.ndarray, " rows"], index: Any) -> tuple[Int[np.ndarray, " rows"], float]:
    """Grid positions and the step, for distinct times that start at zero, in any order."""
    order = np.argsort(times)
    ordered = times[order]
    steps = np.diff(ordered)
    # The shortest common step, since skipped rows make the others multiples of it.
    short = np.quantile(steps, 0.2, method="lower")
    step = steps[(steps > 0.5 * short) & (steps < 1.7 * short)].mean()
    counts = np.rint(steps / step)
    places = np.concatenate([[0], np.cumsum(counts)])
    slope, intercept = np.polyfit(places, ordered, 1)
    drift = np.abs(ordered - intercept - slope * places) / slope
    if counts.min() < 1 or drift.max() > _JITTER:
        misfit = np.where(counts < 1, 1, np.abs(steps / step - counts))
        row = order[(misfit > _JITTER).argmax() + 1 if misfit.max() > _JITTER else drift.argmax()]
        raise ValueError(
            f"The times are irregular: row {row + 1}, at {index[row]}, is off the grid. {_REMEDY}"
        )
    require_memory(
        32 * places[-1],
        f"A grid of {places[-1]:,.0f} steps, up to {index[order[-1]]},",
        "Check the first and last times for a slip.",
        host=True,
    )
    positions = np.empty(len(times), int)
    positions[order] = places
    return positions, float(f"{slope:.12g}")
