"""Whether the times of a stream's chunk follow on from those before."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .time_axis import JITTER, UNITS

_SECONDS = [size for size, _ in UNITS.values()] + [UNITS["year"][0] / 12, 7 * UNITS["day"][0]]
"""In each unit that a plain dt may count dates in: months and weeks too."""


class Clock(NamedTuple):
    latest: Any = None
    """The time of the last row. A date is a whole number of nanoseconds, and any other time is a float."""
    step: float | None = None

    def advanced(self, index: Any, dt: float, unit: str | None) -> tuple["Clock", Int[np.ndarray, " rows"]]:
        """The clock after these rows, and each one's place, from 0 for the sample that is due."""
        import pandas as pd

        if isinstance(index, pd.RangeIndex) and index.step == 1:  # row numbers are no claim about time
            return self, np.arange(len(index))
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if index.hasnans or not (dated or pd.api.types.is_numeric_dtype(index.dtype)):
            raise ValueError(
                "Each row of a chunk needs a time, as a number or a date. Or pass chunk.to_numpy()."
            )
        if self.latest is not None and dated != isinstance(self.latest, int):
            raise ValueError(
                "Some chunks have dates and some numbers for their times. Give them all one kind."
            )
        times = index.as_unit("ns").asi8 if dated else index.to_numpy(float)
        steps = np.diff(times) if self.latest is None else np.diff(times, prepend=self.latest)
        if (steps <= 0).any():
            raise ValueError(
                "The chunk's times go back, or repeat, at "
                f"{index[len(index) - len(steps) + (steps <= 0).argmax()]}. Pass the chunks in order, and "
                "for a separate run use a second Stream and merge."
            )
        if not len(steps):
            return Clock(times[-1].item()), np.zeros(1, int)
        step = self.step or _step_like(steps.min(), dt, unit, dated, index.dtype.kind == "i")
        counts = np.rint(steps / step)
        within = counts[1 - len(index) :] if len(index) > 2 else np.ones(1)
        if (
            (np.abs(steps / step - counts) > 2 * JITTER).any()
            or counts.min() < 1
            or within.min() > 1
            or _drifts(steps[-len(within) :] / step, counts[-len(within) :])
        ):
            raise ValueError(
                f"The chunk from {index[0]} to {index[-1]} is not at the stream's step of "
                f"{dt:g}{f' {unit}' if unit else ''}, or its dates lie on another grid. Resample it, or to "
                "ignore its times pass chunk.to_numpy()."
            )
        places = (
            np.cumsum(counts).astype(int) - 1
            if self.latest is not None
            else np.append(0, np.cumsum(counts)).astype(int)
        )
        return Clock(times[-1].item(), float(step)), places


def _drifts(steps: np.ndarray, counts: np.ndarray) -> bool:
    return bool(abs(steps.sum() - counts.sum()) > 2 * JITTER + 1e-4 * counts.sum())


def _step_like(shortest: float, dt: float, unit: str | None, dated: bool, counted: bool) -> float:
    """The stream's step in the index's own units. Whole numbers may just count the samples."""
    sizes = [1.0, 1 / dt] if counted else [1.0]
    if dated:
        sizes = [1e9 * size for size in ([UNITS[unit][0]] if unit else _SECONDS)]
    return min((dt * size for size in sizes), key=lambda step: abs(np.log(shortest / step)))
