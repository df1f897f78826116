"""Irregular times to a regular grid, on request."""

from __future__ import annotations

import numpy as np

from .._reporting.diagnostics import warn
from .._reporting.limits import require_memory
from .aliases import RecordLike, StepLike

_MOST_LOSS = 0.1


def resample(y: RecordLike, dt: StepLike | None = None) -> RecordLike:
    """Put a pandas object with irregular or repeated times on a regular grid.

    Repeated times are averaged. The rest is interpolated by a cubic spline, or by straight lines if some
    times nearly coincide. A hole longer than five typical steps stays a gap. Nothing is filtered, so a
    `dt` coarser than the data's can alias. It warns if straight lines lose a tenth of the signal's power.

    Args:
        y: A Series or DataFrame whose index holds numbers or dates.
        dt: The new step: a number, or for dates a duration such as "1h". The median step by default.

    Returns:
        The same kind of object, on the regular grid.

    Raises:
        ValueError: If `y` has no index of times, or `dt` is not a positive step.

    Example:
        ```python
        times = np.sort(np.random.default_rng(0).uniform(0, 50, 500))
        print(jkoop.resample(pd.Series(np.cos(times), times), 0.1).head())
        ```
    """
    import pandas as pd
    from scipy.interpolate import make_interp_spline

    if not isinstance(y, pd.Series | pd.DataFrame) or y.index.nunique() < 2:
        raise ValueError("resample needs a pandas Series or DataFrame with at least two times as its index.")
    frame = pd.DataFrame(y).groupby(level=0).mean()
    start, dated = frame.index[0], isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if dated and isinstance(dt, int | float):
        raise ValueError(f"A step between dates needs a unit, such as '{dt}h' or '{dt}s'.")
    unit = pd.Timedelta(1, "s") if dated else 1.0
    times = np.asarray((frame.index - start) / unit, float)
    typical = float(np.median(np.diff(times)))
    try:
        step = typical if dt is None else (pd.Timedelta(dt) if dated else float(dt)) / unit
    except ValueError:
        step = np.nan
    if not step > 0:
        raise ValueError(f"The step must be positive, such as {'1h' if dated else 0.5}, not {dt!r}.")
    require_memory(
        32 * frame.shape[1] * times[-1] / step, f"Resampling at {dt}", "Use a longer step.", host=True
    )
    grid = np.arange(int(times[-1] / step + 1e-9) + 1) * step

    losses = [0.0]

    def interpolate(column: np.ndarray) -> np.ndarray:
        at, values = times[~np.isnan(column)], column[~np.isnan(column)]
        if len(at) < 2:
            return np.full(len(grid), np.nan)
        after = np.clip(np.searchsorted(at, grid), 1, len(at) - 1)
        inside = (
            (at[after] - at[after - 1] <= 5 * max(typical, step))
            & (grid >= at[0])
            & (grid <= at[-1] + step / 1e6)
        )
        # Close pairs of noisy samples make a spline swing wildly; straight lines are safe there.
        smooth = len(at) > 3 and np.diff(at).min() > 0.2 * typical
        curve = make_interp_spline(at, values, k=3 if smooth else 1)(grid)
        losses.append(0 if smooth else _share_lost(at, values, grid[inside], after[inside]))
        return np.where(inside | np.isclose(at[after], grid, 0, step / 1e6), curve, np.nan)

    index = pd.Index(start + (pd.to_timedelta(grid, "s") if dated else grid), name=y.index.name)
    result = pd.DataFrame(np.stack([interpolate(c) for c in frame.to_numpy().T], 1), index, frame.columns)
    if max(losses) > _MOST_LOSS:
        warn(
            f"The record changes much between its irregular times, so interpolation loses {max(losses):.0%} "
            "of its power, and the amplitudes of fast modes will be too low. Their frequencies hold. Use a "
            "stretch with closer samples."
        )
    return result if y.ndim == 2 else result.iloc[:, 0].rename(y.name)


def _share_lost(at: np.ndarray, values: np.ndarray, grid: np.ndarray, after: np.ndarray) -> float:
    """Of the signal's variance, by straight lines. The change over the shortest steps is taken for noise."""
    steps, changes = np.diff(at), np.abs(np.diff(values)) ** 2
    noise = changes[steps <= np.quantile(steps, 0.2)].mean()
    way = (grid - at[after - 1]) / steps[after - 1]
    lost = way * (1 - way) * (changes[after - 1] - noise)
    # Three standard errors keep a short, noisy record from a false alarm.
    margin = 3 * noise / 6 * np.sqrt(10 / len(steps))
    return float((lost.sum() / max(len(lost), 1) - margin) / (values.var() or 1))
