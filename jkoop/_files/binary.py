"""Spreadsheets, Parquet, NumPy, MATLAB and WAV files. Declared sizes are checked before loading."""

import datetime
import functools
import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .arrays import Entry, from_arrays, numbered, refuse_objects, require_room
from .header import plain
from .hierarchical import read_hdf5, read_netcdf
from .options import Options
from .sampling import Sampling
from .table import Table, from_rows

_NUMERIC = "biufcmM"


def _declared(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    file.seek(0)
    return shape, dtype


def read_array(file: IO[bytes], path: Path) -> np.ndarray:
    """One array in NumPy's format, with no pickle."""
    shape, dtype = _declared(file)
    require_room(3 * math.prod(shape) * dtype.itemsize, path)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(path: Path, options: Options) -> Any:
    with path.open("rb") as file:
        array = read_array(file, path)
    arrays = {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
    return from_arrays({n: Entry.of(a) for n, a in arrays.items() if a.dtype.kind in _NUMERIC}, path, options)


def read_npz(path: Path, options: Options) -> Any:
    with zipfile.ZipFile(path) as archive:
        files = {name[:-4]: archive.open(name) for name in archive.namelist() if name.endswith(".npy")}
        headers = {name: _declared(file) for name, file in files.items()}
        entries = {
            name: Entry(shape, functools.partial(read_array, files[name], path))
            for name, (shape, dtype) in headers.items()
            if dtype.kind in _NUMERIC
        }
        return from_arrays(entries, path, options)


def read_mat(path: Path, options: Options) -> Any:
    from scipy import io

    if io.matlab.matfile_version(path)[0] == 2:
        return read_hdf5(path, options, matlab=True)
    entries, objects = {}, {}

    def load(name: str) -> Any:
        return io.loadmat(path, variable_names=[name])[name]

    def add_fields(name: str, value: Any) -> None:
        if type(value) is np.ndarray and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                add_fields(f"{name}.{field}", value[field].item())
        elif type(value) is np.ndarray and value.dtype.kind in _NUMERIC:
            entries[name] = Entry.of(value)

    for name, shape, kind in io.whosmat(path):
        if kind == "struct" and math.prod(shape) == 1:
            add_fields(name, load(name))
        elif re.fullmatch(r"double|single|logical|u?int\d+", kind) and not name.startswith("__"):
            entries[name] = Entry(shape, functools.partial(load, name))
        elif kind in ("opaque", "object"):
            objects[name] = "object, such as a table"
    refuse_objects(objects, entries, options)
    return from_arrays(entries, path, options)


def read_wav(path: Path, options: Options) -> Table:
    from scipy.io import wavfile

    require_room(16 * path.stat().st_size, path)
    rate, samples = wavfile.read(path)
    if samples.dtype.kind in "iu":  # full scale is ±1, whatever the bit depth
        half = 2.0 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")
    columns = [numbered(part) for part in samples.reshape(len(samples), -1).T]
    return Table([""] * len(columns), columns, clock=Sampling(1 / rate, unit="second"), together=True)


def read_parquet(path: Path, options: Options) -> Table:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    require_room(24 * metadata.num_rows * metadata.num_columns, path)
    frame = pd.read_parquet(path)
    for level, name in enumerate(frame.index.names):  # last, so that the columns keep their numbers
        values = frame.index.get_level_values(level)
        # Whole numbers with no name are row labels, such as filtering leaves.
        if name is not None or values.dtype.kind not in "iu":
            frame.insert(frame.shape[1], name or "time", values, allow_duplicates=True)
    columns = [
        numbered(column if column.dtype.kind in _NUMERIC else column.map(_text).astype(object))
        for _, column in frame.items()
    ]
    names = [str(name) for name in frame.columns]
    if frame.index.nlevels == 1 and frame.index.name is not None and frame.index.dtype.kind in "iuf":
        return Table(names, columns, index_column=len(names) - 1)
    return Table(names, columns)


def _text(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value).strip()


def _as_elapsed(column: pd.Series) -> pd.Series:
    """Times of day that run past 24 hours come back as days at the start of the spreadsheet's calendar."""
    if not any(isinstance(value, datetime.time) for value in column):
        return column
    zero = datetime.datetime(1899, 12, 31)
    return column.map(
        lambda v: v - zero if isinstance(v, datetime.datetime) and v.year == 1900 else v
    ).astype(object)


def read_excel(path: Path, options: Options) -> Table:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_room(10 * sum(member.file_size for member in archive.infolist()), path)
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object)
    wanted = plain(str(options.sheet))
    chosen = [name for i, name in enumerate(sheets) if wanted in (plain(name), str(i + 1))]
    if options.sheet is None:
        chosen = [
            name
            for name, sheet in sheets.items()
            if sheet.map(lambda x: isinstance(x, int | float) and x == x).sum().sum() > 2
        ]
        chosen = chosen or list(sheets)[:1]
    if len(chosen) != 1:
        raise ValueError(f"{path.name} has the sheets {list(sheets)}. Pick one with --sheet.")
    rows = [
        (line, [_text(value) for value in row])
        for line, row in enumerate(sheets[chosen[0]].apply(_as_elapsed).to_numpy(), 1)
    ]
    return from_rows([row for row in rows if not row[1][0].startswith("# ")], [], ";", options)


READERS: dict[str, Callable[[Path, Options], Any]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5"], read_hdf5),
    **dict.fromkeys([".nc", ".nc4", ".cdf"], read_netcdf),
    ".wav": read_wav,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], read_excel),
}
