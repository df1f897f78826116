"""A checked record: trajectories joined end to end, with one missing sample between each two."""

import dataclasses
import datetime
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._numerics.dispatch import is_on_host, to_host
from .._numerics.namespace import module_for
from .._numerics.tracing import concrete, known, tracers
from .._reporting.diagnostics import warn
from .chunks import checked_chunks, collected
from .ensemble import Members, Trajectories
from .irregular import Irregular
from .source import Gaps
from .streamed import PIECE_VALUES, release_pages
from .time_axis import NEEDS_A_GRID, TimeAxis, UnevenTimesError, in_natural_unit
from .trajectory import Trajectory, Values, working_dtype


@dataclasses.dataclass(frozen=True)
class Record:
    trajectories: Sequence[Trajectory]
    several: bool

    @staticmethod
    def of(y: Any) -> "Record":
        if isinstance(y, Record):
            return y
        if isinstance(y, Irregular):
            raise UnevenTimesError(f"The times are irregular. {NEEDS_A_GRID}")
        if isinstance(y, Trajectories):
            return Ensemble(Members.of(y), True)
        if isinstance(y, Iterator):
            y = collected(checked_chunks(y))
        if isinstance(y, list | tuple) and any(isinstance(part, Irregular) for part in y[:1]):
            raise UnevenTimesError("Uneven times are fitted one record at a time. Pass each by itself.")
        several = _is_several(y)
        parts = tuple(Trajectory.of(part) for part in (y if several else [y]))
        counts = [part.values.shape[1] for part in parts]
        if len(set(counts)) > 1:
            raise ValueError(
                f"The trajectories have {counts} channels. Give each the same, with time along the first "
                "axis."
            )
        names = [list(part.columns) for part in parts if part.columns]
        if any(columns != names[0] for columns in names):
            raise ValueError(f"The trajectories' columns differ: {names}. Give each the same, in one order.")
        return Record(parts, several)

    @property
    def channels(self) -> int:
        return self.trajectories[0].values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(part.dtype for part in self.trajectories))

    @property
    def lengths(self) -> list[int]:
        return [len(part.values) for part in self.trajectories]

    @property
    def length(self) -> int:
        return sum(self.lengths) + len(self.lengths) - 1

    @property
    def starts(self) -> Int[np.ndarray, " trajectories"]:
        return starts_of(self.lengths)

    @property
    def shortest(self) -> np.int32:
        return np.int32(min(self.lengths))

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.trajectories[0].columns

    @property
    def axes(self) -> list[TimeAxis]:
        return [part.axis for part in self.trajectories if part.axis is not None]

    @property
    def on_disk(self) -> bool:
        values = self.trajectories[0].values
        return not self.several and isinstance(values, np.memmap) and values.size > PIECE_VALUES

    @functools.cached_property
    def values(self) -> Values:
        arrays = [part.values for part in self.trajectories]
        if self.on_disk:
            return arrays[0]
        module = module_for(arrays)
        if len(arrays) == 1:
            samples = self.trajectories[0].samples
            return samples if isinstance(samples, jax.Array) else np.asarray(samples)
        join = np.full((1, self.channels), np.nan, self.dtype)
        pieces = [piece for part in self.trajectories for piece in (join, module.asarray(part.samples))]
        return module.concatenate(pieces[1:])

    def with_values(self, values: Values) -> "Record":
        parts = zip(self.trajectories, self.split(values), strict=True)
        return Record(tuple(dataclasses.replace(part, values=new) for part, new in parts), self.several)

    def with_channels(self, values: Values) -> "Record":
        """Other channels at the same times, with no labels."""
        return Record.of(self.collect(self.split(values)))

    def beside(self, other: "Record") -> "Record":
        """With the other's channels after its own. Samples past the end of a trajectory are left out."""

        def join(part: Trajectory, more: Trajectory) -> Trajectory:
            arrays = (part.samples, more.samples[: len(part.values)])
            values = module_for(arrays).hstack(arrays)
            return dataclasses.replace(part, values=values, dtype=working_dtype(values.dtype))

        return Record(tuple(map(join, self.trajectories, other.trajectories)), self.several)

    def sample(self, most: int) -> "Record":
        """A part of about so many samples, to make choices on: its end, or evenly spread trajectories."""
        if not self.several:
            return Record.of(self.values[-most:])
        return self.some_trajectories(max(most * len(self.trajectories) // sum(self.lengths), 1))

    def some_trajectories(self, most: int) -> "Record":
        """Evenly spread ones."""
        count = len(self.trajectories)
        return self if count <= most else self._taken(np.linspace(0, count - 1, most).astype(int))

    def _taken(self, indices: Int[np.ndarray, " chosen"]) -> "Record":
        return Record(tuple(self.trajectories[index] for index in indices), self.several)

    def without_derivative(self) -> "Record":
        """For choices, which are locally constant in the samples."""
        values = known(self.values)
        return self if values is None or values is self.values else self.with_values(to_host(values))

    def split(self, values: Values) -> list[Values]:
        return [
            values[start : start + length] for start, length in zip(self.starts, self.lengths, strict=True)
        ]

    def in_memory(self, shortest: int = 0) -> list[Values]:
        """The trajectories of at least that length as plain arrays, for work that cannot go in pieces."""
        parts = self.split(np.asarray(self.values) if self.on_disk else self.values)
        return [part for part in parts if len(part) >= shortest]

    def collect(self, results: list[Any]) -> Any:
        return results if self.several else results[0]

    @functools.cached_property
    def runs(self) -> Int[np.ndarray, "runs 2"] | None:
        """The start and length of each unbroken run of samples, if the values are known now."""
        values = known(self.values)
        if values is None:
            return None
        if isinstance(values, jax.Array) and not is_on_host(values):
            with jax.ensure_compile_time_eval():
                if _all_finite(values):
                    return np.array([[0, len(values)]])
            if not values.is_fully_addressable:
                return None
        changes, present = [], False
        rows = max(1, PIECE_VALUES // self.channels)
        values = values if self.on_disk else np.asarray(values)
        for first in range(0, len(values), rows):
            whole = self._present(values[first : first + rows], first)
            changes.append(first + np.flatnonzero(np.diff(whole, prepend=present)))
            present = whole[-1]
            release_pages(values)
        bounds = np.concatenate([*changes, np.full(int(present), len(values))]).reshape(-1, 2)
        return np.stack([bounds[:, 0], bounds[:, 1] - bounds[:, 0]], 1)

    @property
    def has_gaps(self) -> bool | None:
        """Joins apart. None if the values are not known now."""
        return None if self.runs is None else bool(self.runs[:, 1].sum() < sum(self.lengths))

    def _present(self, values: np.ndarray, first: int) -> Bool[np.ndarray, " time"]:
        with np.errstate(over="ignore"):
            values = values.astype(self.dtype, copy=False)
        finite = np.isfinite(values)
        if not finite.all() and np.isinf(values).any():
            position = first + int(np.isinf(values).any(1).argmax())
            which = np.searchsorted(self.starts, position, side="right") - 1
            raise ValueError(
                f"Sample {position - self.starts[which]}{f' of trajectory {which}' if self.several else ''} "
                f"is infinite, or too large for {self.dtype}. Replace it with NaN to treat it as missing."
            )
        return finite.all(1)

    def warn_of_lost_digits(self) -> None:
        """For work that JAX does. The host keeps them."""
        given = self.trajectories[0].values.dtype
        if given.kind in "fc" and np.finfo(given).bits > np.finfo(self.dtype).bits:
            warn(
                f"The data is {given}, but JAX will compute in {self.dtype}, which holds fewer modes. "
                'Put jax.config.update("jax_enable_x64", True) at the top of the program.',
                "precision",
            )

    def refuse_infinities(self) -> None:
        _ = self.runs

    def whole_windows(self, delays: int) -> int:
        """An upper bound, if the values are not known yet."""
        lengths = np.array(self.lengths) if self.runs is None else self.runs[:, 1]
        return int(np.maximum(lengths - delays + 1, 0).sum())

    def gaps(self, delays: int) -> Gaps:
        if self.runs is None:
            return Gaps(len(self.trajectories))
        segments = max(1, int((self.runs[:, 1] >= delays).sum()))
        # A power of two, so that records with a few more gaps reuse the compiled program.
        return Gaps(1 << (segments - 1).bit_length(), self.runs.tolist() == [[0, self.length]])

    def check_fit(self, delays: int | None) -> None:
        """Refuse what cannot be fitted with this window, or with any."""
        longest = max(self.lengths)
        if not self.several and self.channels > longest and not self.trajectories[0].knows_its_time:
            shape = f"The data has shape ({longest}, {self.channels}), which looks transposed."
            advice = "Time is the first axis: pass y.T, or [y] if channels really outnumber samples."
            if (delays or 2) >= longest or (longest < 32 and self.channels >= 4 * longest):
                raise ValueError(f"{shape} {advice}")
            if self.channels > 3 * longest:
                warn(f"{shape} {advice}")
        if longest < 3:
            raise ValueError(
                f"The record has {longest} samples, and a fit needs at least 3. Use a longer one."
            )
        if self.runs is not None and not len(self.runs):
            raise ValueError(
                "Every sample is missing (NaN) in some channel. Drop the channels that are empty."
            )
        narrowed = (
            isinstance(self.values, np.ndarray) and not self.on_disk and self.values.dtype != self.dtype
        )
        if narrowed and 0 < np.nanmax(np.abs(self.values)) < np.finfo(self.dtype).tiny:
            raise ValueError(
                f"The samples are too small for {self.dtype}. Scale them, or set jax_enable_x64."
            )
        if delays is not None and delays >= longest:
            raise ValueError(
                f"A window of {delays} delays does not fit a record of {longest} samples. The largest that "
                f"fits is {longest - 1}; about {max(2, longest // 3)} or fewer works better."
            )
        unused = np.flatnonzero(np.less(self.lengths, delays or 0)).tolist()
        if unused:
            warn(f"Trajectories {unused} are shorter than {delays} delays and add nothing. Use fewer delays.")

    def time_step(self, dt: Any) -> tuple[Any, str | None]:
        """The checked step, as a scalar of the working precision, and its unit if it has one."""
        axes = self.axes
        if any(axis.unit != axes[0].unit or abs(axis.dt / axes[0].dt - 1) > 1e-3 for axis in axes):
            raise ValueError(
                f"The trajectories have different steps, {[a.dt for a in axes]}. Resample them to one."
            )
        if dt is not None:
            return checked_step(dt, self.dtype)
        return checked_step(axes[0].dt if axes else 1.0, self.dtype)[0], axes[0].unit if axes else None


class Ensemble(Record):
    """The record of `Trajectories`. It gives the same answers as a list, with no loop over the members."""

    trajectories: Members

    @property
    def dtype(self) -> np.dtype:
        return self.trajectories.end_to_end.dtype

    @property
    def lengths(self) -> list[int]:
        return [self.trajectories.length] * len(self.trajectories)

    @property
    def axes(self) -> list[TimeAxis]:
        return []

    @functools.cached_property
    def values(self) -> Values:
        stacked = self.trajectories.stacked
        padded = module_for([stacked]).pad(stacked, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        return padded.reshape(-1, self.channels)[:-1]

    def with_values(self, values: Values) -> Record:
        return self._with_stacked(self._stacked(values))

    def with_channels(self, values: Values) -> Record:
        return Record.of(Trajectories(self._stacked(values)))

    def beside(self, other: Record) -> Record:
        if not isinstance(other, Ensemble):
            return super().beside(other)
        arrays = (self.trajectories.stacked, other.trajectories.stacked[:, : self.trajectories.length])
        return self._with_stacked(module_for(arrays).concatenate(arrays, 2))

    def _taken(self, indices: Int[np.ndarray, " chosen"]) -> Record:
        return self._with_stacked(self.trajectories.stacked[indices])

    def collect(self, results: list[Any]) -> Any:
        return jnp.stack(results) if tracers(results) else jax.device_put(np.stack(results))

    def _stacked(self, values: Values) -> Any:
        padded = module_for([values]).pad(values, ((0, 1), (0, 0)))
        return padded.reshape(len(self.trajectories), -1, values.shape[1])[:, :-1]

    def _with_stacked(self, stacked: Any) -> Record:
        return Ensemble(self.trajectories.with_stacked(stacked), True)


def checked_step(dt: Any, dtype: Any) -> tuple[Any, str | None]:
    """As a scalar of that precision, and its unit if it is a duration."""
    unit = None
    if getattr(getattr(dt, "dtype", None), "kind", None) == "m":  # such as a difference of xarray's times
        dt = np.asarray(dt)[()]
    if isinstance(dt, datetime.timedelta | np.timedelta64):
        dt, unit = in_natural_unit(
            dt.total_seconds() if hasattr(dt, "total_seconds") else dt / np.timedelta64(1, "s")
        )
    if np.ndim(dt) != 0 or isinstance(dt, str) or np.iscomplexobj(dt):
        raise ValueError("dt is the step between samples, one real number. From times t, pass t[1] - t[0].")
    real = jnp.finfo(dtype).dtype
    step = dt.astype(real) if isinstance(dt, jax.core.Tracer) else np.asarray(dt, real)
    value = concrete(step)
    if value is not None and not 0 < value < np.inf:
        raise ValueError(f"dt must be positive and finite, not {value}. It is the time between samples.")
    return step, unit


def starts_of(lengths: Sequence[int]) -> Int[np.ndarray, " trajectories"]:
    """Where trajectories of these lengths begin, once they are joined."""
    return np.cumsum(np.add([-1, *lengths[:-1]], 1), dtype=np.int32)


def _is_several(y: Any) -> bool:
    if not isinstance(y, list | tuple) or not y:
        return False
    if all(isinstance(item, list | tuple) for item in y):  # the rows of one table, unless they are ragged
        return len({len(item) for item in y}) > 1
    return any(getattr(item, "ndim", 0) > 0 for item in y)


@jax.jit
def _all_finite(values: Array) -> Bool[Array, ""]:
    return jnp.isfinite(values).all()
