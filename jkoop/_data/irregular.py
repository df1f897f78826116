"""Samples at times that lie on no grid."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._numerics.tracing import concrete, tracers
from .labelled import is_xarray, labelled_like, time_dimension, with_time_index
from .time_axis import UNITS, UnevenTimesError, in_natural_unit, time_axis, unit_named
from .trajectory import Trajectory, Values, as_array, is_pandas

_MOST_SPARSE = 1.1
"""Steps of a grid to each row. A restart at half the step leaves far more, and regular gaps alias."""


def _as_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    if np.shape(band) != (2,) or not 0 <= band[0] < band[1] < np.inf:
        raise ValueError(f"band is the lowest and the highest frequency, from zero up, not {band}.")
    return float(band[0]), float(band[1])


class Irregular(eqx.Module):
    """Samples at uneven times, for `fit` with no settings. Nothing is interpolated.

    The model's `refit`, `reconstruct` and `forecast_at` take one too. A pandas or xarray object whose times
    lie on no grid needs no marking.

    Attributes:
        times: Numbers or dates, in any order. Of a time that is repeated, the later row counts.
        y: A sample for each time, with NaN for missing ones.
        errors: Each sample's standard error. Any further scatter is estimated, and added to them.
        band: The lowest and the highest frequency to look at, in cycles per unit of time, or for dates per
            day. It may pass the mean Nyquist rate. By default it follows from the times, and a note gives it.

    Example:
        ```python
        t = np.random.default_rng(0).uniform(0, 100, 80)
        model = jkoop.fit(jkoop.Irregular(t, np.cos(2 * np.pi * 1.7 * t), band=(1, 3)))
        assert np.isclose(model.frequencies[0], 1.7)
        ```
    """

    times: ArrayLike
    y: ArrayLike
    errors: ArrayLike | None = None
    band: tuple[float, float] | None = eqx.field(static=True, default=None, converter=_as_band)


def index_of(y: Any) -> Any:
    """The times of a pandas or xarray object, and otherwise None."""
    if is_xarray(y):
        y = with_time_index(y)
        return y.get_index(time_dimension(y))
    return y.index if is_pandas(y) else None


def is_uneven(y: Any) -> bool:
    if isinstance(y, Irregular | Uneven):
        return True
    if (index := index_of(y)) is None or hasattr(index, "calendar"):
        return False
    try:
        time_axis(index)
    except UnevenTimesError:
        return True
    return False


@dataclasses.dataclass(frozen=True)
class Uneven:
    """A checked record, in the order of its times, which are distinct and begin at zero."""

    times: Float[np.ndarray, " time"]
    values: Values
    errors: Float[np.ndarray, " time"] | None
    band: tuple[float, float] | None
    unit: str | None
    places: Int[np.ndarray, " rows"]
    """Of the user's own rows."""
    layout: Trajectory
    template: Any

    @staticmethod
    def of(y: Any, unit: str | None = None) -> Uneven:
        """Dates are counted in that `unit`, or else in one that suits them."""
        if isinstance(y, Uneven):
            return y
        if not isinstance(y, Irregular):
            if index_of(y) is None:
                raise ValueError("This model needs each sample's time. Pass jkoop.Irregular(times, y).")
            y = Irregular(index_of(y), y)
        template = y.y if index_of(y.y) is not None else None
        layout = Trajectory.of(_without_times(y.y))
        times, own_unit, is_dated = _as_numbers(y.times, unit or ("day" if y.band else None))
        if times.shape != layout.values.shape[:1]:
            raise ValueError(
                f"There are {times.size} times for {len(layout.values)} samples. Give one for each, with "
                "time along the first axis."
            )
        distinct, last, places = np.unique(times[::-1], return_index=True, return_inverse=True)
        rows = len(times) - 1 - last
        values = layout.samples[rows]
        if (seen := concrete(values)) is not None and np.isinf(seen).any():
            raise ValueError("A sample is infinite. Replace it with NaN to treat it as missing.")
        errors = None if y.errors is None else _as_errors(y.errors, layout)[rows]
        own_unit = own_unit if is_dated else _unit_in(template)
        return Uneven(
            distinct - distinct[0], values, errors, y.band, own_unit, places[::-1], layout, template
        )

    @property
    def repeats(self) -> int:
        return len(self.places) - len(self.times)

    def like(self, values: Values) -> Any:
        """Values at these times, as the user's own rows."""
        rows = values[self.places]
        if self.template is None or tracers(values):
            return self.layout.shaped(rows)
        if is_xarray(self.template):
            return labelled_like(self.template, np.asarray(self.layout.shaped(rows)), index_of(self.template))
        return self.layout.like(rows).set_axis(self.template.index)


def _without_times(y: Any) -> Any:
    if is_xarray(y):
        return np.asarray(y.transpose(time_dimension(y), ...))
    return y.reset_index(drop=True) if is_pandas(y) else y


def _unit_in(template: Any) -> str | None:
    if is_xarray(template):
        return unit_named(str(template[time_dimension(template)].attrs.get("units", "")))
    return None if template is None else template.attrs.get("time_unit")


def _as_numbers(times: Any, unit: str | None) -> tuple[Float[np.ndarray, " rows"], str | None, bool]:
    """Also their unit, and whether they were dates."""
    import pandas as pd

    if tracers(times):
        raise ValueError(
            "The times decide the order of the samples, so they cannot be traced. Close over them."
        )
    if np.ndim(times) != 1:
        raise ValueError(f"times must have one axis, not shape {np.shape(times)}.")
    index = pd.Index(np.asarray(times) if isinstance(times, jax.Array) else times)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    index = pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else index
    is_dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not is_dated and not pd.api.types.is_numeric_dtype(index.dtype):
        raise ValueError(f"The times are {index.inferred_type} values. Convert them with pd.to_datetime.")
    numbers = ((index - index.min()) / pd.Timedelta(1, "s") if is_dated else index - 0).to_numpy(
        float, na_value=np.nan
    )
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"Row {np.isfinite(numbers).argmin() + 1} has no time. Give it one, or drop the row."
        )
    if not is_dated:
        return numbers, None, False
    unit = unit or in_natural_unit(np.ptp(numbers) / len(numbers))[1]
    return numbers / UNITS[unit][0], unit, True


def _as_errors(given: Any, layout: Trajectory) -> Float[np.ndarray, " rows"]:
    """One for each row. Those of several channels are pooled."""
    errors, count = concrete(as_array(given)), len(layout.values)
    if errors is None or tracers(given) or errors.shape not in ((), (count,), (count, *layout.shape)):
        raise ValueError("errors must be known values: one number, or one for each sample.")
    errors = np.full(count, errors, float) if errors.ndim == 0 else errors.astype(float)
    values = concrete(layout.values)
    needed = np.ones(count, bool) if values is None else ~np.isnan(values).any(1)
    is_sound = ((errors >= 0) & np.isfinite(errors)).reshape(count, -1).all(1)
    if (needed & ~is_sound).any():
        raise ValueError(
            f"The error of row {(needed & ~is_sound).argmax() + 1} is negative or missing. Give it one, or "
            "make its sample NaN."
        )
    return np.where(
        is_sound,
        np.sqrt((errors.reshape(count, -1) ** 2).mean(1)),
        errors.reshape(count, -1)[needed].max(initial=0),
    )


def on_grid_without_repeats(y: Any) -> tuple[Any, int]:
    """The object without the earlier rows of repeated times, if the rest fill a grid; and their count."""
    index = index_of(y)
    if index is None or not index.has_duplicates:
        return y, 0
    kept = ~index.duplicated("last")
    rest = y[kept] if is_pandas(y) else y.isel({time_dimension(y): kept})
    if is_uneven(rest) or time_axis(index[kept]).length > _MOST_SPARSE * kept.sum():
        return y, 0
    return rest, int((~kept).sum())
