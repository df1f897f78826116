"""xarray in and out. It is imported only once one of its objects has been seen."""

import dataclasses
import re
import sys
from typing import Any

import numpy as np

from .time_axis import TimeAxis, time_axis, unit_named

_TIME = re.compile(r"t|.*time.*|dates?|steps?|snapshots?|frames?|samples?|years?|months?|days?", re.I)


def is_xarray(y: Any) -> bool:
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(y, xarray.Dataset):
        raise ValueError(
            f"Pick one of the Dataset's variables, {list(y.data_vars)}, or pass y.to_dataarray()."
        )
    return xarray is not None and isinstance(y, xarray.DataArray)


def _has_dates(y: Any, dim: Any) -> bool:
    return dim in y.indexes and (y[dim].dtype.kind in "mM" or hasattr(y.indexes[dim], "calendar"))


def time_dimension(y: Any) -> Any:
    """The one named "time", or else the only one that holds dates, or is marked or named as time."""
    for rule in (
        lambda dim: dim == "time" or y.ndim == 1,
        lambda dim: _has_dates(y, dim),
        lambda dim: y[dim].attrs.get("axis") == "T",
        lambda dim: unit_named(str(y[dim].attrs.get("units", ""))),
        lambda dim: _TIME.fullmatch(str(dim)),
    ):
        if len(found := [dim for dim in y.dims if rule(dim)]) == 1:
            return found[0]
    raise ValueError(
        f"Which of the dimensions {y.dims} is time? Name it, as in y.rename({y.dims[0]}='time')."
    )


def with_time_index(y: Any) -> Any:
    """A time dimension with no index takes that of an auxiliary coordinate of times."""
    dim = time_dimension(y)
    along = [coord for coord in y.coords.values() if coord.dims == (dim,)]
    times = [coord for coord in along if coord.dtype.kind in "mM" or coord.name in ("t", "time")]
    return y if dim in y.indexes or len(times) != 1 else y.assign_coords({dim: times[0].variable})


def axis_of(y: Any) -> TimeAxis:
    import pandas as pd

    dim = time_dimension(y)
    index = y.get_index(dim)
    if not hasattr(index, "calendar"):
        axis = time_axis(index)
        return dataclasses.replace(axis, unit=axis.unit or unit_named(str(y[dim].attrs.get("units", ""))))
    # A climate model's calendar has no pandas dates. Its months are counted, and anything else is timed.
    start, months = index.min(), np.asarray(12 * index.year + index.month - 1)
    if len(index) > 2 and len(set(months)) == len(months) and np.ptp(index.day) < 4:
        axis = time_axis(pd.Index(months))

        def labels(at: np.ndarray) -> Any:
            day = min(start.day, 28)
            return type(index)(
                [start.replace(year=m // 12, month=m % 12 + 1, day=day) for m in axis.labels(at)]
            )

        return TimeAxis(axis.positions, axis.dt / 12, "year", labels, months.min() / 12, dated=True)
    axis = time_axis(pd.to_timedelta(np.array([time - start for time in index], "timedelta64[us]")))
    return dataclasses.replace(
        axis,
        start=None,
        labels=lambda at: type(index)([start + lag for lag in axis.labels(at).to_pytimedelta()]),
    )


def labelled_like(template: Any, values: np.ndarray, index: Any) -> Any:
    """`values` have time first. The result has the template's dimensions and other coordinates."""
    dim = time_dimension(template)
    dims = template.transpose(dim, ...).dims
    coords = {name: coord for name, coord in template.coords.items() if dim not in coord.dims}
    result = type(template)(values, coords | {dim: index}, dims, template.name, template.attrs)
    result[dim].attrs = template[dim].attrs
    return result.transpose(*template.dims)
