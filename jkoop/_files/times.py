"""Which columns of a table tell the time."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.time_axis import UNITS, time_axis, unit_named
from .cells import CLOCK, MONTHS, duration, numbers
from .dates import dates, with_century
from .digits import as_clock_times, as_months
from .header import plain
from .options import Options
from .table import Table

TIME_NAME = re.compile(
    r"(t|times?|timestamp|date|datetime|epoch|elapsed|zeit|seconds?|secs?|hours?|days?|years?"
    r"|decimal.?(date|year))([ _]*[(\[].*|[ _](s|ms|us|ns|sec|min|h))?"
)
_JULIAN_DAY = re.compile(r"[bhmr]{0,2}jd(?![a-z]).*|julian.*")
_AGE = re.compile(r"(gas.?|ice.?)?age(?![a-z]).*|(k|m)?yrs?(?![a-z]).*|ka|ma")
_MONTHS = MONTHS.split("|")
# The days that spreadsheets and MATLAB count from, and the counts that are taken for dates.
_SERIALS = (("1899-12-30", 0, 10_000, 80_000), ("1970-01-01", 719_529, 650_000, 780_000))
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
    if options.ignores_time:
        return None
    if table.time_column is not None:
        return _from_numbers(table, table.time_column)
    named = [table.find(name, "--time") for name in options.time]
    free = named or [i for i in range(len(table.names)) if i not in taken]
    table = _with_digits_spelled_out(table, free, bool(named))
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
    if table.index_column in numeric and _is_regular(_values(table, table.index_column or 0)):
        by_name += [table.index_column or 0]
    # These names are also those of measurements, so they count only for a first column that rises.
    by_name += [
        i
        for i in numeric[:1]
        if any(pattern.fullmatch(plain(table.names[i])) for pattern in (_JULIAN_DAY, _AGE))
        and _mostly_rises(_values(table, i))
    ]
    if by_name:
        return _from_numbers(table, by_name[0])
    unread = [i for i in free if table.kind(i) == "text" and _looks_like_time(table, i)]
    if unread and not table.sampling:
        raise ValueError(
            f"Column {table.listing(unread[:1])} seems to hold times, but "
            f"{table.columns[unread[0]].iloc[0]!r} is "
            "in no known form. Write them as numbers or as 2020-01-31 12:00, or pass --time none and --dt."
        )
    lead = table.aside
    if lead not in numeric or np.iscomplexobj(first := _values(table, lead)):
        return None
    if (
        sampling := table.clear_sampling
    ):  # the first column may count the samples, or repeat what the step says
        counts = np.diff(first[:1000]) if not table.together else np.zeros(1)
        if len(counts) and (counts == 1).all():
            step, start, unit = sampling
            return Times(
                pd.Index(
                    start + step * (numbers(table.columns[lead], table.decimal, table.label(lead)) - first[0])
                ),
                [lead],
                unit,
            )
        if not np.allclose(counts, sampling.step, 0.2, 0) and (table.together or not _is_regular(first)):
            return None
    nameless = not table.names[lead] and not table.together and len(first) > 20
    return _from_numbers(table, lead) if _is_regular(first) or (nameless and _mostly_rises(first)) else None


def _with_digits_spelled_out(table: Table, free: list[int], named: bool) -> Table:
    """Columns that only look like numbers, such as 0050, 0100 or 2000.12, 2001.01, as clocks and dates."""
    columns = list(table.columns)
    for index in free:
        name = plain(table.names[index])
        is_named = named or bool(TIME_NAME.fullmatch(name)) or name in ("hhmm", "hhmmss", "month")
        if (
            table.kind(index) != "number"
            or table.together
            or len(columns) == 1
            or not (is_named or index == 0)
        ):
            continue
        values = _values(table, index)
        if values.dtype.kind == "f" and len(values) > 2 and np.isfinite(values).all():
            cells = as_months(values, name) if is_named or not name else None
            if cells is None and is_named and not unit_named(table.unit(index)):
                cells = as_clock_times(values, columns[index], name)
            if cells is not None:
                columns[index] = pd.Series(cells, columns[index].index, object)
    return dataclasses.replace(table, columns=columns)


def _looks_like_time(table: Table, index: int) -> bool:
    cells = table.columns[index].iloc[:200]
    if TIME_NAME.fullmatch(plain(table.names[index])):
        return bool(cells.str.contains(r"\d").any())
    return index == 0 and bool(cells.str.match(r"\D{0,4}\d+[-/:.]\w+[-/:. ]").all())


def _values(table: Table, index: int) -> np.ndarray:
    """For a look at a column that may not be wanted, so its bad cells are only NaN."""
    return numbers(table.columns[index], table.decimal, None)


def by_month(table: Table) -> Table | None:
    """A table with a year and its twelve months on each row, as one series. A yearly summary may follow."""
    names = [plain(name)[:3] for name in table.names[1:13]]
    if len(table.names) < 13 or table.kind(0) != "number" or table.together:
        return None
    headed = names in (_MONTHS, [str(n) for n in range(1, 13)], [f"{n:02}" for n in range(1, 13)])
    years = _values(table, 0)
    if not (headed or (len(names) == len(table.names) - 1 and not any(names))) or np.iscomplexobj(years):
        return None
    if not ((years >= 1000) & (years < 3000) & (years % 1 == 0)).all() or len(set(years)) < len(years):
        return None
    if not headed and (np.abs(np.diff(years)) == 1).mean() < 0.8:
        return None
    lines = table.columns[0].index.repeat(12)
    months = (
        (12 * (years[:, None].astype(int) - 1970) + np.arange(12)).ravel().astype("M8[M]").astype("M8[s]")
    )
    cells = np.stack([column.to_numpy() for column in table.columns[1:13]], 1).ravel()
    return Table(
        ["month", "value"], [pd.Series(months, lines), pd.Series(cells, lines, cells.dtype)], table.decimal
    )


def _mostly_rises(values: np.ndarray) -> bool:
    steps = np.diff(values.real[np.isfinite(values)])
    return len(steps) > 0 and bool((steps <= 0).sum() <= max(0.02 * len(steps), len(steps) > 10))


def _is_regular(values: np.ndarray) -> bool:
    """A few unreadable times do not make a time column data. They are reported later."""
    values = values[:20_000]
    values = values[np.isfinite(values)] if np.isfinite(values).mean() > 0.9 else values
    try:
        return len(values) > 4 and time_axis(pd.Index(values)).length < 2 * len(values)
    except ValueError:
        return False


def _from_numbers(table: Table, index: int) -> Times:
    values = numbers(table.columns[index], table.decimal, table.label(index))
    name, given = plain(table.names[index]), plain(table.unit(index))
    if (
        values.dtype.kind == "f"
        and (values == np.round(values)).all()
        and ((values > 1e5) & (values < 1e15)).all()
    ):
        cells = pd.Series(values.astype(np.int64)).astype(str)
        if cells.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(\d\d){0,4}").all() and (
            len(cells[0]) != 10 or "date" in name
        ):
            compact = pd.to_datetime(cells, format="%Y%m%d%H%M%S"[: len(cells[0]) - 2], errors="coerce")
            if compact.notna().all():
                return Times(pd.DatetimeIndex(compact), [index])
    for epoch, zero, least, most in _SERIALS:
        if re.match("date|datum", name) and least < values.min() and values.max() < most:
            # A serial date holds about a millisecond, and is often saved to fewer digits than that.
            seconds = (values - zero) * 86400
            grain = next(
                (g for g in (60, 1) if np.abs(seconds / g - (seconds / g).round()).max() < 0.01), 1e-3
            )
            lags = ((seconds / grain).round() * grain * 1e3).round().astype("m8[ms]")
            return Times(pd.DatetimeIndex(np.datetime64(epoch, "ms") + lags), [index])
    words = [given, *reversed(re.findall("[a-zµμ]+", name)), "day" if _JULIAN_DAY.fullmatch(name) else ""]
    unit = next(filter(None, map(unit_named, words)), table.clear_sampling and table.clear_sampling.unit)
    return Times(pd.Index(values), [index], unit)


def _from_durations(table: Table, index: int) -> Times:
    """Cells such as "0.01 s", in their own unit if they share one, and otherwise in seconds."""
    cells = table.columns[index]
    parts = [duration(text) or (text, "") for text in cells]
    values = numbers(
        pd.Series([number for number, _ in parts], cells.index, object), table.decimal, table.label(index)
    )
    units = {unit for (_, unit), value in zip(parts, values, strict=True) if value and not np.isnan(value)}
    if "" in units:
        raise ValueError(
            f"Some times in column {table.listing([index])} have a unit and some none. Give each one."
        )
    if len(units) == 1:
        return Times(pd.Index(values), [index], units.pop())
    return Times(pd.Index(values * [UNITS[unit or "second"][0] for _, unit in parts]), [index], "second")


def _from_dates(table: Table, dated: list[int], options: Options) -> Times:
    first = table.columns[dated[0]]
    if first.dtype != object:
        return Times(pd.Index(first), dated[:1])
    if any(map(duration, first.iloc[:2])):
        return _from_durations(table, dated[0])
    clocks = [
        i for i in dated if table.columns[i].dtype == object and CLOCK.fullmatch(table.columns[i].iloc[0])
    ]
    days = [i for i in dated if i not in clocks]
    if not days or not clocks:
        heading = plain(f"{table.names[dated[0]]} {table.unit(dated[0])}")
        return Times(dates(first, options.dayfirst, heading), dated[:1])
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
        if part == "year" and not by_place and values.dtype.kind == "f" and (values < 100).all():
            values = with_century(values)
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
    # NumPy's dates, because before pandas 3 its own begin in 1677.
    months = (12 * (parts["year"] - 1970) + parts["month"] - 1).astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + (parts.get("day", np.ones(1)) - 1).astype(int)
    seconds = sum(parts.get(part, np.zeros(1)) * UNITS[part][0] for part in ("hour", "minute", "second"))
    times, overrun = days.astype("M8[s]") + np.asarray(seconds).astype(int), days.astype("M8[M]") != months
    if overrun.any():
        raise ValueError(
            f"Line {table.columns[0].index[overrun.argmax()]} has no such date. Correct it, or pass --time."
        )
    # A decimal date says the same again, and is no candidate for the data.
    decimal = [
        i for i in numeric[len(used) :][:1] if (np.floor(_values(table, i).real) == parts["year"]).all()
    ]
    return Times(pd.DatetimeIndex(times).as_unit("us"), used + decimal)
