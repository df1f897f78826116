"""One trajectory as the user gave it, and the way back to that layout."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.dispatch import concrete, numpy_or_eager, to_host
from .._support.status import warn
from .time_axis import TimeAxis, time_axis

Values = Inexact[Array, "time channels"] | Inexact[np.ndarray, "time channels"]


def is_pandas(y: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(y, pandas.Series | pandas.DataFrame)


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype that samples are computed in: their own, where JAX allows it."""
    if dtype.kind in "biu":
        return jax.dtypes.canonicalize_dtype(float)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise ValueError(
            f"The samples must be numbers, not {dtype}. Convert them, with NaN for missing ones."
        )
    widths = (np.complex64, np.complex128) if dtype.kind == "c" else (np.float32, np.float64)
    wanted = np.dtype(widths[dtype.itemsize > np.dtype(widths[0]).itemsize])
    allowed = jax.dtypes.canonicalize_dtype(wanted)
    if allowed != wanted:
        warn(
            f"The data is {wanted}, but JAX will compute in {allowed}, which holds fewer modes. "
            'Put jax.config.update("jax_enable_x64", True) at the top of the program.'
        )
    return allowed


def as_array(y: Any) -> Any:
    if isinstance(y, jax.Array | np.memmap):
        return to_host(y)
    if isinstance(y, np.ma.MaskedArray):
        return np.ma.filled(y.astype(y.dtype if y.dtype.kind in "fc" else float), np.nan)
    if isinstance(y, list | tuple) and any(isinstance(item, jax.core.Tracer) for item in y):
        return jnp.asarray(y)
    array = np.asarray(y)
    if array.dtype == object:
        try:
            return array.astype(float)  # None becomes NaN
        except (TypeError, ValueError):
            pass
    return array


def as_columns(array: Any) -> Any:
    if array.ndim not in (1, 2):
        raise ValueError(
            f"The data must have shape (time,) or (time, channels), not {array.shape}. "
            "Flatten extra axes into channels, or pass several trajectories as a list."
        )
    if array.size == 0:
        raise ValueError(f"The data is empty: its shape is {array.shape}. Pass at least a few samples.")
    return array[:, None] if array.ndim == 1 else array


@numpy_or_eager
def _only_channel(values: Values) -> Any:
    return values.squeeze(1)


@dataclasses.dataclass(frozen=True)
class Trajectory:
    values: Values
    dtype: np.dtype
    vector: bool
    template: Any = None
    axis: TimeAxis | None = None

    @staticmethod
    def of(y: Any) -> "Trajectory":
        if not is_pandas(y):
            array = as_array(y)
            return Trajectory(as_columns(array), working_dtype(array.dtype), array.ndim == 1)
        frame = y.to_frame() if y.ndim == 1 else y
        for name, dtype in frame.dtypes.items():
            if dtype.kind not in "biufc":
                raise ValueError(
                    f"Column {name!r} holds {dtype}, not numbers. Drop it, or if it is the time, make it "
                    "the index with set_index."
                )
        native = np.result_type(*(getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes), np.bool_)
        dtype = working_dtype(native)
        rows = as_columns(frame.to_numpy(dtype, na_value=np.nan))
        axis = time_axis(y.index)
        if axis.unit is None:  # `read` knows the unit of some numeric times
            axis = dataclasses.replace(axis, unit=y.attrs.get("time_unit"))
        values = np.full((axis.length, rows.shape[1]), np.nan, dtype)
        values[axis.positions] = rows
        return Trajectory(values, dtype, y.ndim == 1, y, axis)

    @property
    def samples(self) -> Values:
        """The values in the working dtype."""
        return self.values if self.values.dtype == self.dtype else self.values.astype(self.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one sample, as the user has it."""
        return () if self.vector else self.values.shape[1:]

    def like(self, values: Values) -> Any:
        """Values on this trajectory's grid, as the user's own rows."""
        if self.axis is None or concrete(values) is None:
            return self._shaped(values)
        return self._labelled(np.asarray(values)[self.axis.positions], self.template.index)

    def at(self, values: Values, first: int) -> Any:
        """Values from grid position `first` on, in the user's layout."""
        if self.axis is None or concrete(values) is None:
            return self._shaped(values)
        return self._labelled(np.asarray(values), self.axis.labels(first + np.arange(len(values))))

    def _shaped(self, values: Values) -> Any:
        return _only_channel(values) if self.vector else values

    def _labelled(self, values: np.ndarray, index: Any) -> Any:
        import pandas as pd

        if self.vector:
            return pd.Series(values[:, 0], index, name=self.template.name)
        return pd.DataFrame(values, index, self.template.columns)
