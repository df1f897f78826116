"""NetCDF and HDF5 files, and MATLAB's 7.3 files, which are HDF5."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from .._data.labelled import time_dimension
from .arrays import Entry, from_arrays, optional, refuse_objects, require_room
from .header import plain
from .options import Options
from .times import TIME_NAME

_CONVENTIONS = [
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
]
_UNWRITTEN = {
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
    **{f"i{size}": 1 - 2 ** (8 * size - 1) for size in (1, 2, 4)},
    **{f"u{size}": 2 ** (8 * size) - 1 for size in (1, 2, 4)},
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}
"""What NetCDF leaves where nothing was written."""


def read_hdf5(path: Path, options: Options, matlab: bool = False) -> Any:
    h5py, entries, objects = optional("h5py", f"Reading {path.name}"), {}, {}

    def text(value: Any) -> str:
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def visit(name: str, node: Any) -> None:
        for key, value in node.attrs.items():
            if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
                entries[f"{name}/{key}"] = Entry.of(value)
        hidden = name.startswith("#") or text(node.attrs.get("MATLAB_class", "")) == "char"
        if "MATLAB_object_decode" in node.attrs and text(node.attrs.get("MATLAB_class")) != "char":
            objects[name] = text(node.attrs.get("MATLAB_class", "object"))
        if (
            hidden
            or name in objects
            or "MATLAB_sparse" in node.parent.attrs
            or not isinstance(node, h5py.Dataset)
            or node.shape is None
        ):
            return
        if node.external or node.is_virtual:
            return  # its values are in other files, which the user did not name

        def load() -> np.ndarray:
            values = np.asarray(node[()])
            values = values["real"] + 1j * values["imag"] if values.dtype.names else values
            return values.T if matlab else _decoded(values, node.attrs)

        if node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
            entries[name] = Entry(node.shape[:: -1 if matlab else 1], load, text(node.attrs.get("units", "")))
            return
        for field in node.dtype.names or ():  # a table's columns
            if (kind := node.dtype[field]).base.kind in "biufc":
                entries[f"{name}/{field}"] = Entry(
                    node.shape + kind.shape, functools.partial(node.__getitem__, field)
                )

    with h5py.File(path, "r") as file:
        if not matlab and any(isinstance(node, h5py.Dataset) and node.is_scale for node in _children(file)):
            return read_netcdf(path, options)
        visit("", file)
        file.visititems(visit)
        refuse_objects({n: kind for n, kind in objects.items() if not n.startswith("#")}, entries, options)
        return from_arrays(entries, path, options)


def _decoded(values: np.ndarray, attributes: Any, fills: tuple[float, ...] = ()) -> np.ndarray:
    """By the CF conventions. xarray applies all but the valid range, and the `fills` that none declares."""
    given = {key: np.squeeze(attributes[key])[()] for key in _CONVENTIONS if key in attributes}
    if not given and not np.isin(values, fills).any():
        return values
    xarray = optional("xarray", "Decoding a variable")
    packed = xarray.Dataset({"y": ([f"axis_{i}" for i in range(values.ndim)], values, given)})
    result = xarray.decode_cf(packed)["y"].values
    unsigned = values.dtype.kind == "i" and given.get("_Unsigned") in ("true", "True", b"true")
    invalid = _outside_valid_range(values, result, given, unsigned)
    if "_FillValue" not in given and not unsigned:
        invalid |= np.isin(values, np.array(fills, values.dtype))
    return np.where(invalid, np.nan, result) if invalid.any() else result


def _outside_valid_range(
    packed: np.ndarray, unpacked: np.ndarray, attributes: dict[str, Any], unsigned: bool
) -> np.ndarray:
    """The range is in packed units. Some files give it unpacked, as floats, and it then fits few samples."""
    ends = (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    bounds = [np.asarray(bound) for bound in attributes.get("valid_range", ends)]
    if unsigned:  # the range is stored as the samples are
        kind = packed.dtype.str.replace("i", "u")
        packed, bounds = packed.view(kind), [b.astype(kind) if b.dtype.kind == "i" else b for b in bounds]
    as_packed, as_unpacked = ((one < bounds[0]) | (one > bounds[1]) for one in (packed, unpacked))
    if any(bound.dtype.kind in "iu" for bound in bounds):
        return as_packed
    measured = ~np.isnan(unpacked)
    too_many = (as_packed & measured).sum() > measured.sum() / 2 > (as_unpacked & measured).sum()
    fractional = packed.dtype.kind in "iu" and any(np.isfinite(b) and b % 1 for b in bounds)
    return as_unpacked if too_many or fractional else as_packed


def _children(file: Any) -> list[Any]:
    return [file[name] for name in file if type(file.get(name, getlink=True)).__name__ == "HardLink"]


def read_netcdf(path: Path, options: Options) -> Any:
    """One variable as a DataArray, or several of one shape along a dimension named "variable"."""
    xarray = optional("xarray", f"Reading {path.name}")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise ValueError("It is in the CDF-5 format. Convert it with nccopy -k netCDF-4.")
    classic, groups = magic.startswith(b"CDF"), []
    engine = "scipy" if classic else optional("h5netcdf", f"Reading {path.name}").__name__
    if not classic:  # opening loads the coordinates
        with optional("h5py", f"Reading {path.name}").File(path, "r") as file:
            nodes = _children(file)
            require_room(24 * sum(node.size for node in nodes if getattr(node, "ndim", 0) == 1), path)
            groups = [node.name[1:] for node in nodes if hasattr(node, "keys")]
    with xarray.open_dataset(path, engine=engine, decode_cf=False) as raw:
        timed = [name for name in raw.variables if " since " in str(raw[name].attrs.get("units", ""))]
        # xarray has no dates for weeks, months or years, so such times stay as numbers in that unit.
        vague = any(str(raw[name].attrs["units"]).startswith(("week", "month", "year")) for name in timed)
        dataset = xarray.decode_cf(raw, decode_times=not vague, decode_timedelta=False)
        if not any(dataset[name].ndim == 1 for name in timed):
            timed = [name for name in dataset.variables if _is_auxiliary_time(dataset, name)]
        return _variables(dataset, raw, timed, groups, path, options)


def _is_auxiliary_time(dataset: Any, name: Any) -> bool:
    named = TIME_NAME.fullmatch(plain(str(name))) if name in dataset.coords else plain(str(name)) == "time"
    return bool(named) and dataset[name].ndim == 1 and dataset[name].dims[0] not in dataset.indexes


def _variables(
    dataset: Any, raw: Any, timed: list[str], groups: list[str], path: Path, options: Options
) -> Any:
    if options.time and not options.ignores_time:
        timed = [name for name in dataset.variables if plain(str(name)) == plain(str(options.time[0]))]
        if not timed:
            raise ValueError(
                f"There is no variable {options.time[0]!r}. Give --time one of: {list(dataset.variables)}."
            )
    dim = next((dataset[name].dims[0] for name in timed if dataset[name].ndim == 1), None)
    if dim is not None:
        times = next(dataset[name] for name in timed if dataset[name].dims == (dim,))
        dataset = dataset.drop_vars(times.name).assign_coords({dim: (dim, times.values, times.attrs)})
        dataset = (
            dataset
            if "time" in dataset.dims or "time" in dataset.variables
            else dataset.rename({dim: "time"})
        )
        dim = dim if dim in dataset.dims else "time"
    bounds = {dataset[name].attrs.get("bounds") for name in dataset.variables}
    usable = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biufc"
        and variable.ndim
        and name not in bounds
        and dim in (None, *variable.dims)
    ]
    wanted = [plain(str(name)) for name in options.columns]
    chosen = [
        name for text in wanted for i, name in enumerate(usable) if text in (plain(name), str(i + 1), "all")
    ]
    chosen = chosen if wanted else usable[: len(usable) == 1]
    if len(chosen) < max(len(wanted), 1) or len({dataset[name].dims for name in chosen}) > 1:
        listing = ", ".join(f"{name} {dataset[name].shape}" for name in usable) or "none"
        raise ValueError(
            f"The variables along time are: {listing}. Pick one, or some of one shape, with --column."
            + f" Open those in the groups {groups} with xarray.open_dataset(path, group=...)." * bool(groups)
        )
    require_room(24 * sum(dataset[name].size for name in chosen), path)
    for name in chosen:
        stored = raw[name]
        unwritten = _UNWRITTEN.get(stored.dtype.str[1:])
        values = _decoded(stored.values, stored.attrs, (unwritten,) if unwritten else ())
        dataset[name] = dataset[name].copy(data=values)
    result = (dataset[chosen[0]] if len(chosen) == 1 else dataset[chosen].to_dataarray()).load()
    dim = dim or time_dimension(result)
    result = result.transpose(dim, ...).squeeze([d for d in result.dims if d != dim and result.sizes[d] == 1])
    return result.drop_vars(dim) if options.ignores_time and dim in result.coords else result
