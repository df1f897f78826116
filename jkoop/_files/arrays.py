"""A file's named arrays as a table, or as a field."""

import importlib
import itertools
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.time_axis import unit_named
from .._reporting.limits import require_memory
from .header import plain
from .options import Options
from .sampling import Sampling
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


def refuse_objects(classes: dict[str, str], entries: dict[str, Entry], options: Options) -> None:
    """For MATLAB's objects, by name, if one is asked for or the file has nothing else."""
    others = any(math.prod(entry.shape) > 1 for entry in entries.values())
    if names := _named(classes, options.columns) or ([] if others else list(classes)):
        raise ValueError(
            f"{names[0]} is a MATLAB {classes[names[0]]}, which only MATLAB can decode. Save its columns as "
            "arrays, or export it with writetable or writetimetable."
        )


def numbered(values: Any) -> pd.Series:
    return pd.Series(values).set_axis(pd.RangeIndex(1, len(values) + 1))


def _parts(name: str) -> list[str]:
    return re.split("[./]", name.lstrip("/"))


def _leaf(name: str) -> str:
    """Without the groups or structs that hold it."""
    return plain(_parts(name)[-1])


def _named(shapes: dict[str, Any], wanted: Any) -> list[str]:
    names = [plain(str(name)) for name in wanted]
    return [name for name in shapes if plain(name) in names] or [
        name for name in shapes if _leaf(name) in names
    ]


def _nearest(names: Iterable[str], data: str, signals: list[str]) -> list[str]:
    """Those of the innermost group that holds `data`, or else of groups with no signal, or else all."""

    def holds(group: list[str], name: str) -> bool:
        return _parts(name)[: len(group)] == group

    groups = {name: _parts(name)[:-1] for name in names}
    depths = {name: len(group) for name, group in groups.items() if holds(group, data)}
    own = [name for name, depth in depths.items() if depth == max(depths.values())]
    shared = [name for name, group in groups.items() if not any(holds(group, one) for one in signals)]
    return own or shared or list(groups)


def _agreed(names: list[str], value_of: Callable[[str], Any]) -> list[str]:
    """One for each name without its groups. Those that share it must agree."""
    for _, namesakes in itertools.groupby(sorted(names, key=_leaf), _leaf):
        first, *others = namesakes
        if other := next((n for n in others if not np.array_equal(value_of(n), value_of(first))), None):
            raise ValueError(
                f"{first} and {other} give different steps. Pick one group's data with --column, or pass "
                "--time none and --dt."
            )
    return list({_leaf(name): name for name in names}.values())


def from_arrays(entries: dict[str, Entry], path: Path, options: Options) -> Any:
    """Vectors of one length are columns. A matrix gives one for each of its own; dt or fs gives the step."""

    def load(name: str) -> np.ndarray:
        require_room(24 * math.prod(entries[name].shape), path)
        array = np.squeeze(entries[name].load())
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    shapes = {name: tuple(n for n in entry.shape if n != 1) for name, entry in entries.items()}
    scalars = {n: float(load(n).real) for n in shapes if not shapes[n] and _leaf(n) in (*_STEPS, *_RATES)}
    shapes = {name: shape for name, shape in shapes.items() if shape and 0 not in shape}
    times = _named(shapes, options.time) or [
        n for n in shapes if TIME_NAME.fullmatch(_leaf(n)) and len(shapes[n]) == 1
    ]
    named, signals = _named(shapes, options.columns), [name for name in shapes if name not in times]
    data = named or signals or list(shapes)
    if not data:
        raise ValueError("The file must hold numbers with shape (time,) or (time, ...), but has none.")
    largest = max(data, key=lambda name: math.prod(shapes[name]))
    alike = [name for name in data if shapes[name] == shapes[largest]] if options.columns else [largest]

    def describing(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(n for name in alike for n in _nearest(names, name, signals)))

    if not options.time and (fitting := [n for n in times if shapes[n][0] in shapes[largest]]):
        own = _agreed(describing(fitting), load)
        shapes, times = {n: shape for n, shape in shapes.items() if n in own or n not in times}, own
    settings = describing(scalars)
    settings = settings if options.time or times else _agreed(settings, scalars.get)
    given = {_leaf(name): scalars[name] for name in settings if scalars[name]}
    steps = [given[key] if key in _STEPS else 1 / given[key] for key in (*_STEPS, *_RATES) if key in given]
    sampling = Sampling(steps[0]) if steps else None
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
            names += [name if needed else _parts(name)[-1]] * len(parts)
            units += [entries[name].unit] * len(parts)
            columns += map(numbered, parts)
    return Table(names, columns, clock=sampling, together=len(data) == 1 or bool(named), units=units)


def _field(values: np.ndarray, name: str, times: Any, unit: str | None, sampling: Sampling | None) -> Any:
    xarray = optional("xarray", "Reading a field")
    if not isinstance(times, np.ndarray):
        times = sampling and sampling.step * np.arange(len(values))
    dims = ["time", *(f"axis_{i}" for i in range(1, values.ndim))]
    attributes = {"units": unit} if unit and unit_named(unit) else {}
    return xarray.DataArray(
        values, {} if times is None else {"time": ("time", times, attributes)}, dims, name or None
    )
