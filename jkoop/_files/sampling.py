"""The step between samples, from settings above or beside a table."""

import re
import unicodedata
from typing import NamedTuple

import pandas as pd

from .._data.time_axis import UNITS, unit_named
from .cells import FINITE, decimal_mark, is_number, numbers, shown_mark

_KEYS = {
    "step": r"(?:sampl\w+|time|x|horizontal)?[ _]?(?:interval|increment|incr)"
    r"|(?:sampl\w+|time)[ _]?(?:period|step)|dt|delta[ _]?[tx]",
    "rate": r"(?:sampl\w+|scan|acquisition)[ _]?(?:rate|freq\w*)|fs",
    "start": r"start|[tx]0|xzero",
}
_VALUE = (
    r" ?(?:[(\[](?P<bracketed>[^)\]]*)[)\]])?[ \t:=]+"
    rf"(?P<top>{FINITE})(?: ?/ ?(?P<bottom>{FINITE}))?(?![\d:/.-])(?P<others>(?:\t+{FINITE}(?=\t|$))*)"
    r"(?: ?(?P<unit>[^\W\d]+(?:(?: ?/ ?| per )[^\W\d]+)?)|\t(?P<next_cell>[^\t]*))?"
)
_RATE = re.compile(
    r"(?P<prefix>[kKMGmμu]?)(?i:hz|hertz|sps|"
    r"(?:s|sa|samples?|scans?|points?|pts|1)(?:(?: ?/ ?| per )(?P<per>\w+))?)"
)
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "μ": 1e-6, "u": 1e-6}
_REMEDY = "Correct it, or pass --time none and --dt."


class Sampling(NamedTuple):
    """The times of rows that have none of their own."""

    step: float
    start: float = 0.0
    unit: str | None = None


class Settings(NamedTuple):
    """Lines that may give the sampling. They are read only if the rows have no times, so may be unclear."""

    lines: list[str]
    """With tabs between their cells."""
    decimal: str | None
    """The mark that the user gave, or that the cells show."""
    delimiter: str | None

    @staticmethod
    def of(
        above: list[list[str]], beside: list[list[str]], decimal: str | None, delimiter: str | None
    ) -> "Settings":
        """Each row as one line, and each name with the cell beneath it."""
        beneath = [
            [name, value]
            for upper, lower in zip(above, above[1:], strict=False)
            for name, value in zip(upper, lower, strict=False)
            if name and not is_number(name) and not is_number(lower[0])
        ]
        lines = [("\t" if delimiter else " ").join(cells) for cells in (*above, *beneath, *beside)]
        if delimiter == ",":  # it also splits a number such as the one in "44,100 Hz"
            lines = [re.sub(r"(?<=\d)\t(?=\d{3}(?:\t|$)|\d+ ?[^\W\deE])", ",", line) for line in lines]
        return Settings([unicodedata.normalize("NFKC", line) for line in lines], decimal, delimiter)

    def sampling(self) -> Sampling | None:
        """From settings such as "Sample rate: 2 kHz" or "Increment,2e-9"."""
        if (found := self._find("step")) and (step := self._value(found)) > 0:
            unit = unit_named(_unit(found))
        elif (found := self._find("rate")) and (rate := self._value(found)) > 0:
            factor, unit = _rate_unit(found)
            step = 1 / (rate * factor)
        else:
            return None
        found = self._find("start")
        start = self._value(found) if found and not found["bottom"] and not found["others"] else 0.0
        if found and unit and (start_unit := unit_named(_unit(found))):
            start *= UNITS[start_unit][0] / UNITS[unit][0]
        return Sampling(step, start, unit)

    def _find(self, name: str) -> re.Match[str] | None:
        pattern = re.compile(rf"(?<![\w/])(?:{_KEYS[name]}){_VALUE}", re.I)
        return next(filter(None, map(pattern.search, self.lines)), None)

    def _value(self, found: re.Match[str]) -> float:
        values = {self._number(text) for text in [found["top"], *found["others"].split("\t")] if text}
        if len(values) > 1:
            raise ValueError(f"The setting {_quoted(found)} has several values. {_REMEDY}")
        divisor = self._number(found["bottom"] or "1")
        return values.pop() / divisor if divisor else 0.0

    def _number(self, text: str) -> float:
        mark = shown_mark([text]) or self.decimal or decimal_mark([text], self.delimiter)
        return float(numbers(pd.Series([text], dtype=object), mark, None)[0].real)


def _unit(found: re.Match[str]) -> str:
    return (found["bracketed"] or found["unit"] or found["next_cell"] or "").strip()


def _rate_unit(found: re.Match[str]) -> tuple[float, str | None]:
    """The rate's multiplier, and the unit of time that it counts in. Case tells mHz from MHz."""
    text = _unit(found)
    rate = _RATE.fullmatch(text)
    unit = rate and unit_named(rate["per"] or "s")
    if rate and unit and text != "mhz":
        return _PREFIXES[rate["prefix"]], unit
    if found["bracketed"] or found["unit"]:
        raise ValueError(f"The unit of the rate in {_quoted(found)} is not known, or is ambiguous. {_REMEDY}")
    return 1, None


def _quoted(found: re.Match[str]) -> str:
    return repr(" ".join(found[0].split()))
