"""What a cell of text means: a number, a date, or nothing."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.time_axis import unit_named

_BLANKS = "|-|--|---|–|—|?|.|*|na|n/a|n.a.|nan|-nan|nat|null|none|missing|#n/a|#na|<na>"
MISSING = frozenset(_BLANKS.split("|"))
_GROUPING = r"[ \u00a0\u202f\u2009'’_]"
FINITE = rf"[-+−]?(?:\d+(?:(?:{_GROUPING}|[.,])\d{{3}}(?!\d))*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+−]?\d+)?"
"""The pattern of a finite number, in a cell or in a header."""
_NUMBER = re.compile(rf"[-+−]?inf(inity)?|{FINITE}", re.I)
_COMPLEX = re.compile(r"\(?([-+]?[\d.]+(e[-+]?\d+)?)?[-+]?[\d.]+(e[-+]?\d+)?[ij]\)?", re.I)
CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?\s*([ap]\.?m\.?)?\s*(z|utc|gmt|[-+]\d\d:?\d\d)?", re.I)
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\s?\d\d?\1\s?\d{{1,4}}(\b|T)"
    r"|\d{4}[-/]\d\d?$|\d\d?/\d{4}$|\d{8}[T ]\d\d|\d{4}-?Q\d"
    rf"|(\w+,? )?(\d+\w*[-/. ]+)?({MONTHS})[a-z]*[-/., ]+\d|\d\d?({MONTHS})\d\d",
    re.I,
)
_DURATION = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?) ?([a-zµμ]+)", re.I)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _COMPLEX.fullmatch(text))


def duration(text: str) -> tuple[str, str] | None:
    """The number and the unit in a cell such as "0.01 s"."""
    match = _DURATION.fullmatch(text)
    unit = match and unit_named(match[2])
    return (match[1], unit) if match and unit else None


def is_time(text: str) -> bool:
    return not is_number(text) and bool(_DATE.match(text) or CLOCK.fullmatch(text) or duration(text))


def shown_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark, if a number shows it. Only a mark before exactly three digits could be grouping."""
    for mark in ",.":
        grouped = re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\deEdD].*)?")
        if any(mark in text and _NUMBER.fullmatch(text) and not grouped.fullmatch(text) for text in cells):
            return mark
    return None


def decimal_mark(cells: Sequence[str], delimiter: str | None) -> str:
    """From a sample of a file's numbers."""
    with_commas = [text for text in cells if "," in text and _NUMBER.fullmatch(text)]
    if not with_commas:
        return "."
    if mark := shown_mark(cells):
        return mark
    if delimiter == ";":
        return ","
    raise ValueError(
        f"{with_commas[0]!r} could have a decimal comma or a thousands comma. Say which mark is decimal: "
        "--decimal ',' or --decimal '.'."
    )


def numbers(cells: pd.Series, decimal: str, name: str | None) -> np.ndarray:
    """The cells' index holds their line numbers. With no `name` to report, what is no number is NaN."""
    if cells.dtype.kind in "biufc":
        return cells.to_numpy(complex if cells.dtype.kind == "c" else float, na_value=np.nan)
    if decimal == ".":
        try:
            return np.array(["nan" if text in MISSING else text for text in cells.to_list()], float)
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
        if name is None:
            return np.nan
        raise ValueError(
            f"Line {line}: {text!r} in column {name} is not a number with the decimal mark {decimal!r}. "
            f"Correct it, or if it marks a missing value, pass --missing={text!r}."
        )

    return np.array([convert(line, text) for line, text in cells.items()])
