"""What a cell of text means: a number, a date, or nothing."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

_BLANKS = "|-|--|---|–|—|?|.|*|na|n/a|n.a.|nan|-nan|nat|null|none|missing|#n/a|#na|<na>"
MISSING = frozenset(_BLANKS.split("|"))
_GROUPING = r"[\s'’_]"
_NUMBER = re.compile(
    rf"[-+−]?(inf(inity)?|(\d+((?:{_GROUPING}|[.,])\d{{3}})*([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?)", re.I
)
_COMPLEX = re.compile(r"\(?([-+]?[\d.]+(e[-+]?\d+)?)?[-+]?[\d.]+(e[-+]?\d+)?[ij]\)?", re.I)
CLOCK = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|utc|gmt|[-+]\d\d:?\d\d)?", re.I)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\s?\d\d?\1\s?\d{{1,4}}(\b|T)"
    r"|\d{4}[-/]\d\d?$|\d\d?/\d{4}$|\d{8}[T ]\d\d|\d{4}-?Q\d"
    rf"|(\w+,? )?(\d+\w*[-/. ]+)?({_MONTHS})[a-z]*[-/., ]+\d",
    re.I,
)
_YEAR_LAST = re.compile(r"\d\d?([-/.])\s?\d\d?\1\s?\d{2,4}\b")


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _COMPLEX.fullmatch(text))


def is_time(text: str) -> bool:
    return not is_number(text) and bool(_DATE.match(text) or CLOCK.fullmatch(text))


def decimal_mark(cells: Sequence[str], delimiter: str | None) -> str:
    """From a sample of a file's numbers. Only a mark before exactly three digits could be grouping."""
    numbers = [text for text in cells if _NUMBER.fullmatch(text)]
    with_commas = [text for text in numbers if "," in text]
    if not with_commas:
        return "."
    for mark in ",.":
        grouped = re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d].*)?")
        if any(mark in text and not grouped.fullmatch(text) for text in numbers):
            return mark
    if delimiter == ";":
        return ","
    raise ValueError(
        f"{with_commas[0]!r} could have a decimal comma or a thousands comma. Say which mark is decimal: "
        "--decimal ',' or --decimal '.'."
    )


def numbers(cells: pd.Series, decimal: str, name: str) -> np.ndarray:
    """The cells' index holds their line numbers."""
    if cells.dtype.kind in "biufc":
        return cells.to_numpy(complex if cells.dtype.kind == "c" else float, na_value=np.nan)
    if decimal == ".":
        try:
            return np.array(cells.replace(dict.fromkeys(MISSING, "nan")).to_list(), float)
        except ValueError:
            pass
    other = "." if decimal == "," else ","
    grouped = re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{decimal}.*)?")

    def convert(line: int, text: str) -> complex:
        if is_missing(text):
            return np.nan
        if _NUMBER.fullmatch(text) and (other not in text or grouped.fullmatch(text)):
            plain = re.sub(_GROUPING, "", text).replace(other, "").replace(decimal, ".").replace("−", "-")
            return float(plain.lower().replace("d", "e"))
        if _COMPLEX.fullmatch(text):
            return complex(text.lower().replace("i", "j"))
        raise ValueError(
            f"Line {line}: {text!r} in column {name} is not a number with the decimal mark {decimal!r}. "
            f"Correct it, or if it marks a missing value, pass --missing={text!r}."
        )

    return np.array([convert(line, text) for line, text in cells.items()])


def dates(cells: pd.Series, dayfirst: bool | None) -> pd.Index:
    first = cells.iloc[0]
    if CLOCK.fullmatch(first) and not re.search("[a-z]", first, re.I):
        clocks = cells.str.replace(",", ".").str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        return _all_read(pd.TimedeltaIndex(pd.to_timedelta(clocks, errors="coerce")), cells)
    year_last = _YEAR_LAST.match(first)
    if not year_last or dayfirst is not None or year_last[1] == ".":
        return _all_read(_parse(cells, bool(year_last) and dayfirst is not False), cells)
    fields = cells.str.extract(r"^(\d\d?)\D+(\d\d?)").astype(float)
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
    return _all_read(_parse(cells, bool(day_leads)), cells)


def _parse(cells: pd.Series, dayfirst: bool) -> pd.DatetimeIndex:
    # Offsets may change within a file, as at daylight saving, so any are converted to UTC.
    zoned = bool(re.search(r":\d\d(\.\d+)?\s*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$", cells.iloc[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas says when it parses cell by cell
        times = pd.to_datetime(cells, dayfirst=dayfirst, errors="coerce", utc=zoned)
        if times.isna().any():
            times = pd.to_datetime(cells, dayfirst=dayfirst, errors="coerce", utc=zoned, format="mixed")
    return pd.DatetimeIndex(times)


def _all_read(times: pd.Index, cells: pd.Series) -> pd.Index:
    if times.hasnans:
        line = cells.index[times.isna().argmax()]
        raise ValueError(
            f"Line {line}: {cells[line]!r} is not a time. Correct it, or name the time column with --time."
        )
    return times
