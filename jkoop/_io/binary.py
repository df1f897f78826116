"""Spreadsheets, Parquet, NumPy, MATLAB and WAV files. Declared sizes are checked before loading."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._support.limits import require_memory
from .options import Options
from .table import Table, from_rows, plain
from .times import TIME_NAME

_TOO_LARGE = "Check that the file is sound. A long .npy can be fitted from np.load(path, mmap_mode='r')."


def _require(size: float, path: Path) -> None:
    require_memory(size, f"The data that {path.name} declares", _TOO_LARGE, host=True)


def read_array(file: IO[bytes], path: Path) -> np.ndarray:
    """One array in NumPy's format, with no pickle."""
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    _require(3 * math.prod(shape) * dtype.itemsize, path)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _series(values: Any) -> pd.Series:
    return pd.Series(values).set_axis(pd.RangeIndex(1, len(values) + 1))


def _from_arrays(arrays: dict[str, np.ndarray], options: Options) -> Table:
    """Vectors of one length are columns. A matrix gives one for each of its own; dt or fs gives the step."""
    arrays = {name: np.squeeze(array) for name, array in arrays.items() if array.dtype.kind in "biufcmM"}
    scalars = {
        plain(name): float(array)
        for name, array in arrays.items()
        if array.ndim == 0 and array.dtype.kind in "iuf"
    }
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    named = [name for name in arrays if plain(name) in [plain(str(column)) for column in options.columns]]
    data = named or [name for name in arrays if not TIME_NAME.fullmatch(plain(name))] or list(arrays)
    if not data or any(arrays[name].ndim > 2 for name in data):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(
            f"The file must hold numbers with shape (time,) or (time, channels), but has {shapes or 'none'}."
        )
    length = max(len(arrays[name]) for name in data)
    names, columns = [], []
    for name, array in arrays.items():
        if array.ndim == 2 and array.shape[1] > max(len(array), 32) and len(array) < 32 and name in data:
            raise ValueError(
                f"The array has shape {array.shape}, which looks transposed. Save it with time along the "
                "first axis."
            )
        if len(array) == length and array.ndim <= 2:
            parts = array.reshape(length, -1).T
            names += [name] * len(parts)
            columns += [_series(part.astype(part.dtype.newbyteorder("="))) for part in parts]
    rate = next((scalars[name] for name in ("fs", "rate", "sample_rate") if scalars.get(name)), None)
    return Table(
        names, columns, step=scalars.get("dt", rate and 1 / rate), together=len(data) == 1 or bool(named)
    )


def read_npy(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        array = read_array(file, path)
    return _from_arrays(
        {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}, options
    )


def read_npz(path: Path, options: Options) -> Table:
    with zipfile.ZipFile(path) as archive:
        _require(3 * sum(member.file_size for member in archive.infolist()), path)
        arrays = {
            name.removesuffix(".npy"): read_array(archive.open(name), path) for name in archive.namelist()
        }
    return _from_arrays(arrays, options)


def read_mat(path: Path, options: Options) -> Table:
    from scipy import io

    if io.matlab.matfile_version(path)[0] == 2:
        raise ValueError(f"{path.name} is a MATLAB 7.3 file. Save it again with the option '-v7'.")
    _require(sum(24 * math.prod(shape) for _, shape, _ in io.whosmat(path)), path)
    return _from_arrays(
        {name: value for name, value in io.loadmat(path).items() if isinstance(value, np.ndarray)}, options
    )


def read_wav(path: Path, options: Options) -> Table:
    from scipy.io import wavfile

    _require(16 * path.stat().st_size, path)
    rate, samples = wavfile.read(path)
    if samples.dtype.kind in "iu":  # full scale is ±1, whatever the bit depth
        half = 2.0 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")
    columns = [_series(part) for part in samples.reshape(len(samples), -1).T]
    return Table([""] * len(columns), columns, step=1 / rate, time_unit="second", together=True)


def read_parquet(path: Path, options: Options) -> Table:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    _require(24 * metadata.num_rows * metadata.num_columns, path)
    frame = pd.read_parquet(path)
    if not isinstance(frame.index, pd.RangeIndex):  # last, so that the columns keep their numbers
        frame.insert(frame.shape[1], frame.index.name or "time", frame.index, allow_duplicates=True)
    columns = [
        _series(column if column.dtype.kind in "biufcmM" else column.map(_text).astype(object))
        for _, column in frame.items()
    ]
    return Table([str(name) for name in frame.columns], columns)


def _text(value: Any) -> str:
    return "" if pd.isna(value) else str(value).strip()


def read_excel(path: Path, options: Options) -> Table:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _require(10 * sum(member.file_size for member in archive.infolist()), path)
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
        (line, [_text(value) for value in row]) for line, row in enumerate(sheets[chosen[0]].to_numpy(), 1)
    ]
    return from_rows(
        [row for row in rows if any(row[1]) and not row[1][0].startswith("# ")], [], ";", options.decimal
    )


READERS = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    ".wav": read_wav,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], read_excel),
}
