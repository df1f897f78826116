"""Which columns of a table tell the time."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._record.time_axis import time_axis
from .cells import CLOCK, dates, numbers
from .options import Options
from .table import Table, plain

TIME_NAME = re.compile(
    r"(t|times?|timestamp|date|datetime|epoch|elapsed|zeit|seconds?|secs?|hours?|days?|years?"
    r"|decimal.?(date|year))([ _]*[(\[].*|[ _](s|ms|sec|min|h))?"
)
_UNITS = {
    "s": "second",
    "sec": "second",
    "seconds": "second",
    "ms": "millisecond",
    "min": "minute",
    "h": "hour",
    "hours": "hour",
    "days": "day",
    "year": "year",
    "years": "year",
}
_CALENDAR = {
    "year": ("year|yr|yyyy|yy", 1000, 2999),
    "month": ("month|mon|mo|mm", 1, 12),
    "day": ("day|dy|dd", 1, 31),
    "hour": ("hour|hr|hh", 0, 24),
    "minute": ("minute|min|mn|mm", 0, 59),
    "second": ("second|sec|ss", 0, 59),
}


class Times(NamedTuple):
    values: pd.Index
    columns: list[int]
    unit: str | None = None


def find_times(table: Table, options: Options, taken: list[int]) -> Times | None:
    """Dates, then year and month columns, then a column named as time, then an evenly rising first one."""
    if [plain(str(name)) for name in options.time] == ["none"]:
        return None
    named = [table.find(name, "--time") for name in options.time]
    free = named or [i for i in range(len(table.names)) if i not in taken]
    dated = [i for i in free if table.kind(i) == "time"]
    if dated:
        return _from_dates(table, dated, options)
    numeric = [i for i in free if table.kind(i) == "number"]
    calendar = _from_calendar(table, numeric, bool(named))
    if calendar:
        return calendar
    if len(named) > 1 or named != numeric[: len(named)]:
        raise ValueError(
            "--time takes one column of numbers or dates, a date and a time of day, or year, month, day "
            "and so on."
        )
    if len(table.names) == 1:
        return None
    by_name = named or [i for i in numeric if TIME_NAME.fullmatch(plain(table.names[i]))]
    # A column called T is as likely a temperature.
    by_name = [
        i
        for i in by_name
        if named
        or plain(table.names[i])[:2].strip() != "t"
        or _mostly_rises(_values(table, i))
        or _is_regular(_values(table, i))
    ]
    if by_name:
        return _from_numbers(table, by_name[0])
    if 0 not in numeric or table.step is not None or np.iscomplexobj(first := _values(table, 0)):
        return None
    nameless = not table.names[0] and not table.together and len(first) > 20
    return _from_numbers(table, 0) if _is_regular(first) or (nameless and _mostly_rises(first)) else None


def _values(table: Table, index: int) -> np.ndarray:
    return numbers(table.columns[index], table.decimal, table.label(index))


def _mostly_rises(values: np.ndarray) -> bool:
    steps = np.diff(values.real[np.isfinite(values)])
    return len(steps) > 0 and bool((steps <= 0).sum() <= max(0.02 * len(steps), len(steps) > 10))


def _is_regular(values: np.ndarray) -> bool:
    """A few unreadable times do not make a time column data. They are reported later."""
    values = values[np.isfinite(values)] if np.isfinite(values).mean() > 0.9 else values
    try:
        return len(values) > 4 and time_axis(pd.Index(values)).length < 2 * len(values)
    except ValueError:
        return False


def _from_numbers(table: Table, index: int) -> Times:
    values, name = _values(table, index), plain(table.names[index])
    cells = table.columns[index].astype(str)
    if (
        cells.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(\d\d){0,4}").all()
        and len(cells.iloc[0]) != 10
    ):
        pattern = "%Y%m%d%H%M%S"[: len(cells.iloc[0]) - 2]
        compact = pd.to_datetime(cells, format=pattern, errors="coerce")
        if compact.notna().all():
            return Times(pd.DatetimeIndex(compact), [index])
    unit = next((_UNITS[word] for word in reversed(re.findall("[a-z]+", name)) if word in _UNITS), None)
    return Times(pd.Index(values), [index], unit)


def _from_dates(table: Table, dated: list[int], options: Options) -> Times:
    first = table.columns[dated[0]]
    if first.dtype != object:
        return Times(pd.Index(first), dated[:1])
    clocks = [
        i for i in dated if table.columns[i].dtype == object and CLOCK.fullmatch(table.columns[i].iloc[0])
    ]
    days = [i for i in dated if i not in clocks]
    if not days or not clocks:
        return Times(dates(first, options.dayfirst), dated[:1])
    day = table.columns[days[0]].str.removesuffix(" 00:00:00")  # as spreadsheets hold a bare date
    if day.str.contains(":").any():
        return Times(dates(table.columns[days[0]], options.dayfirst), days[:1])
    return Times(dates(day + " " + table.columns[clocks[0]], options.dayfirst), [days[0], clocks[0]])


def _from_calendar(table: Table, numeric: list[int], named: bool) -> Times | None:
    """Year, month and so on: by their names, or with no header, by leading the table with such values."""
    parts: dict[str, np.ndarray] = {}
    used: list[int] = []
    for part, (pattern, low, high) in _CALENDAR.items():
        spare = [i for i in numeric if i not in used]
        by_place = named or not any(table.names)
        matches = (
            spare[:1] if by_place else [i for i in spare if re.fullmatch(pattern, plain(table.names[i]))]
        )
        # With no names to go by, later fields count only while the earlier ones leave times repeated.
        enough = not named and by_place and len(parts) > 1 and not pd.DataFrame(parts).duplicated().any()
        if not matches or (enough and (part != "day" or len(spare) < 2)):
            break
        values = _values(table, matches[0])
        if (
            np.iscomplexobj(values)
            or not ((values >= low) & (values <= high) & (values % 1 == 0)).all()
            or enough
        ):
            break
        parts[part] = values
        used.append(matches[0])
    if len(parts) < 2:
        return None
    times = pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce")
    if times.isna().any():
        raise ValueError(
            f"Line {table.columns[0].index[times.isna().argmax()]} has no such date. Correct it, or pass "
            "--time."
        )
    # A decimal date says the same again, and is no candidate for the data.
    decimal = [
        i for i in numeric[len(used) :][:1] if (np.floor(_values(table, i).real) == parts["year"]).all()
    ]
    return Times(pd.DatetimeIndex(times), used + decimal)
