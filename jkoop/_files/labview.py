"""LabVIEW's measurement files: segments of channels, each with its own start and step."""

import dataclasses
import itertools
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import decimal_mark, is_number, numbers
from .header import plain
from .options import Options
from .table import Row, Table

SIGNATURE = "LabVIEW Measurement"
_TIME = "X_Value"


class _Segment(NamedTuple):
    header: dict[str, list[str]]
    """Each setting's row, which has a cell under each channel."""
    names: list[str]
    rows: list[Row]

    def setting(self, name: str, channel: int) -> str:
        """Where each channel follows a time column of its own, its settings may stand in that column."""
        cells = [*self.header.get(name, [])[1:], *[""] * len(self.names)]
        return next(filter(None, cells[channel - 1 :: -1]), "")

    def column(self, index: int) -> pd.Series:
        cells = [cells[index] if index < len(cells) else "" for _, cells in self.rows]
        return pd.Series(cells, [line for line, _ in self.rows], object)

    def of_channel(self, channel: int) -> "_Segment":
        """Without the rows at its end that only longer channels fill."""
        filled = np.flatnonzero(self.column(channel) != "")
        return self._replace(rows=self.rows[: filled.max(initial=-1) + 1])


def _segments(text: str) -> list[_Segment]:
    delimiter = "," if text[len(SIGNATURE) :].startswith(",") or "\nSeparator,Comma" in text[:500] else "\t"
    segments: list[_Segment] = []
    header: dict[str, list[str]] = {}
    names: list[str] = []
    in_data = False
    for line, content in enumerate(text.splitlines(), 1):
        cells = [cell.strip() for cell in content.split(delimiter)]
        if not any(cells):
            continue
        if cells[0] == _TIME:
            names, in_data = cells, False
        elif cells[0] and not is_number(cells[0]):
            header[cells[0]], in_data = cells, False
        elif names:
            if not in_data:
                segments.append(_Segment(dict(header), names, []))
            segments[-1].rows.append((line, cells))
            in_data = True
    if not segments:
        raise ValueError(f"The LabVIEW file has no rows of data under an {_TIME} heading. Check the file.")
    return segments


def _stamp(segment: _Segment, channel: int) -> pd.Timestamp:
    """When the segment began, or NaT."""
    date, clock = (segment.setting(name, channel) for name in ("Date", "Time"))
    return pd.to_datetime(f"{date} {clock.replace(',', '.')}", format="%Y/%m/%d %H:%M:%S.%f", errors="coerce")


def _exactly(segment: _Segment, name: str, channel: int) -> Decimal:
    try:
        return Decimal(segment.setting(name, channel).replace(",", ".") or 0)
    except InvalidOperation:
        raise ValueError(f"The LabVIEW file's {name} is not a number. Correct it.") from None


def _own_times(segment: _Segment, channel: int, decimal: str) -> Float[np.ndarray, " time"]:
    """Written times are preferred, since over many rows they give the step to more digits than Delta_X."""
    written = segment.column(max(i for i in range(channel) if segment.names[i] == _TIME))
    if (written != "").all():
        return numbers(written, decimal, _TIME)
    start, step = (float(_exactly(segment, name, channel)) for name in ("X0", "Delta_X"))
    if step <= 0:
        raise ValueError("The LabVIEW file gives no Delta_X. Pass --time none and --dt.")
    return start + step * np.arange(len(written))


def _times(segments: list[_Segment], channel: int, decimal: str) -> Float[np.ndarray, " time"]:
    """A segment follows the one before it, unless its own start or its date shows a pause."""
    segments = [one for one in (segment.of_channel(channel) for segment in segments) if one.rows]
    own = [_own_times(segment, channel, decimal) for segment in segments]
    joined = own[:1]
    for index in range(1, len(segments)):
        before, given = joined[-1], _exactly(segments[index], "Delta_X", channel)
        step = np.ptp(before) / (len(before) - 1) if len(before) > 1 else float(given)
        elapsed = own[index][0] - own[index - 1][0]
        if elapsed == 0:
            elapsed = (
                _stamp(segments[index], channel) - _stamp(segments[index - 1], channel)
            ).total_seconds()
        pause = elapsed / step - len(before)
        # Delta_X is rounded, and its error adds up over a segment.
        slip = len(before) * min(10.0 ** int(given.as_tuple().exponent) / step / 2, 0.01)
        skipped = round(pause) if pause > slip else 0
        joined.append(own[index] - own[index][0] + before[-1] + step * (1 + skipped))
    return np.concatenate(joined) if joined else np.zeros(0)


def table_of(text: str, options: Options) -> Table:
    """The file's columns, over the rows of the wanted channels. The first holds those channels' times."""
    segments = _segments(text)
    first, names = segments[0], segments[0].names
    if any(segment.names != names for segment in segments):
        raise ValueError("The LabVIEW file's segments have different channels. Save each to its own file.")
    channels = [i for i, name in enumerate(names) if name not in (_TIME, "Comment", "")]
    some = [cell for _, cells in first.rows[:500] for cell in cells] + first.header.get("Delta_X", [])
    units = [first.setting("Y_Unit_Label", i) if i in channels else "" for i in range(len(names))]
    table = Table(names, [], options.decimal or decimal_mark(some, "\t"), units=units)
    wanted = [table.find(name, "--column") for name in options.columns if plain(str(name)) != "all"]
    wanted = [index for index in wanted if index in channels] or channels
    if not wanted:
        raise ValueError("The LabVIEW file names no channel. Check the file.")
    longest = max(wanted, key=lambda i: sum(len(one.of_channel(i).rows) for one in segments))
    kept = [segment.of_channel(longest) for segment in segments]
    columns = [pd.concat([segment.column(i) for segment in kept]) for i in range(len(names))]
    columns = [column if i in channels else column.str.slice(0, 0) for i, column in enumerate(columns)]
    if not options.ignores_time:
        times = _times(segments, longest, table.decimal)
        for one, other in itertools.product(segments, wanted):
            if _exactly(one, "Delta_X", other) != _exactly(first, "Delta_X", longest):
                steps = ", ".join(f"{names[i]} {one.setting('Delta_X', i)}" for i in channels)
                raise ValueError(
                    f"The channels or the segments have different steps: {steps}. Pick channels that share "
                    "one with --column, or pass --time none and --dt."
                )
        columns[0] = pd.Series(times, columns[0].index)
        units[0] = "s" if first.setting("X_Dimension", longest) in ("Time", "") else ""
    return dataclasses.replace(table, columns=columns, time_column=0)
