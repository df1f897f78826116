"""Delimited text: its encoding, comments and delimiter."""

import csv
import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import chardet
import numpy as np
import pandas as pd

from .._reporting.limits import require_memory
from . import labview
from .cells import MISSING, is_missing, is_number, is_time, numbers
from .dates import dates
from .options import Options
from .table import Row, Table, from_rows, sample, usual_width

# A spreadsheet's errors, such as #REF!, are cells and not comments.
_COMMENT = re.compile(r'\s*"?(#(?!N/?A\b|[A-Z/0]+[!?])|%|//)+')
_VECTOR = re.compile(r"(?<=\s)[(\[] *([-+.\deE]+(?: +[-+.\deE]+)+) *[)\]]")
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_END = 30_000
"""So many characters at each end of a long file show its layout."""
_CERTAIN = 0.5
"""chardet is this sure of ASCII and Unicode. A few names among numbers do not tell it a legacy code page."""


def decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if encoding is None:
        found = chardet.detect(data, max_bytes=len(data) + 1, empty_input_encoding="ascii")
        if data and (found["encoding"] is None or found["confidence"] < _CERTAIN):
            raise ValueError(
                f"{path.name} is not text in ASCII or Unicode. Give its --encoding, such as cp1252 for "
                "Western European Windows, or give a binary file its format's ending (see jkoop.read)."
            )
        encoding = str(found["encoding"])
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"{path.name} cannot be read as {encoding} text. Give its --encoding.") from error


def _split(lines: Iterable[tuple[int, str]], delimiter: str | None) -> list[Row]:
    def cells(line: str) -> list[str]:
        if '"' not in line:
            return [text.strip() for text in line.split(delimiter)]
        spaced = line if delimiter else " ".join(line.split())
        return [
            text.strip()
            for text in next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
        ]

    return [(number, cells(line)) for number, line in lines]


def _delimiter(lines: list[tuple[int, str]]) -> str | None:
    """The one that leaves the largest share of cells meaningful. Earlier ones win ties."""

    def score(delimiter: str | None) -> tuple[float, bool]:
        rows = _split(sample(lines), delimiter)
        width = usual_width(rows)
        cells = [text for _, row in rows if len(row) == width for text in row]
        if not cells or (width == 1 and delimiter != ";"):
            return 0, False
        share = sum(is_number(text) or is_time(text) or is_missing(text) for text in cells) / len(cells)
        # A header settles whether "1,5" is one number or two.
        headed = len(_split(lines[:1], delimiter)[0][1]) == width
        return round(share, 1) + (width > 1 and delimiter in ("\t", ";", "|")), headed

    scores = {delimiter: score(delimiter) for delimiter in ("\t", "|", ",", ";", None)}
    return max(scores, key=scores.__getitem__)


def read_text(path: Path, options: Options) -> Table:
    size, what = path.stat().st_size, (f"Reading {path.name} as text", "Convert it to .npy or Parquet.")
    require_memory(10 * size, *what, host=True)
    text = decode(path, options.encoding)
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(
            f"Line {line} of {path.name} holds a NUL byte, so the file is damaged or is not text. Remove the "
            "byte, or give the file its format's ending (see jkoop.read), or give its --encoding."
        )
    if text.startswith(labview.SIGNATURE):
        require_memory(40 * size, *what, host=True)
        return labview.table_of(text, options)
    if "(" in text or "[" in text:
        text = _VECTOR.sub(r"\1", text)
    if len(text) > 4 * _END and (table := _by_its_ends(text, path, options)):
        return table
    require_memory(40 * size, *what, host=True)
    return _table(text, path, options)[0]


def _table(text: str, path: Path, options: Options) -> tuple[Table, str | None]:
    lines: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    blanks: list[Row] = []
    for number, line in _logical_lines(text):
        if mark := _COMMENT.match(line):
            comments += [(number, line[mark.end() :])] * (
                len(lines) < 50 and bool(line[mark.end() :].strip())
            )
        elif not line.strip():
            blanks.append((number, [""]))
        elif not re.fullmatch(r'"?sep=."?\s*', line):
            lines.append((number, line))
    if not lines:
        raise ValueError(f"{path.name} holds no data. Check that it is the right file.")
    delimiter = _delimiter(lines)
    rows = _split(lines, delimiter)
    if delimiter is None and len(wide := re.split(r"\s{2,}|\t", lines[0][1].strip())) == usual_width(rows):
        rows[0] = (rows[0][0], [text.strip('"') for text in wide])  # names with single spaces in them
    begins = next((number for number, cells in rows if is_number(cells[0]) or is_time(cells[0])), lines[0][0])
    header = [cells for number, cells in _split(comments, delimiter) if number < begins]
    return from_rows(sorted(rows + blanks), header, delimiter, options), delimiter


def _by_its_ends(text: str, path: Path, options: Options) -> Table | None:
    """A long file's layout from its two ends, and the rows between by Arrow. None on any surprise."""
    from pyarrow import ArrowInvalid, BufferReader, float64, from_numpy_dtype, string
    from pyarrow import csv as arrow
    from pyarrow.compute import utf8_trim_whitespace

    start, stop = text.find("\n", _END) + 1, text.rfind("\n", 0, -_END) + 1
    if not 0 < start < stop:
        return None
    try:
        ends, delimiter = _table(text[:start] + text[stop:], path, options)
    except ValueError:  # the whole file's line numbers are needed to report it
        return None
    middle, before = text[start:stop].encode(), text.count("\n", 0, start)
    if delimiter is None:
        middle = _single_spaced(middle)
    kinds = {f"f{i}": ends.kind(i) for i in range(len(ends.names))}
    marks = [*(case(mark) for mark in MISSING for case in (str.lower, str.upper)), *map(str, options.missing)]
    types = {name: float64() if kind == "number" else string() for name, kind in kinds.items()}
    try:
        outer = [
            numbers(cells, ends.decimal, "") if kind == "number" else cells.to_numpy()
            for cells, kind in zip(ends.columns, kinds.values(), strict=True)
        ]
        dated = [i for i, kind in enumerate(kinds.values()) if kind == "time"]
        if len(dated) == 1 and ends.columns[dated[0]].str.fullmatch(_ISO).all():  # these have one meaning
            outer[dated[0]] = dates(ends.columns[dated[0]], None).to_numpy()
            types[f"f{dated[0]}"] = from_numpy_dtype(outer[dated[0]].dtype)
        rows = arrow.read_csv(
            BufferReader(middle),
            arrow.ReadOptions(column_names=list(kinds)),
            arrow.ParseOptions(delimiter=delimiter or " ", ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=types, null_values=marks, decimal_point=ends.decimal),
        )
    except (ArrowInvalid, ValueError):
        return None
    lines = ends.columns[0].index.to_numpy()
    head = int((lines <= before).sum())
    if not 0 < head < len(lines) or _has_odd_rows(middle, rows):
        return None
    index = pd.Index(
        np.insert(lines + rows.num_rows * (lines > before), head, before + 1 + np.arange(rows.num_rows))
    )
    inner = [(utf8_trim_whitespace(c) if c.type == string() else c).to_numpy() for c in rows.columns]
    parts = (np.concatenate([own[:head], more, own[head:]]) for own, more in zip(outer, inner, strict=True))
    return dataclasses.replace(
        ends, columns=[pd.Series(part, index, part.dtype, copy=False) for part in parts]
    )


def _has_odd_rows(data: bytes, rows: Any) -> bool:
    """Blank rows, comments, cells of several lines or missing dates. A quick test spares each search."""
    types = [(str(column.type), column.null_count) for column in rows.columns]
    blank = all(nulls for name, nulls in types if name == "double")
    return bool(
        any(nulls for name, nulls in types if name.startswith("timestamp"))
        or (blank and re.search(rb"\n[\s,;|]*\n", data))
        or ((b"#" in data or b"%" in data) and re.search(rb"\n *[#%]", data))
        or ((blank or b'"' in data) and rows.num_rows != data.count(b"\n"))
    )


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ").replace(b"\r", b"")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")


def _logical_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, with a quoted cell that runs over a few of them put back together."""
    lines, result, at = re.split(r"\r\r\n|\r\n|\r|\n", text), [], 0
    while at < len(lines):
        length = 1
        if lines[at].count('"') % 2 and not _COMMENT.match(lines[at]):
            length = next(
                (n + 1 for n, line in enumerate(lines[at : at + 5]) if n and line.count('"') % 2), 1
            )
        result.append((at + 1, " ".join(lines[at : at + length])))
        at += length
    return result
