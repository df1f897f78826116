"""One trajectory as the user gave it, and the way back to that layout."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.dispatch import dispatched, to_host
from .._numerics.namespace import xp
from .._numerics.precision import allowed_dtype
from .._numerics.tracing import tracers
from .labelled import axis_of, is_xarray, labelled_like, time_dimension, with_time_index
from .time_axis import TimeAxis, time_axis

Values = Inexact[Array, "time channels"] | Inexact[np.ndarray, "time channels"]


def is_pandas(y: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(y, pandas.Series | pandas.DataFrame)


def _with_dates_as_index(y: Any) -> Any:
    """A polars table that has a column of dates or durations, as a pandas one."""
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(y, polars.DataFrame):
        return y
    times = [name for name, dtype in y.schema.items() if dtype.is_temporal()]
    return y.to_pandas().set_index(times[0]) if times else y


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype of results: the samples' own, where JAX allows it."""
    return allowed_dtype(_full_dtype(dtype))


def _full_dtype(dtype: Any) -> np.dtype:
    """One that holds all the samples' digits."""
    if dtype.kind in "biu":
        return np.dtype(float)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise ValueError(
            f"The samples must be numbers, not {dtype}. Convert them, with NaN for missing ones."
        )
    widths = (np.complex64, np.complex128) if dtype.kind == "c" else (np.float32, np.float64)
    return np.dtype(widths[dtype.itemsize > np.dtype(widths[0]).itemsize])


def as_array(y: Any) -> Any:
    if isinstance(y, jax.Array | np.memmap):
        return to_host(y)
    if isinstance(y, list | tuple) and any(isinstance(item, jax.core.Tracer) for item in y):
        return jnp.asarray(y)
    array = np.asanyarray(y)  # which keeps the mask of a netCDF4 variable
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(array.dtype if array.dtype.kind in "fc" else float), np.nan)
    array = np.asarray(array)
    if array.dtype == object:
        try:
            return array.astype(float)  # None becomes NaN
        except (TypeError, ValueError):
            pass
    return array


def as_columns(array: Any) -> Any:
    if array.ndim == 0:
        raise ValueError("The data must have shape (time,), (time, channels) or (time, ...), not one number.")
    if array.size == 0:
        raise ValueError(f"The data is empty: its shape is {array.shape}. Pass at least a few samples.")
    return array if array.ndim == 2 else array.reshape(len(array), -1)


def _without_absent(values: Values) -> tuple[Values, Any]:
    """Zeros for the points that are always NaN, such as land, and which those are."""
    if isinstance(values, jax.Array):
        absent = jnp.isnan(values).all(0)
        return jnp.where(absent & ~absent.all(), 0, values), absent
    absent = np.isnan(values[0])
    for row in values[1:]:  # row by row, since a field may be most of the memory
        if not absent.any():
            break
        absent &= np.isnan(row)
    return (np.where(absent, 0, values) if absent.any() and not absent.all() else values), absent


@dispatched(cheap=True)
def as_samples(values: Any, absent: Any, shape: tuple[int, ...], axis: int) -> Any:
    if absent is not None:
        values = xp.where(absent.reshape(-1, *[1] * (values.ndim - axis - 1)), xp.nan, values)
    return values.reshape((*values.shape[:axis], *shape, *values.shape[axis + 1 :]))


@dataclasses.dataclass(frozen=True)
class Trajectory:
    values: Values
    dtype: np.dtype
    shape: tuple[int, ...]
    """Of one sample, as the user has it."""
    template: Any = None
    axis: TimeAxis | None = None
    absent: Any = None
    """For a field, the points that are always NaN."""

    @staticmethod
    def of(y: Any) -> "Trajectory":
        y = _with_dates_as_index(y)
        if is_xarray(y):
            y = with_time_index(y)
            array = np.asarray(y.transpose(time_dimension(y), ...))
            return Trajectory._of_array(array, array.ndim > 1)._on_grid(y, axis_of(y))
        if not is_pandas(y):
            array = as_array(y)
            return Trajectory._of_array(array, array.ndim > 2)
        frame = y.to_frame() if y.ndim == 1 else y
        for name, dtype in frame.dtypes.items():
            if dtype.kind not in "biufc":
                raise ValueError(
                    f"Column {name!r} holds {dtype}, not numbers. Drop it, or if it is the time, make it "
                    "the index with set_index."
                )
        native = np.result_type(*(getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes), np.bool_)
        dtype = working_dtype(native)
        rows = as_columns(frame.to_numpy(_full_dtype(native), na_value=np.nan))
        axis = time_axis(y.index)
        if axis.unit is None:  # `read` knows the unit of some numeric times
            axis = dataclasses.replace(axis, unit=y.attrs.get("time_unit"))
        return Trajectory(rows, dtype, y.shape[1:])._on_grid(y, axis)

    @staticmethod
    def _of_array(array: Any, is_field: bool) -> "Trajectory":
        values, dtype = as_columns(array), working_dtype(array.dtype)
        values, absent = _without_absent(values) if is_field else (values, None)
        return Trajectory(values, dtype, array.shape[1:], absent=absent)

    def _on_grid(self, template: Any, axis: TimeAxis) -> "Trajectory":
        values = self.samples
        if not np.array_equal(axis.positions, np.arange(len(values))):
            values = np.full((axis.length, values.shape[1]), np.nan, values.dtype)
            values[axis.positions] = self.values
        return dataclasses.replace(self, values=values, template=template, axis=axis)

    @property
    def vector(self) -> bool:
        return not self.shape

    @property
    def knows_its_time(self) -> bool:
        """Whether its first axis cannot be another by mistake: it is a field's, is named, or has dates."""
        named = is_pandas(self.template) and self.template.index.name is not None
        return self.absent is not None or named or (self.axis is not None and self.axis.dated)

    @property
    def columns(self) -> tuple[str, ...] | None:
        return tuple(map(str, self.template.columns)) if is_pandas(self.template) and self.shape else None

    @property
    def index(self) -> Any:
        """The times of the user's own rows, if they have labels."""
        template = self.template
        return template.index if is_pandas(template) else template.get_index(time_dimension(template))

    @property
    def samples(self) -> Values:
        """As floats. On the host they keep digits that JAX would drop."""
        dtype = np.result_type(self.dtype, _full_dtype(self.values.dtype))
        dtype = self.dtype if isinstance(self.values, jax.Array) else dtype
        return self.values if self.values.dtype == dtype else self.values.astype(dtype)

    def like(self, values: Values) -> Any:
        """Values on this trajectory's grid, as the user's own rows."""
        if self.axis is None or tracers(values):
            return self.shaped(values)
        return self._labelled(np.asarray(values)[self.axis.positions], self.index)

    def at(self, values: Values, first: int) -> Any:
        """Values from grid position `first` on, in the user's layout."""
        if self.axis is None or tracers(values):
            return self.shaped(values)
        return self._labelled(np.asarray(values), self.axis.labels(first + np.arange(len(values))))

    def shaped(self, values: Any, axis: int = 1) -> Any:
        """With the channels, which are on that axis, laid out as in one of the user's samples."""
        return (
            values
            if len(self.shape) == 1 and self.absent is None
            else as_samples(values, self.absent, self.shape, axis)
        )

    def _labelled(self, values: np.ndarray, index: Any) -> Any:
        import pandas as pd

        if is_xarray(self.template):
            return labelled_like(self.template, np.asarray(self.shaped(values)), index)
        if self.vector:
            return pd.Series(values[:, 0], index, name=self.template.name)
        return pd.DataFrame(values, index, self.template.columns)
