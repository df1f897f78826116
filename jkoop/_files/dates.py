"""A column of dates or times of day."""

import contextlib
import re

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .._data.time_axis import is_even, time_axis
from .cells import CLOCK

_YEAR_LAST = re.compile(r"^(\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{2,4})(?!\d)")
_TWO_DIGIT_FIELDS = re.compile(r"^(\d\d)[-/.](\d\d)[-/.](\d\d)(?!\d)(.*)")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00(?:[.,]0+)?)?$)")
_SHORT_YEAR = re.compile(
    r"^(\d\d?[-/. ]+\d\d?[-/. ]+|\d\d?[-/. ]*[A-Za-z]{3,}[-/. ]*|[A-Za-z]{3,}(?:-|\.? \d\d?,? ))"
    r"(\d\d)(?![\d:-])(.*)"
)
_LATEST_YEAR = 2036
_ZONE = re.compile(
    r"(?<=[\dMm])\s*(Z|[-+]\d\d(?::?\d\d)?|(?:UTC|GMT)(?:[-+]\d\d?(?::?\d\d)?)?|[A-Z]{2,4}T|MES?Z)$"
)
# Hours east of UTC. Only a change of zone within a file needs them.
_ZONES = dict(
    WET=0, WEST=1, BST=1, CET=1, CEST=2, MEZ=1, MESZ=2, EET=2, EEST=3, AEST=10, AEDT=11, NZST=12, NZDT=13
)
_ZONES |= dict(
    AST=-4, ADT=-3, EST=-5, EDT=-4, CST=-6, CDT=-5, MST=-7, MDT=-6, PST=-8, PDT=-7, AKST=-9, AKDT=-8
)


def dates(cells: pd.Series, dayfirst: bool | None, heading: str = "") -> pd.Index:
    """The cells' index holds their line numbers. The column's `heading` may say what a clock's fields are."""
    first = cells.iloc[0]
    if CLOCK.fullmatch(first) and not re.search("[a-z]", first, re.I):
        return _clock_times(cells, heading)
    local, zones = cells, None
    if ":" in first and _ZONE.search(first):
        parts = cells.str.extract(f"^(.*?){_ZONE.pattern}")
        local, zones = parts[0].fillna(cells), parts[1].fillna("")
    times = _if_year_leads(local) if dayfirst is None and _TWO_DIGIT_FIELDS.match(first) else None
    if times is None:
        times = _all_read(_parse(_year_first(local, dayfirst)), cells)
    return times if zones is None else _in_zones(times, zones)


def _clock_times(cells: pd.Series, heading: str) -> pd.Index:
    """Two fields are hours and minutes, unless the heading or a fraction makes them minutes and seconds."""
    text = cells.str.replace(",", ".")
    two_fields = text.str.count(":") == 1
    in_minutes = re.search(r"\bm(m|in)?:s(s|ec)?\b", heading) and not re.search(r"h:m", heading)
    in_minutes = in_minutes or text[two_fields].str.contains(".", regex=False).any()
    in_minutes = in_minutes or not two_fields.all() and two_fields.iloc[0] and text.str.match("0?0:59$").any()
    if two_fields.all() and not in_minutes and not re.search(r"h(our)?:m", heading):
        beyond_a_day = pd.to_numeric(text.str.partition(":")[0], errors="coerce") > 24
        if beyond_a_day.any():
            raise ValueError(
                f"Line {beyond_a_day.idxmax()}: {cells[beyond_a_day.idxmax()]!r} is ambiguous: it could be "
                "hours or minutes. Put (hh:mm) or (mm:ss) in the column's name, or pass --time none and --dt."
            )
    full = text.where(~two_fields, "0:" + text if in_minutes else text + ":00")
    fields = full.str.extract(r"^(\d+):(\d+):(\d\d(?:\.\d+)?)$").astype(float).to_numpy()
    seconds = fields @ np.array([3600, 60, 1])
    # A clock that falls by over half of its round has begun the next.
    round_ = 3600 if in_minutes and two_fields.all() else 86400
    if not np.isnan(seconds).any() and seconds.max() <= round_:
        rounds = np.round((np.unwrap(seconds, period=round_) - seconds) / round_)
        seconds = seconds + round_ * (rounds - rounds.min())
    return _all_read(pd.to_timedelta(np.round(seconds * 1e9), "ns"), cells)


def _year_first(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates in numbers as year-month-day, and all years in full, which pandas reads in one way only."""
    year_last = _YEAR_LAST.match(cells.iloc[0])
    if dayfirst is None and year_last:
        dayfirst = year_last[2] == "." or _day_leads(cells)
    if _SHORT_YEAR.match(cells.iloc[0]):
        parts = cells.str.extract(_SHORT_YEAR)
        cells = (parts[0] + _in_full(parts[1]) + parts[2]).fillna(cells)
    order = r"\4-\3-\1" if dayfirst else r"\4-\1-\3"
    return cells.str.replace(_YEAR_LAST, order, regex=True) if year_last else cells


def _if_year_leads(cells: pd.Series) -> pd.Index | None:
    """Dates such as 21-03-01 read with the year first, if only that puts them on a grid."""
    parts = cells.str.extract(_TWO_DIGIT_FIELDS)
    if parts[0].isna().any() or parts[1].astype(int).max() > 12 or parts[2].astype(int).max() > 31:
        return None

    def read(year: int, month: int, day: int) -> pd.Index:
        return _parse(_in_full(parts[year]) + "-" + parts[month] + "-" + parts[day] + parts[3])

    year_first, year_last = read(0, 1, 2), [read(2, 1, 0), read(2, 0, 1)]
    rivals = [times for times in year_last if _is_on_a_grid(times)]
    if not _is_on_a_grid(year_first) or any(np.ptp(t) <= np.ptp(year_first) for t in rivals):
        return None
    if rivals:
        raise ValueError(
            f"Dates such as {cells.iloc[0]!r} are ambiguous: the year could be first or last. If it is last, "
            "pass --dayfirst or --monthfirst. If it is first, write it in full, or pass --time none and --dt."
        )
    return year_first


def _is_on_a_grid(times: pd.Index) -> bool:
    try:
        return len(times) > 2 and time_axis(times).length < 2 * len(times)
    except ValueError:
        return False


def _in_full(years: pd.Series) -> pd.Series:
    return pd.Series(with_century(years.astype(float).to_numpy()), years.index).map("{:.0f}".format)


def with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years, which run on in the file's order, and end by `_LATEST_YEAR`."""
    known = ~np.isnan(years)
    years = years.copy()
    years[known] = np.unwrap(years[known], period=100)
    return years + 100 * ((_LATEST_YEAR - np.nanmax(years)) // 100)


def _day_leads(cells: pd.Series) -> bool:
    days = cells.str.slice(0, 6).drop_duplicates()
    fields = days.str.extract(r"^(\d\d?)\D+(\d\d?)").astype(float)
    day_leads, month_leads = (fields[0] > 12).any(), (fields[1] > 12).any()
    if day_leads and month_leads:
        line = max((fields[0] > 12).idxmax(), (fields[1] > 12).idxmax())
        raise ValueError(
            f"Line {line}: {cells[line]!r} has day and month in another order than earlier dates. Use one "
            "order."
        )
    if not day_leads and not month_leads and (fields[0] != fields[1]).any():
        example = cells[(fields[0] != fields[1]).idxmax()]
        raise ValueError(
            f"Dates such as {example!r} are ambiguous: the day or the month could be first. Pass --dayfirst "
            "or --monthfirst."
        )
    return bool(day_leads)


def _parse(cells: pd.Series) -> pd.DatetimeIndex:
    """NaT for what cannot be read."""
    times = pd.to_datetime(cells, format=guess_datetime_format(cells.iloc[0]) or "mixed", errors="coerce")
    if not times.isna().any():
        return pd.DatetimeIndex(times)
    if cells.str.fullmatch(r"\d{4}-\d\d(-\d\d)?").all():
        with contextlib.suppress(ValueError):  # before pandas 3, its own parser stops at 1677
            return pd.DatetimeIndex(np.array(cells.tolist(), "M8[s]"))
    midnights = cells.str.replace(_END_OF_DAY, "00", regex=True)
    times = pd.to_datetime(midnights, format="mixed", errors="coerce")
    return pd.DatetimeIndex(times.where(midnights == cells, times + pd.Timedelta(days=1).as_unit("s")))


def _hours_east(zone: str) -> float:
    if match := re.fullmatch(r"(?:Z|UTC|GMT)?(?:([-+])(\d\d?):?(\d\d)?)?", zone):
        return (
            (-1 if match[1] == "-" else 1) * (int(match[2] or 0) + int(match[3] or 0) / 60)
            if zone
            else np.nan
        )
    return _ZONES.get(zone, np.nan)


def _in_zones(local: pd.Index, zones: pd.Series) -> pd.Index:
    """In UTC, unless only the local times are even, as daily rows are through daylight saving."""
    hours = zones.map({zone: _hours_east(zone) for zone in zones.unique()}).to_numpy(float)
    if zones.nunique() == 1 and not re.match("Z|UTC|GMT|[-+]", zones.iloc[0]):
        return local  # one abbreviation may mean several zones
    if np.isnan(hours).any():
        line = zones.index[np.isnan(hours).argmax()]
        raise ValueError(f"Line {line}: the time zone {zones[line]!r} is not known. Write it as an offset.")
    universal = (local - pd.to_timedelta(hours, "h").as_unit(local.unit)).tz_localize("UTC")
    steps = np.diff(np.sort(local.asi8)) / (np.timedelta64(1, "D") / np.timedelta64(1, local.unit))
    calendar = len(steps) > 0 and steps.min() >= 28
    return local if calendar or (is_even(local) and not is_even(universal)) else universal


def _all_read(times: pd.Index, cells: pd.Series) -> pd.Index:
    if times.hasnans:
        line = cells.index[times.isna().argmax()]
        raise ValueError(
            f"Line {line}: {cells[line]!r} is not a time. Correct it, or name the time column with --time."
        )
    return times
