"""A table's columns, and how to find one among title, header and footer rows."""

import collections
import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import TypeVar

import pandas as pd

from .cells import CLOCK, decimal_mark, is_missing, is_number, is_time

T = TypeVar("T")

Row = tuple[int, list[str]]
"""A line number and the line's cells."""


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of text or of values, indexed by line number. A name is empty if the file gives none."""

    names: list[str]
    columns: list[pd.Series]
    decimal: str = "."
    step: float | None = None
    time_unit: str | None = None
    together: bool = False
    """Whether the columns are the channels of one array, and so are all wanted by default."""

    def label(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def listing(self, indices: Sequence[int]) -> str:
        shown = [f"{i + 1} ({self.names[i]})" if self.names[i] else str(i + 1) for i in indices[:20]]
        return ", ".join(shown) + ", …" * (len(indices) > 20)

    def find(self, wanted: str | int, flag: str) -> int:
        """By a number that counts from 1, or by a name in any case."""
        text = str(wanted)
        if text.strip().isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        matches = [i for i, name in enumerate(self.names) if name == text]
        matches = matches or [i for i, name in enumerate(self.names) if plain(name) == plain(text)]
        if len(matches) > 1:
            raise ValueError(
                f"{wanted!r} names columns {self.listing(matches)}. Pick one by number, as in {flag} "
                f"{matches[0] + 1}."
            )
        if not matches:
            raise ValueError(
                f"There is no column {wanted!r}. Give {flag} one of: {self.listing(range(len(self.names)))}."
            )
        return matches[0]

    def kind(self, index: int) -> str:
        """One of "number", "time", "text" and "empty"."""
        column = self.columns[index]
        if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
            return "time"
        if column.dtype.kind in "biufc":
            return "number" if column.notna().any() else "empty"
        return _kind(column[~column.str.lower().isin(["", "-", "nan"])].iloc[:200].tolist())


def _kind(cells: Sequence[str]) -> str:
    kinds = collections.Counter(_cell_kind(text) for text in cells if not is_missing(text))
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _cell_kind(text: str) -> str:
    return "number" if is_number(text) else "time" if is_time(text) else "text"


def sample(rows: Sequence[T]) -> Sequence[T]:
    return rows[:: max(1, len(rows) // 150)]


def usual_width(rows: Sequence[Row]) -> int:
    widths = collections.Counter(len(cells) for _, cells in sample(rows) if any(map(is_number, cells)))
    return widths.most_common(1)[0][0] if widths else 0


def from_rows(rows: list[Row], comment: list[str], delimiter: str | None, decimal: str | None) -> Table:
    """`comment` is the last before the data, and may be a header. No delimiter means white space."""
    rows = [row for row in rows if any(row[1]) or len(row[1]) == 1]
    width = usual_width(rows)
    if not width:
        raise ValueError(
            "The file has no rows of numbers. Check that it is the right file, and its --encoding."
        )
    typical = [cells for _, cells in sample(rows) if len(cells) == width]
    kinds = [_kind(column) for column in zip(*typical[len(typical) > 2 :], strict=True)]

    first, last = _extent([cells for _, cells in rows], kinds, typical[-1])
    names = _names([cells for _, cells in rows[:first]], comment, kinds, typical[-1])
    width = max(width, len(names))
    # A header may repeat.
    body = [row for row in rows[first:last] if first == 0 or row[1] != rows[first - 1][1]]
    for line, cells in body:
        if len(cells) != width and (any(cells[width:]) or (delimiter is None and len(cells) < len(kinds))):
            raise ValueError(
                f"Line {line} has {len(cells)} fields, where the others have {width}. Correct or remove it."
            )
    lines = pd.Index([line for line, _ in body])
    cells_by_column = zip(*((cells + [""] * width)[:width] for _, cells in body), strict=True)
    columns = [pd.Series(column, lines, dtype=object) for column in cells_by_column]
    decimal = decimal or decimal_mark(
        [text for _, cells in body[:: max(1, len(body) // 500)] for text in cells], delimiter
    )
    return Table((names + [""] * width)[:width], columns, decimal)


def _is_data(cells: list[str], kinds: list[str]) -> bool:
    """Rows that leave off their last, empty cells are common; a title with a year in it is not data."""
    if len(cells) == 1 < len(kinds):
        return False
    pairs = [(kind, text) for kind, text in zip(kinds, cells, strict=False) if kind in ("number", "time")]
    if dates := [text for kind, text in pairs if kind == "time"]:
        return is_time(dates[0]) and (any(cells[1:]) or len(cells) == len(kinds))
    if all(map(is_missing, cells)):
        return len(cells) == len(kinds) and set(cells) != {"-"}  # dashes alone are a row of units
    votes = [_cell_kind(text) == kind for kind, text in pairs if not is_missing(text)]
    return 2 * sum(votes) > len(votes)


def _extent(rows: list[list[str]], kinds: list[str], example: list[str]) -> tuple[int, int]:
    """Where the data starts and ends. A spoilt first or last row stays in it, so that it is reported."""
    width = len(kinds)
    first = next((i for i, cells in enumerate(rows) if _is_data(cells, kinds)), len(rows) - 1)
    counting = [str(i) for i in range(width)]
    whole_numbers = all(text.lstrip("-").isdecimal() for text in example)
    if width > 1 and rows[first] in (counting, ["", *counting[:-1]]) and not whole_numbers:
        first += 1  # the names that pandas gives to unnamed columns
    elif first > 1 and len(rows[first - 2]) == len(rows[first - 1]) == width > 1:
        first -= _are_names(rows[first - 2]) and all(rows[first - 2]) and not _are_names(rows[first - 1])

    def ends_data(cells: list[str]) -> bool:
        return _is_data(cells, kinds) or (len(cells) == width > 1 and is_number(cells[0]))

    return first, next((i for i in range(len(rows), first, -1) if ends_data(rows[i - 1])), first + 1)


def _is_unit(text: str) -> bool:
    return text[:1] in "([" or (len(text) <= 4 and plain(text) not in ("time", "date", "year", "zeit", "t"))


def _are_names(cells: list[str]) -> bool:
    return not any(is_number(text) or is_time(text) for text in cells)


def _names(above: list[list[str]], comment: list[str], kinds: list[str], example: list[str]) -> list[str]:
    width = len(kinds)

    def fitted(cells: list[str]) -> list[str] | None:
        if len(cells) == width - 1 and width > 2 and CLOCK.fullmatch(example[1]):
            return [cells[0], "", *cells[1:]]  # one name for a date and a time of day
        if len(cells) == width - 1 and width > 1 and len(above) == 1:
            return ["", *cells]  # none for the row labels, as R writes
        needed = sum(kind != "empty" for kind in kinds)
        return cells if len(cells) >= width and 2 * sum(map(bool, cells)) >= needed else None

    candidates = [names for names in map(fitted, above[-2:]) if names]
    if len(candidates) == 2 and not (all(map(_is_unit, candidates[1])) and _are_names(candidates[0])):
        candidates.pop(0)  # otherwise the lower row holds units
    if len(candidates) == 2 and sum(map(bool, candidates[0])) < max(2, sum(map(bool, candidates[1]))):
        candidates.pop(0)  # the upper row is a title
    if candidates:
        return candidates[0]
    return comment if len(comment) == width and not any(map(is_number, comment)) else []
