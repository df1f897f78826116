"""A table's columns, and how to find one among title, header and footer rows."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import TypeVar

import pandas as pd

from .cells import decimal_mark, is_missing, is_number, is_time, numbers
from .header import are_names, names_and_units, plain
from .options import Options
from .sampling import Sampling, Settings

_SUMMARY = re.compile(
    r"(grand )?(totale?s?|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne|median|count"
    r"|min(imum)?|max(imum)?|std|stdev|std\.? ?dev)\W*",
    re.I,
)
"""What begins a row that sums the data up."""

T = TypeVar("T")

Row = tuple[int, list[str]]
"""A line number and the line's cells."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of text or of values, indexed by line number. A name is empty if the file gives none."""

    names: list[str]
    columns: list[pd.Series]
    decimal: str = "."
    clock: Sampling | Settings | None = None
    together: bool = False
    """Whether the columns are the channels of one array, and so are all wanted by default."""
    units: Sequence[str] = ()
    aside: int = 0
    """How many of the first columns hold settings that stand beside the data."""
    index_column: int | None = None
    """The one that the file itself marks as the index."""
    time_column: int | None = None
    """The one that the format defines as the time."""

    @property
    def sampling(self) -> Sampling | None:
        """It raises if the header gives one that is ambiguous."""
        return self.clock.sampling() if isinstance(self.clock, Settings) else self.clock

    @property
    def clear_sampling(self) -> Sampling | None:
        """None if it is ambiguous, for where the step comes from elsewhere."""
        try:
            return self.sampling
        except ValueError:
            return None

    def unit(self, index: int) -> str:
        """From a row of units, or else from brackets after the name."""
        given = self.units[index].strip("()[]") if index < len(self.units) else ""
        bracketed = re.search(r"[(\[]([^)\]]+)[)\]]$", self.names[index])
        return given if given.strip("-") else bracketed[1] if bracketed else ""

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
        if index < self.aside:
            return "empty"
        if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
            return "time"
        if column.dtype.kind in "biufc":
            return "number" if column.notna().any() else "empty"
        return _kind(list(itertools.islice((text for text in column.array if not is_missing(text)), 200)))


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


def from_rows(rows: list[Row], comments: list[list[str]], delimiter: str | None, options: Options) -> Table:
    """`comments` come before the data, and may be its header. No delimiter means white space."""
    width, marks = usual_width([row for row in rows if any(row[1])]), {str(mark) for mark in options.missing}
    rows = _with_gaps(rows) if width == 1 else [row for row in rows if any(row[1])]
    if not width:
        raise ValueError(
            "The file has no rows of numbers. Check that it is the right file, and its --encoding."
        )
    typical = [cells for _, cells in sample(rows) if len(cells) == width]
    aside = _columns_aside(typical, rows[-1][1])
    kinds = [
        _kind([text for text in column if text not in marks])
        for column in zip(*typical[len(typical) > 2 :], strict=True)
    ]
    # Settings under their names, in columns that the data leaves empty, are no data.
    late = typical[len(typical) // 2 :]
    kinds = [
        "empty" if i < aside or (kinds[i] == "text" and not any(cells[i] for cells in late)) else kinds[i]
        for i in range(width)
    ]
    if all(kind == "empty" for kind in kinds):
        kinds[-1] = "number"

    first, last = _extent([cells for _, cells in rows], kinds, typical[-1])
    above = [cells for _, cells in rows[:first]]
    names, units = names_and_units(above, kinds, typical[-1])
    if not names:
        fitting = list(
            itertools.takewhile(lambda cells: len(cells) == width and are_names(cells), comments[::-1])
        )
        names, units = names_and_units(fitting[::-1], kinds, typical[-1])
    width = max(width, len(names))
    # A header may repeat.
    body = [row for row in rows[first:last] if row[1] not in above[-3:]]
    for line, cells in body:
        short = (
            delimiter is None and len(cells) < len(kinds) and not (line == body[-1][0] and _by_month(body))
        )
        if len(cells) != width and (any(cells[width:]) or short):
            raise ValueError(
                f"Line {line} has {len(cells)} fields, where the others have {width}. Correct or remove it."
                + " For fixed widths that touch or are blank, use pandas.read_fwf." * (delimiter is None)
            )
    lines = pd.Index([line for line, _ in body])
    cells_by_column = zip(*((cells + [""] * width)[:width] for _, cells in body), strict=True)
    columns = [pd.Series(column, lines, dtype=object) for column in cells_by_column]
    columns = [column.where(~column.isin(marks), "") for column in columns] if marks else columns
    some = [text for _, cells in body[:: max(1, len(body) // 500)] for text in cells[aside:]]
    decimal = options.decimal or decimal_mark(some, delimiter)
    beside = [cells[:aside] for _, cells in body[: 100 * bool(aside)]]
    shown = options.decimal or (decimal if any(decimal in text for text in filter(is_number, some)) else None)
    settings = Settings.of([*comments, *above], beside, shown, delimiter)
    return Table((names + [""] * width)[:width], columns, decimal, settings, units=units, aside=aside)


def _with_gaps(rows: list[Row]) -> list[Row]:
    """In one column, a blank line between samples is a missing one, unless every line is followed by such."""
    filled = [i for i, (_, cells) in enumerate(rows) if any(cells)]

    def is_sample(index: int) -> bool:
        return is_number(rows[index][1][0]) or is_missing(rows[index][1][0])

    pairs = [(i, later) for i, later in itertools.pairwise(filled) if later > i + 1]
    pairs = [(i, later) for i, later in pairs if is_sample(i) and is_sample(later)]
    spacing = min(later - i for i, later in pairs) if len(pairs) > 0.9 * (len(filled) - 3) > 0 else 1
    gaps = [k for i, later in pairs for k in range(i + spacing, later - spacing + 1, spacing)]
    return [rows[i] if any(rows[i][1]) else (rows[i][0], [""]) for i in sorted(filled + gaps)]


def _by_month(body: list[Row]) -> bool:
    """Whether each row is a year and its twelve months. The last year may be unfinished."""
    years = [cells[0] for _, cells in body]
    counted = all(re.fullmatch(r"[12]\d{3}", year) for year in years) and len(set(years)) == len(years)
    return counted and len(body[0][1]) >= 13


def _columns_aside(typical: list[list[str]], last: list[str]) -> int:
    """Settings beside the data begin with a name, and their columns are empty further down."""
    named = any(
        cells[0] and _cell_kind(cells[0]) == "text" and any(map(is_number, cells[1:])) for cells in typical
    )
    count = next((i for i, text in enumerate(typical[-1]) if text), 0)
    return count if named and count > 1 and not any(last[:count]) else 0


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
    if first + 1 < len(rows) and len(rows[first]) == 2 < width and rows[first][0] == rows[first + 1][0]:
        first += 1  # the first and last years of a table by month
    # Marks for missing values must not make a row pass for a header.
    while first and len(rows[first - 1]) == width > 2 and _continues(rows[first - 1], rows[first], kinds):
        first -= 1
    if kinds[0] == "empty":  # named settings with a value for each column, and then the columns' names
        named = list(itertools.takewhile(lambda cells: cells[0], rows[first:]))
        if named and are_names(named[-1]) and not any(map(is_missing, named[-1][:width])):
            first = min(first + len(named), len(rows) - 1)
    headed = first > 0 and len(rows[first - 1]) == width and are_names(rows[first - 1])
    counting = [str(i) for i in range(width)]
    whole_numbers = all(text.lstrip("-").isdecimal() for text in example)
    if (
        width > 1
        and rows[first] in (counting, ["", *counting[:-1]])
        and not (whole_numbers or headed or _starts_the_times(rows[first : first + 3]))
    ):
        first += 1  # the names that pandas gives to unnamed columns
    elif first > 1 and len(rows[first - 2]) == len(rows[first - 1]) == width > 1:
        used = [text for text, kind in zip(rows[first - 1], kinds, strict=True) if kind != "empty"]
        first -= are_names(rows[first - 2]) and all(rows[first - 2]) and not are_names(used)
    elif first > 1 and width == 1 and _is_spoilt_number(rows[first - 1][0]):
        first -= 1

    def ends_data(cells: list[str]) -> bool:
        if _SUMMARY.fullmatch(next(filter(None, cells), "")):
            return False
        return _is_data(cells, kinds) or (len(cells) == width > 1 and is_number(cells[0]))

    return first, next((i for i in range(len(rows), first, -1) if ends_data(rows[i - 1])), first + 1)


def _is_spoilt_number(text: str) -> bool:
    """Such as a spreadsheet's error, which under a name in one column could pass for a unit."""
    return text.startswith("#") or is_number(plain(text))


def _starts_the_times(rows: list[list[str]]) -> bool:
    """Whether the first row begins with a zero, from which the next two go on in even steps."""
    if len(rows) < 3 or rows[0][0] != "0":
        return False
    cells = [row[0] for row in rows]
    _, second, third = numbers(pd.Series(cells, dtype=object), "," if "," in "".join(cells) else ".", None)
    return bool(abs(third - 2 * second) < 0.05 * abs(second))


def _continues(cells: list[str], below: list[str], kinds: list[str]) -> bool:
    """Whether a row begins as the data below it does."""
    return (
        kinds[0] == "number"
        and is_number(cells[0])
        and is_number(below[0])
        and not all(map(is_number, cells))
    )
