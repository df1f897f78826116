"""The targets of `learn`: their match with the record, their components, and the way back to their layout."""

import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._data.ensemble import Trajectories
from .._data.labelled import is_xarray, time_dimension
from .._data.record import Ensemble, Record
from .._data.scaling import Preprocess, Scaling, scaling_of
from .._data.time_axis import TimeAxis
from .._data.trajectory import Trajectory, Values, is_pandas
from .._forecast.forecaster import as_real, like
from .._numerics.factorisations import eigh, orthonormal
from .._numerics.linalg import random_matrix, safe_divide, safe_sqrt, zero_filled
from .._numerics.namespace import module_for
from .._numerics.tracing import tracers
from .._reporting.text import listed

MOST_SEPARATE = 32
"""More targets than these are a field, whose points share one unit."""
MOST_COMPONENTS = 64
"""Of a field, by default. A few sensors seldom determine more, and spare ones cost little."""
_SPARE_DIRECTIONS, _POWER_STEPS = 10, 4
"""Of the randomized SVD, as Halko, Martinsson and Tropp advise for slowly falling singular values."""


def target_record(record: Record, targets: Any) -> Record:
    """The targets, if they have a sample for each of the record's."""
    wanted = Record.of(
        Trajectories(targets) if isinstance(record, Ensemble) and eqx.is_array(targets) else targets
    )
    if len(wanted.lengths) != len(record.lengths):
        raise ValueError(
            f"The record has {len(record.lengths)} trajectories and the targets {len(wanted.lengths)}. Give "
            "both as lists, or both as jkoop.Trajectories, with a target for each trajectory."
        )
    if len(record.axes) == len(wanted.axes):
        for own, other in zip(record.axes, wanted.axes, strict=True):
            _check_times(own, other)
    if wanted.lengths != record.lengths:
        raise ValueError(
            f"The targets must have a sample for each of the record's: [{listed(record.lengths)}] samples, "
            f"not [{listed(wanted.lengths)}]. Put time first, use NaN for those that are missing, and repeat "
            "a constant at each time."
        )
    if wanted.on_disk:
        raise ValueError("learn needs the targets in memory. Pass a part of them, np.array(targets[:n]).")
    wanted.refuse_infinities()
    return wanted


def _check_times(own: TimeAxis, other: TimeAxis) -> None:
    """Row numbers are no claim about time, and numbers cannot be held against dates."""
    if own.dated != other.dated or any(
        not one.dated and (one.start, one.dt) == (0, 1) for one in (own, other)
    ):
        return
    ends = [axis.labels(np.array([0, axis.length - 1])) for axis in (own, other)]
    if own.start is None or other.start is None:
        agree = list(ends[0]) == list(ends[1])
    else:
        drift = abs(own.start - other.start) + abs(own.dt - other.dt) * own.length
        agree = drift < own.dt / 4 and (own.unit == other.unit or None in (own.unit, other.unit))
    if not agree or own.length != other.length:
        raise ValueError(
            f"The targets' times or dates, {other.length} from {ends[1][0]} to {ends[1][1]}, are not the "
            f"record's, {own.length} from {ends[0][0]} to {ends[0][1]}. Reindex them to the record's, which "
            "leaves gaps, or to pair the two by position, pass targets.to_numpy()."
        )


def values_with_gaps(targets: Record) -> Any:
    """Joined, with NaN again where a trajectory of a field lacks a point throughout."""
    parts = [targets.trajectories[0]] if isinstance(targets, Ensemble) else targets.trajectories
    if all(part.absent is None for part in parts):
        return targets.values
    module = module_for([targets.values])
    absent = module.stack([np.zeros(targets.channels, bool) if p.absent is None else p.absent for p in parts])
    owners = np.searchsorted(targets.starts[: len(parts)], np.arange(targets.length), side="right") - 1
    return module.where(absent[owners], np.nan, targets.values)


class Components(eqx.Module):
    """From a decoder's outputs to the targets. It is measured on the training samples alone."""

    scaling: Scaling
    directions: Float[Array, "outputs real_channels"]
    """Orthogonal at the start, and of a size that leaves the outputs about 1."""
    level: Float[Array, " real_channels"]
    """What training adds to the mean, which gaps leave inexact."""
    seen: Bool[Array, " channels"]
    """Those that have a training sample."""

    @staticmethod
    def of(training: Inexact[Array, "time channels"], outputs: int) -> "Components":
        channels = as_real(training[:1]).shape[1]
        separate = training.shape[1] <= MOST_SEPARATE
        scaling = scaling_of(training, np.zeros(1, np.int32), Preprocess(center=True, scale=separate))
        scaled = scaling.apply(training, jnp.zeros(1))
        present = is_present(scaled)
        counts, filled = present.sum(0).astype(scaling.unit.dtype), as_real(zero_filled(scaled))
        size = safe_sqrt(safe_divide((filled**2).sum(0), counts).sum() / outputs)
        if outputs == channels:  # a constant is then predicted exactly
            directions = jnp.diag(jnp.where(filled.max(0) > filled.min(0), size, 0))
        else:
            # Zeros in the gaps would shrink each channel by the share of it that is missing.
            directions = size * _leading_directions(safe_divide(filled, counts), outputs)
        return Components(scaling, directions, jnp.zeros_like(counts), counts[: training.shape[1]] > 0)

    def scaled(self, values: Inexact[Array, "time channels"]) -> Inexact[Array, "time channels"]:
        return jnp.where(self.seen, self.scaling.apply(values, jnp.zeros(1)), jnp.nan)

    def lifted(self, outputs: Float[Array, "time outputs"]) -> Float[Array, "time real_channels"]:
        return outputs @ self.directions + self.level

    def __call__(self, outputs: Float[Array, "time outputs"]) -> Inexact[Array, "time channels"]:
        values = self.scaling.undo(like(self.lifted(outputs), self.scaling.offset), jnp.zeros(1))
        return jnp.where(self.seen, values, jnp.nan)


def is_present(values: Inexact[Array, "time channels"]) -> Bool[Array, "time real_channels"]:
    """For each column of `as_real(values)`."""
    return jnp.tile(~jnp.isnan(values), (1, 1 + jnp.iscomplexobj(values)))


def _leading_directions(rows: Float[Array, "time channels"], count: int) -> Float[Array, "count channels"]:
    width = min(count + _SPARE_DIRECTIONS, rows.shape[1])
    rows, span = safe_divide(rows, jnp.abs(rows).max()), random_matrix(rows.shape[1], width, rows.dtype)
    for _ in range(_POWER_STEPS):
        span = orthonormal(rows.T @ (rows @ span))
    projected = rows @ span
    return (span @ eigh(projected.T @ projected)[1][:, ::-1][:, :count]).T


class Layout(eqx.Module):
    """How the user had the targets, in plain values that a file can hold."""

    shape: tuple[int, ...] = eqx.field(static=True)
    """Of one sample."""
    labels: str = eqx.field(static=True)
    """JSON, with a table's `columns`, a series' `name`, or a DataArray's `dims`, `time` and `coords`."""

    @staticmethod
    def of(part: Trajectory) -> "Layout":
        given, labels = part.template, None
        if is_pandas(given):
            labels = {"name": given.name} if part.vector else {"columns": list(given.columns)}
        elif is_xarray(given):
            time = time_dimension(given)
            coords = given.isel({time: 0}, drop=True).coords.to_dataset().to_dict()["coords"]
            labels = dict(name=given.name, attrs=given.attrs, dims=given.dims, time=time, coords=coords)
        return Layout(part.shape, json.dumps(labels, default=_plain))

    def on_rows_of(self, part: Trajectory, values: Values) -> Any:
        """Values on that trajectory's grid, as its own rows, with its times if the targets had labels."""
        shaped, labels = values.reshape(len(values), *self.shape), json.loads(self.labels)
        if tracers(values):
            return shaped
        shaped = shaped if part.axis is None else jax.device_put(np.asarray(shaped)[part.axis.positions])
        if labels is None:
            return shaped
        import pandas as pd

        index = pd.RangeIndex(len(shaped)) if part.axis is None else part.index
        if "dims" in labels:
            return _data_array(np.asarray(shaped), index, labels)
        if "columns" in labels:
            return pd.DataFrame(np.asarray(shaped), index, pd.Index(list(map(_hashable, labels["columns"]))))
        return pd.Series(np.asarray(shaped), index, name=_hashable(labels["name"]))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _hashable(name: Any) -> Any:
    return tuple(name) if isinstance(name, list) else name


def _data_array(values: np.ndarray, index: Any, labels: dict[str, Any]) -> Any:
    import xarray

    time = labels["time"]
    dims = [time, *(dim for dim in labels["dims"] if dim != time)]
    coords = {name: (one["dims"], one["data"], one["attrs"]) for name, one in labels["coords"].items()}
    result = xarray.DataArray(
        values, coords | {time: index.rename(time)}, dims, labels["name"], labels["attrs"]
    )
    return result.transpose(*labels["dims"])
