"""A column of dates or times of day."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from .._record.time_axis import is_even
from .cells import CLOCK

_YEAR_LAST = re.compile(r"\d\d?([-/.])\s?\d\d?\1\s?\d{2,4}\b")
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


def dates(cells: pd.Series, dayfirst: bool | None) -> pd.Index:
    """The cells' index holds their line numbers."""
    first = cells.iloc[0]
    if CLOCK.fullmatch(first) and not re.search("[a-z]", first, re.I):
        clocks = cells.str.replace(",", ".").str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        return _past_midnight(_all_read(pd.TimedeltaIndex(pd.to_timedelta(clocks, errors="coerce")), cells))
    local, zones = cells, None
    if ":" in first and _ZONE.search(first):
        parts = cells.str.extract(f"^(.*?){_ZONE.pattern}")
        local, zones = parts[0].fillna(cells), parts[1].fillna("")
    year_last = _YEAR_LAST.match(first)
    if dayfirst is None and year_last:
        dayfirst = year_last[1] == "." or _day_leads(cells)
    if _SHORT_YEAR.match(first):
        parts = local.str.extract(_SHORT_YEAR)
        years = pd.Series(with_century(parts[1].astype(float).to_numpy()), cells.index).map("{:.0f}".format)
        local = (parts[0] + years + parts[2]).fillna(local)
    times = _all_read(_parse(local, bool(year_last and dayfirst)), cells)
    return times if zones is None else _in_zones(times, zones)


def with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years, which run on in the file's order, and end by `_LATEST_YEAR`."""
    known = ~np.isnan(years)
    years = years.copy()
    years[known] = np.unwrap(years[known], period=100)
    return years + 100 * ((_LATEST_YEAR - np.nanmax(years)) // 100)


def _past_midnight(clocks: pd.Index) -> pd.Index:
    """A time of day that falls by over half a day has passed midnight."""
    hours = np.asarray(clocks / pd.Timedelta(1, "h"))
    days = np.round((np.unwrap(hours, period=24) - hours) / 24)
    return clocks + pd.to_timedelta(days - days.min(), "D") if hours.max() < 24 else clocks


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


def _parse(cells: pd.Series, dayfirst: bool) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas says when it parses cell by cell
        times = pd.to_datetime(cells, dayfirst=dayfirst, errors="coerce", cache=False)
        if times.isna().any() and cells.str.fullmatch(r"\d{4}-\d\d(-\d\d)?").all():
            with contextlib.suppress(ValueError):  # before pandas 3, its own parser stops at 1677
                return pd.DatetimeIndex(np.array(cells.tolist(), "M8[s]"))
        if times.isna().any():
            times = pd.to_datetime(cells, dayfirst=dayfirst, errors="coerce", format="mixed")
    return pd.DatetimeIndex(times)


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
