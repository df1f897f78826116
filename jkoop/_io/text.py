"""Delimited text: its encoding, comments and delimiter."""

import codecs
import csv
import re
from collections.abc import Iterable
from pathlib import Path

from .._support.limits import require_memory
from .cells import is_missing, is_number, is_time
from .options import Options
from .table import Row, Table, from_rows, sample, usual_width

# A spreadsheet's errors, such as #REF!, are cells and not comments.
_COMMENT = re.compile(r'\s*"?(#(?!N/?A\b|[A-Z/0]+[!?])|%|//)+')
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"The file cannot be read as {encoding} text. Give its --encoding.") from error
    # Numbers and dates are the same in every legacy code page; only a column's name can come out wrong.
    return data.decode("cp1252", errors="replace")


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
    require_memory(
        40 * path.stat().st_size, f"Reading {path.name} as text", "Convert it to .npy or Parquet.", host=True
    )
    text = decode(path.read_bytes(), options.encoding).rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(
            f"{path.name} is not text, nor a format that jkoop knows by its ending. See jkoop.read for those."
        )
    lines: list[tuple[int, str]] = []
    comments: list[str] = []
    for number, line in _logical_lines(text):
        if mark := _COMMENT.match(line):
            comments += [line[mark.end() :]] * (not lines)
        elif line.strip() and not re.fullmatch(r'"?sep=."?\s*', line):
            lines.append((number, line))
    if not lines:
        raise ValueError(f"{path.name} holds no data. Check that it is the right file.")
    delimiter = _delimiter(lines)
    rows = _split(lines, delimiter)
    if delimiter is None and len(wide := re.split(r"\s{2,}|\t", lines[0][1].strip())) == usual_width(rows):
        rows[0] = (rows[0][0], [text.strip('"') for text in wide])  # names with single spaces in them
    comment = _split([(0, comments[-1])], delimiter)[0][1] if comments else []
    return from_rows(rows, comment, delimiter, options.decimal)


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
