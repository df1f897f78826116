"""From timestamps to a regular grid. pandas is imported only once a pandas object has been seen."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._reporting.limits import require_memory

JITTER = 0.2
"""As a share of the step. It passes rounded stamps, and leaves no doubt of a sample's place."""
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
UNITS = {
    "nanosecond": (1e-9, "ns"),
    "microsecond": (1e-6, "us µs μs"),
    "millisecond": (1e-3, "ms msec"),
    "second": (1.0, "s sec secs"),
    "minute": (60.0, "min mins"),
    "hour": (3600.0, "h hr hrs"),
    "day": (86400.0, "d"),
    "year": (31556952.0, "yr yrs"),
}
"""The seconds in each, and its abbreviations."""
NEEDS_A_GRID = (
    "This needs a grid of times. Fit with no settings, which takes them as they are; or resample with "
    "jkoop.resample(y) or --resample."
)


class UnevenTimesError(ValueError):
    """Times that are sound, and lie on no grid."""


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """Where each row lies on a grid of step `dt`, and the index that any grid positions have."""

    positions: Int[np.ndarray, " rows"]
    dt: float
    unit: str | None
    labels: Callable[[np.ndarray], Any]
    start: float | None = None
    """The earliest time, in the units of `dt`."""
    dated: bool = False

    @property
    def length(self) -> int:
        return int(self.positions.max()) + 1


def unit_named(text: str) -> str | None:
    """The unit of time that a word such as "ms", or a phrase such as "days since 1950", names."""
    word = text.strip().lower().split(" since ")[0]
    return next(
        (unit for unit, (_, short) in UNITS.items() if word in (unit, f"{unit}s", *short.split())), None
    )


def in_natural_unit(seconds: float) -> tuple[float, str]:
    unit = next((name for name, size in _SECONDS.items() if seconds >= 0.99 * size), "second")
    return seconds / _SECONDS[unit], unit


def time_axis(index: Any) -> TimeAxis:
    import pandas as pd

    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        return time_axis(
            pd.Index(index.array.__arrow_array__().to_pandas(date_as_object=False), name=index.name)
        )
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
        raise UnevenTimesError(f"Row {row + 1} repeats the time {index[row]}. {NEEDS_A_GRID}")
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
    return TimeAxis(
        positions, step, None, lambda at: pd.Index(start + at * stride, name=index.name), float(start)
    )


def _dated_axis(index: Any) -> TimeAxis:
    import pandas as pd

    start, tick = index.min(), np.timedelta64(1, index.unit) / np.timedelta64(1, "s")
    # Unsigned, since nanoseconds overflow a signed difference after 292 years.
    seconds = (index.asi8 - index.asi8.min()).view(np.uint64) * tick
    days = np.diff(np.sort(seconds)) / _SECONDS["day"]
    months = days / 30.436875
    exact = days.min() < 28 or days.min() % 7 == 0 and not (days % days.min()).any() or np.ptp(days) == 0
    whole_months = np.abs(months - np.maximum(months.round(), 1)).max() < 0.12
    calendar = isinstance(index, pd.DatetimeIndex) and whole_months
    if calendar and (not exact or index.day.nunique() == 1 or index.is_month_end.all()):
        return _monthly_axis(index)
    if getattr(index, "tz", None) is not None and _follows_the_clock(index, seconds):
        local = _dated_axis(index.tz_localize(None))

        def on_the_clock(at: np.ndarray) -> Any:
            return local.labels(at).tz_localize(index.tz, np.ones(len(at), bool), nonexistent="shift_forward")

        return dataclasses.replace(local, labels=on_the_clock)
    positions, step = _grid(seconds, index)

    def labels(at: np.ndarray) -> Any:
        # Whole seconds reach far beyond the 292 years that nanoseconds do.
        offsets = np.round(at * step, 9)
        fit = [
            u
            for u, size in (("s", 1), ("ms", 1e3), ("us", 1e6))
            if not (np.round(offsets * size, 3) % 1).any()
        ]
        unit = (
            (*fit, "ns")[0] if start == start.floor("s") else "ns" if index.unit == "ns" or not fit else "us"
        )
        lags = np.round(offsets * (np.timedelta64(1, "s") / np.array(1, f"m8[{unit}]"))).astype(f"m8[{unit}]")
        times = (start.as_unit(unit) + pd.TimedeltaIndex(lags)).rename(index.name)
        return _in_unit(times, index.unit)

    dt, unit = in_natural_unit(step)
    return TimeAxis(positions, dt, unit, labels, float(index.asi8.min() * tick / _SECONDS[unit]), dated=True)


def _in_unit(times: Any, unit: str) -> Any:
    """In the index's own resolution, if that can hold them."""
    try:
        return times.as_unit(unit) if (times.as_unit(unit) == times).all() else times
    except (ValueError, OverflowError):
        return times


def _follows_the_clock(index: Any, seconds: np.ndarray) -> bool:
    """Whether the steps are whole days, or are even only on the local clock, through daylight saving."""
    days = np.median(np.diff(np.sort(seconds))) / _SECONDS["day"]
    whole_days = days > 0.9 and abs(days - round(days)) < 0.05
    return bool(is_even(index.tz_localize(None)) and (whole_days or not is_even(index))) or (
        whole_days and not is_even(index)
    )


def is_even(dates: Any) -> bool:
    """Whether every step is a whole multiple of the usual one."""
    steps = np.diff(np.sort(dates.asi8))
    return bool(
        len(steps) and steps.min() > 0 and not (steps % np.quantile(steps, 0.2, method="lower")).any()
    )


def _monthly_axis(index: Any) -> TimeAxis:
    import pandas as pd

    months, start = (12 * index.year + index.month).to_numpy(float), index.min()
    positions, step = _grid(months - months.min(), index)
    offset = pd.offsets.MonthEnd if index.is_month_end.all() else lambda n: pd.DateOffset(months=n)

    def labels(at: np.ndarray) -> Any:
        first = start.as_unit("us") if index.unit == "ns" else start
        times = pd.Index(
            [first + offset(round(k * step)) for k in at],
            pd.DatetimeTZDtype("us", first.tz) if first.tz else "M8[us]",
        )
        return _in_unit(times.rename(index.name), index.unit)

    return TimeAxis(positions, step / 12, "year", labels, months.min() / 12, dated=True)


def _grid(times: Float[np.ndarray, " rows"], index: Any) -> tuple[Int[np.ndarray, " rows"], float]:
    """Grid positions and the step, for distinct times that start at zero, in any order."""
    order = np.argsort(times, kind="stable")  # which is quick on sorted times
    ordered = times[order]
    steps = np.diff(ordered)
    # The shortest common step, since skipped rows make the others multiples of it.
    short = np.quantile(steps, 0.2, method="lower")
    step = steps[(steps > 0.5 * short) & (steps < 1.7 * short)].mean()
    counts = np.rint(steps / step)
    places = np.concatenate([[0], np.cumsum(counts)])
    centred, elapsed = places - places.mean(), ordered - ordered.mean()
    slope = (centred * elapsed).sum() / (centred**2).sum()
    drift = np.abs(elapsed / slope - centred)
    if counts.min() < 1 or drift.max() > JITTER:
        misfit = np.where(counts < 1, 1, np.abs(steps / step - counts))
        row = order[(misfit > JITTER).argmax() + 1 if misfit.max() > JITTER else drift.argmax()]
        raise UnevenTimesError(
            f"The times are irregular: row {row + 1}, at {index[row]}, is off the grid. {NEEDS_A_GRID}"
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
