"""What stands above or beside a table's data: names, units, and settings such as the step."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from .._record.time_axis import UNITS, unit_named
from .cells import CLOCK, is_number, is_time

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?"
_KEYS = {
    "step": r"(?:sampl\w+|time|x|horizontal)?[ _]?(?:interval|increment|incr)"
    r"|(?:sampl\w+|time)[ _]?(?:period|step)|dt|delta[ _]?[tx]",
    "rate": r"(?:sampl\w+|scan|acquisition)[ _]?(?:rate|freq\w*)|fs",
    "start": r"start|[tx]0|xzero",
}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Sampling(NamedTuple):
    """The times of rows that have none of their own."""

    step: float
    start: float = 0.0
    unit: str | None = None


def sampling_in(lines: Iterable[str]) -> Sampling | None:
    """From settings such as "Sample rate: 2 kHz" or "Increment,2e-9"."""
    found: dict[str, tuple[float, str]] = {}
    for line in map(plain, lines):
        for name, key in _KEYS.items():
            setting = (
                rf"(?<![\w/])(?:{key}) ?(?:[(\[]([^)\]]*)[)\]])?[ :=]+({_NUMBER})(?![\d:/.-]) ?([^\W\d]*)"
            )
            if match := re.search(setting, line):
                found.setdefault(name, (float(match[2].replace(",", ".")), match[1] or match[3]))
    start, start_word = found.get("start", (0.0, ""))
    if found.get("step", (0,))[0] > 0:
        step, unit = found["step"][0], unit_named(found["step"][1])
    elif found.get("rate", (0,))[0] > 0:
        hertz = re.fullmatch(r"([kmg]?)(hz|sps|sa?|samples)(/s)?", found["rate"][1])
        step, unit = 1 / (found["rate"][0] * _PREFIXES[hertz[1] if hertz else ""]), hertz and "second"
    else:
        return None
    if unit and (start_unit := unit_named(start_word)):
        start *= UNITS[start_unit][0] / UNITS[unit][0]
    return Sampling(step, start, unit)


def settings_lines(rows: list[list[str]]) -> list[str]:
    """Each row as one line, and each name with the cell beneath it."""
    beneath = [
        f"{name} {value}"
        for upper, lower in zip(rows, rows[1:], strict=False)
        for name, value in zip(upper, lower, strict=False)
        if name and not is_number(name) and not is_number(lower[0])
    ]
    return [*(" ".join(cells) for cells in rows), *beneath]


def _is_unit(text: str) -> bool:
    return text[:1] in "([" or (len(text) <= 4 and plain(text) not in ("time", "date", "year", "zeit", "t"))


def are_names(cells: list[str]) -> bool:
    return not any(is_number(text) or is_time(text) for text in cells)


def names_and_units(
    above: list[list[str]], kinds: list[str], example: list[str]
) -> tuple[list[str], list[str]]:
    """From the rows just above the data that are as wide as it. Names come above units and the like."""
    width, used = len(kinds), [i for i, kind in enumerate(kinds) if kind != "empty"]

    def fitted(cells: list[str]) -> list[str] | None:
        if len(cells) == width - 1 and width > 2 and CLOCK.fullmatch(example[1]):
            return [cells[0], "", *cells[1:]]  # one name for a date and a time of day
        if len(cells) == width - 1 and width > 1 and len(above) == 1 and kinds[-1] != "empty":
            return ["", *cells]  # none for the row labels, as R writes
        return cells if len(cells) > used[-1] and 2 * sum(map(bool, cells)) >= len(used) else None

    def filled(cells: list[str]) -> list[str]:
        return [cells[i] for i in used if cells[i]]

    def qualifies(upper: list[str], lower: list[str]) -> bool:
        """Whether the lower row says more about the columns that the upper one names."""
        units = [_is_unit(text) for text in filled(lower)]
        settings = any(is_number(text) for i, text in enumerate(lower) if i not in used)
        titled = len(filled(upper)) < max(2, len(units))
        distinct = len(set(filled(upper))) == len(filled(upper))
        bare = all(units) or (
            distinct and (settings or 2 * sum(units) > len(units) > len(set(filled(lower))))
        )
        return bare and are_names(filled(upper)) and not titled

    rows = [row for row in map(fitted, above[-3:]) if row] if len(above) > 2 and fitted(above[-2]) else []
    rows = rows or [row for row in map(fitted, above[-2:]) if row]
    top = len(rows) - 1
    while top > 0 and qualifies(rows[top - 1], rows[top]):
        top -= 1
    return (rows[top] if rows else []), (rows[top + 1] if top + 1 < len(rows) and rows else [])
