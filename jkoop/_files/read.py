"""`read`: from a file to a pandas object that `fit` takes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._data.aliases import RecordLike, StepLike
from .._data.labelled import labelled_like
from .._data.resample import resample as resampled
from .._data.time_axis import UnevenTimesError, time_axis, unit_named
from .._reporting.diagnostics import warn
from .binary import READERS
from .cells import is_number, numbers
from .header import plain
from .options import Options
from .table import Table
from .text import read_text
from .times import by_month, find_times

_FILL = re.compile(r"-?9{2,}(\.9*)?|-?9\.99+|-99+8|-?3276[78]|-?1e\+(2\d|3\d)|9\.9692\d*e\+36")


def read(
    path: str | os.PathLike[str],
    column: str | int | Sequence[str | int] | None = None,
    *,
    time: str | int | Sequence[str | int] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    sheet: str | int | None = None,
    resample: StepLike | bool | None = None,
) -> RecordLike:
    """Read a record from delimited text, Excel, Parquet, `.npy`, `.npz`, `.mat`, WAV, NetCDF or HDF5.

    NetCDF, HDF5, MATLAB 7.3 and fields need the `fields` extra. Error messages name the command's flags;
    `--column` there is `column=` here.

    Args:
        path: The file. Its ending gives the format, and any unknown ending means text.
        column: Names in any case, numbers from 1, or "all". Needed if more than one could be meant.
        time: The column or columns with the time, or "none". By default they are recognised.
        dayfirst: Whether 01/02/2020 is in February. Needed only if no date in the file shows it.
        decimal: The decimal mark, "." or ",". Needed only if no number in the file shows it.
        encoding: Of a text file, such as "cp1252". Needed only if it is neither ASCII nor Unicode.
        missing: Values that mean missing. Fill values such as -999.99 are recognised, with a warning;
            pass an empty list to keep them as data.
        sheet: A spreadsheet's sheet, by name or by number from 1.
        resample: To interpolate uneven times onto a grid: its step, or True for the median one.

    Returns:
        A pandas Series, or a DataFrame for several columns, sorted by time. `fit` takes its step from the
        index, and `attrs["units"]` has each column's unit. A field, or anything from NetCDF but a single
        series, is an xarray DataArray with time first.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the line, or the option to give.
        TooLargeError: If it declares more than memory holds.

    Example:
        ```python
        np.savetxt("tone.csv", np.c_[np.arange(50) / 10, np.cos(np.arange(50))], delimiter=",", header="t,x")
        print(jkoop.read("tone.csv", "x").head())
        ```
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    options = Options(_listed(column), _listed(time), dayfirst, decimal, encoding, _listed(missing), sheet)
    table = _table(Path(path), options)
    if not isinstance(table, Table):
        return _from_labelled(table, options, resample)
    if not options.time and {plain(str(name)) for name in options.columns} <= {"all"}:
        table = by_month(table) or table
    chosen = _named_columns(table, options)
    times = find_times(table, options, chosen)
    chosen = chosen or _default_columns(table, options, times.columns if times else [])
    values = [
        _column(table, index, options, detect_fill=missing is None or bool(options.missing))
        for index in chosen
    ]
    labels = [
        table.label(i)
        if table.names.count(table.names[i]) == 1 or not table.names[i]
        else f"{table.names[i]} {i + 1}"
        for i in chosen
    ]
    frame = pd.DataFrame(np.stack(values, 1), columns=labels)
    if times:
        frame.index = times.values.rename(table.names[times.columns[0]] or "time")
    elif sampling := table.clear_sampling if options.ignores_time else table.sampling:
        frame.index = pd.Index(sampling.start + np.arange(len(frame)) * sampling.step, name="time")
    if resample:
        frame = resampled(frame, None if resample is True else resample)
    elif times:
        _check_times(frame.index, table.columns[0].index)
    frame = frame.sort_index(kind="stable")
    result = frame if len(chosen) > 1 else frame.iloc[:, 0]
    result.attrs["time_unit"] = times.unit if times else sampling and sampling.unit
    result.attrs["units"] = {
        label: table.unit(i) for label, i in zip(labels, chosen, strict=True) if table.unit(i)
    }
    return result


def _from_labelled(field: Any, options: Options, resample: Any) -> Any:
    if marks := [float(mark) for mark in options.missing if is_number(str(mark))]:
        field = field.where(~field.isin(marks))
    index = field.get_index(field.dims[0])
    if hasattr(index, "calendar") or (field.ndim > 1 and not resample):
        return field
    table = pd.DataFrame(
        field.values.reshape(len(field), -1).astype(np.result_type(field.dtype, float)), index
    )
    table = (
        resampled(table, None if resample is True else resample)
        if resample
        else table.sort_index(kind="stable")
    )
    if field.ndim > 1:
        return labelled_like(field, table.to_numpy().reshape(-1, *field.shape[1:]), table.index)
    series = table[0].rename(field.name)
    series.attrs["time_unit"] = unit_named(str(field[field.dims[0]].attrs.get("units", "")))
    series.attrs["units"] = {field.name: field.attrs["units"]} if "units" in field.attrs else {}
    return series


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.isscalar(value) else list(value)


def _table(path: Path, options: Options) -> Any:
    """A `Table`, or for a field a DataArray."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is {'a folder' if path.is_dir() else 'not there'}. Give the path of a data file."
        )
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        return read_text(path, options)
    try:
        return reader(path, options)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"{path.name} cannot be read as {path.suffix}: {error}") from error


def _named_columns(table: Table, options: Options) -> list[int]:
    chosen = []
    for name in options.columns:
        group = [i for i, own in enumerate(table.names) if plain(own) == plain(str(name))]
        if group or plain(str(name)) != "all":
            chosen += group if table.together and group else [table.find(name, "--column")]
    return chosen


def _default_columns(table: Table, options: Options, time_columns: list[int]) -> list[int]:
    candidates = [i for i in range(len(table.names)) if i not in time_columns and table.kind(i) == "number"]
    if len(candidates) > 1 and candidates[0] == 0 and not table.names[0] and any(table.names):
        candidates.pop(0)  # row labels
    if not candidates:
        raise ValueError(
            "The file has no column of numbers besides the time. Check the file, or pass --column or "
            "--time none."
        )
    if len(candidates) > 1 and not table.together and not options.columns:
        raise ValueError(
            f"Several columns could be the data: {table.listing(candidates)}. Pick with --column, or take "
            "them all with --column all."
        )
    return candidates


def _column(table: Table, index: int, options: Options, detect_fill: bool) -> np.ndarray:
    cells, name = table.columns[index], repr(table.names[index]) if table.names[index] else str(index + 1)
    if table.kind(index) in ("time", "empty"):
        usable = [i for i in range(len(table.names)) if table.kind(i) == "number"]
        raise ValueError(f"Column {name} holds no numbers. Give --column one of: {table.listing(usable)}.")
    marks = [str(mark) for mark in options.missing]
    values = numbers(
        cells.where(~cells.isin(marks), "") if cells.dtype == object else cells, table.decimal, name
    )
    values = np.where(
        np.isin(values, pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce")), np.nan, values
    )
    if np.isinf(values).any():
        raise ValueError(
            f"Line {cells.index[np.isinf(values).argmax()]}: column {name} is infinite. Correct it, or pass "
            "--missing=inf."
        )
    while detect_fill and (fill := _fill_value(values)) is not None:
        warn(
            f"{(values == fill).sum()} samples of {fill:g} in column {name} look like a fill value and are "
            "taken as missing. Pass --keep-fill (missing=[]) if they are data."
        )
        values = np.where(values == fill, np.nan, values)
    return values


def _fill_value(values: np.ndarray) -> float | None:
    """A conventional value, at an extreme, that stands well apart from all the others."""
    extremes = (np.fmin.reduce(values), np.fmax.reduce(values)) if values.dtype.kind == "f" else ()
    if not any(_FILL.fullmatch(f"{value:.6g}") for value in extremes):
        return None
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 3:
        return None
    spread = np.ptp(np.quantile(distinct[1:-1], [0.05, 0.95]))
    for value, neighbour in (distinct[:2], distinct[:-3:-1]):
        text = f"{value:.6g}"
        unmistakable = text.startswith("-999") and (values == value).sum() > 1
        if _FILL.fullmatch(text) and abs(value - neighbour) > (0.05 if unmistakable else 1) * spread:
            return float(value)
    return None


def _check_times(index: pd.Index, lines: pd.Index) -> None:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiM" and len(index) > 1:
        steps = np.diff(index.to_numpy().view(int) if index.dtype.kind == "M" else index.to_numpy())
        if float(np.ptp(steps)) * len(steps) < 0.01 * steps.min():  # even, as most files are
            return
    try:
        time_axis(index)
    except UnevenTimesError:
        return
    except ValueError as error:
        row = re.search(r"ow (\d+)", str(error))
        where = f"{row[0]} (line {lines[int(row[1]) - 1]} of the file)" if row else ""
        raise type(error)(str(error).replace(row[0], where, 1) if row else str(error)) from None
