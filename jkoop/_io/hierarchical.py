"""NetCDF and HDF5 files, and MATLAB's 7.3 files, which are HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from .._record.labelled import time_dimension
from .arrays import Entry, from_arrays, optional, require_room
from .header import plain
from .options import Options


def read_hdf5(path: Path, options: Options, matlab: bool = False) -> Any:
    h5py, entries = optional("h5py", f"Reading {path.name}"), {}

    def text(value: Any) -> str:
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def visit(name: str, node: Any) -> None:
        for key, value in node.attrs.items():
            if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
                entries[f"{name}/{key}"] = Entry.of(value)
        hidden = name.startswith("#") or text(node.attrs.get("MATLAB_class", "")) == "char"
        if (
            hidden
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
            return values.T if matlab else values

        if node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
            entries[name] = Entry(node.shape[:: -1 if matlab else 1], load, text(node.attrs.get("units", "")))

    with h5py.File(path, "r") as file:
        if not matlab and any(isinstance(node, h5py.Dataset) and node.is_scale for node in _children(file)):
            return read_netcdf(path, options)
        visit("", file)
        file.visititems(visit)
        return from_arrays(entries, path, options)


def _children(file: Any) -> list[Any]:
    return [file[name] for name in file if type(file.get(name, getlink=True)).__name__ == "HardLink"]


def read_netcdf(path: Path, options: Options) -> Any:
    """One variable as a DataArray, or several of one shape along a dimension named "variable"."""
    xarray = optional("xarray", f"Reading {path.name}")
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    engine = "scipy" if classic else optional("h5netcdf", f"Reading {path.name}").__name__
    if not classic:  # opening loads the coordinates
        with optional("h5py", f"Reading {path.name}").File(path, "r") as file:
            require_room(
                24 * sum(node.size for node in _children(file) if getattr(node, "ndim", 0) == 1), path
            )
    with xarray.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as raw:
        timed = [name for name in raw.variables if " since " in str(raw[name].attrs.get("units", ""))]
        # Months and years have no fixed length, so such times stay as numbers in that unit.
        vague = any(str(raw[name].attrs["units"]).startswith(("month", "year")) for name in timed)
        dataset = raw if vague else xarray.decode_cf(raw, decode_timedelta=False)
        return _variables(dataset, timed, path, options)


def _variables(dataset: Any, timed: list[str], path: Path, options: Options) -> Any:
    if options.time and plain(str(options.time[0])) != "none":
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
        )
    require_room(24 * sum(dataset[name].size for name in chosen), path)
    result = (dataset[chosen[0]] if len(chosen) == 1 else dataset[chosen].to_dataarray()).load()
    dim = dim or time_dimension(result)
    result = result.transpose(dim, ...).squeeze([d for d in result.dims if d != dim and result.sizes[d] == 1])
    return (
        result.drop_vars(dim)
        if [plain(str(name)) for name in options.time] == ["none"] and dim in result.coords
        else result
    )
