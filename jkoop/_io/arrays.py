"""A file's named arrays as a table, or as a field."""

import importlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._record.time_axis import unit_named
from .._support.limits import require_memory
from .header import Sampling, plain
from .options import Options
from .table import Table
from .times import TIME_NAME

_TOO_LARGE = "Check that the file is sound. A long .npy can be fitted from np.load(path, mmap_mode='r')."
_STEPS, _RATES = (
    ("dt", "xinc", "tinterval", "sample_interval"),
    ("fs", "rate", "sample_rate", "sampling_rate"),
)


class Entry(NamedTuple):
    """An array that is loaded only if it is wanted."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    unit: str = ""

    @staticmethod
    def of(array: Any) -> "Entry":
        return Entry(np.shape(array), lambda: np.asarray(array))


def require_room(size: float, path: Path) -> None:
    require_memory(size, f"The data that {path.name} declares", _TOO_LARGE, host=True)


def optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f'{purpose} needs {module}. Install jkoop\'s "fields" extra, as in pip install ".[fields]".'
        ) from None


def numbered(values: Any) -> pd.Series:
    return pd.Series(values).set_axis(pd.RangeIndex(1, len(values) + 1))


def _leaf(name: str) -> str:
    """Without the groups or structs that hold it."""
    return plain(re.split("[./]", name)[-1])


def _named(shapes: dict[str, Any], wanted: Any) -> list[str]:
    names = [plain(str(name)) for name in wanted]
    return [name for name in shapes if plain(name) in names] or [
        name for name in shapes if _leaf(name) in names
    ]


def from_arrays(entries: dict[str, Entry], path: Path, options: Options) -> Any:
    """Vectors of one length are columns. A matrix gives one for each of its own; dt or fs gives the step."""

    def load(name: str) -> np.ndarray:
        require_room(24 * math.prod(entries[name].shape), path)
        array = np.squeeze(entries[name].load())
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    shapes = {name: tuple(n for n in entry.shape if n != 1) for name, entry in entries.items()}
    scalars = {
        _leaf(n): float(load(n).real) for n in shapes if not shapes[n] and _leaf(n) in (*_STEPS, *_RATES)
    }
    steps = [
        scalars[key] if key in _STEPS else 1 / scalars[key] for key in (*_STEPS, *_RATES) if scalars.get(key)
    ]
    sampling = Sampling(steps[0]) if steps else None
    shapes = {name: shape for name, shape in shapes.items() if shape and 0 not in shape}
    times = _named(shapes, options.time) or [
        n for n in shapes if TIME_NAME.fullmatch(_leaf(n)) and len(shapes[n]) == 1
    ]
    named = _named(shapes, options.columns)
    data = named or [name for name in shapes if name not in times] or list(shapes)
    if not data:
        raise ValueError("The file must hold numbers with shape (time,) or (time, ...), but has none.")
    largest = max(data, key=lambda name: math.prod(shapes[name]))
    # Vectors that only label a field's axes are no rivals to it.
    rivals = [n for n in data if len(shapes[n]) > 1 or shapes[n][0] not in shapes[largest]]
    is_field = len(shapes[largest]) > 2
    if is_field and len(rivals) > 1:
        listing = ", ".join(f"{name} {shapes[name]}" for name in rivals)
        raise ValueError(f"Several arrays could be the data: {listing}. Pick one with --column.")
    length = next((shapes[n][0] for n in times if any(shapes[n][0] in shapes[d] for d in data)), None)
    if is_field:
        axis = shapes[largest].index(length) if length in shapes[largest] else 0
        name = next((n for n in times if shapes[n] == (shapes[largest][axis],)), None)
        if name and shapes[largest].count(shapes[name][0]) > 1 and axis:
            raise ValueError(
                f"Several axes of {largest} {shapes[largest]} could be time. Save it with time first."
            )
        return _field(
            np.moveaxis(load(largest), axis, 0),
            largest,
            name and load(name),
            name and entries[name].unit,
            sampling,
        )
    length = length or max(shapes[name][0] for name in data)
    names, units = [], []
    columns: list[np.ndarray] = []
    for name, shape in shapes.items():
        turned = (
            len(shape) == 2 and shape[0] != length == shape[1] and any(shapes[n] == (length,) for n in times)
        )
        if len(shape) == 2 and shape[1] > max(shape[0], 32) and shape[0] < 32 and name in data and not turned:
            raise ValueError(
                f"The array has shape {shape}, which looks transposed. Save it with time along the first "
                "axis."
            )
        if (shape[0] == length or turned) and len(shape) <= 2:
            parts = load(name) if turned else load(name).reshape(length, -1).T
            # The groups that hold it are left out of its name, unless they are needed or the user gave them.
            needed = sum(_leaf(other) == _leaf(name) for other in shapes) > 1
            needed |= plain(name) in [plain(str(given)) for given in (*options.columns, *options.time)]
            names += [name if needed else re.split("[./]", name)[-1]] * len(parts)
            units += [entries[name].unit] * len(parts)
            columns += map(numbered, parts)
    return Table(names, columns, sampling=sampling, together=len(data) == 1 or bool(named), units=units)


def _field(values: np.ndarray, name: str, times: Any, unit: str | None, sampling: Sampling | None) -> Any:
    xarray = optional("xarray", "Reading a field")
    if not isinstance(times, np.ndarray):
        times = sampling and sampling.step * np.arange(len(values))
    dims = ["time", *(f"axis_{i}" for i in range(1, values.ndim))]
    attributes = {"units": unit} if unit and unit_named(unit) else {}
    return xarray.DataArray(
        values, {} if times is None else {"time": ("time", times, attributes)}, dims, name or None
    )
