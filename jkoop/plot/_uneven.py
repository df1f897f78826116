"""A record at uneven times."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from .._data.aliases import RecordLike
from .._data.irregular import Irregular, Uneven, is_uneven
from .._model.model import Model
from .._model.uneven import uneven_record
from ._style import BLUE, RED, axes, legend, longest, of_known_values, time_unit

_POINTS = 400


@of_known_values
def folded(
    model: Model, y: RecordLike, period: float | None = None, *, channel: int = 0, ax: Axes | None = None
) -> Axes:
    """A record folded at a period, under the model's curve over one such period in the middle of the record.

    Args:
        model: The model to draw.
        y: Any record with its channels, on a grid or not.
        period: In the model's unit of time. By default that of the strongest oscillation's fundamental.
        channel: Which channel, from 0.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has no oscillation, and no period is given.

    Example:
        ```python
        t = np.random.default_rng(0).uniform(0, 100, 80)
        y = jkoop.Irregular(t, np.cos(3 * t) + 0.4 * np.sin(6 * t), band=(0.1, 1))
        jkoop.plot.folded(jkoop.fit(y), y)
        ```
    """
    record, period = _with_times(model, y), period or fundamental_period(model)
    if period is None or not period > 0:
        raise ValueError("The model has no oscillation to fold at. Give a positive period.")
    ax = axes(ax, "phase (cycles)", "signal (data units)", f"Folded at {period:.7g} ({time_unit(model)})")
    _samples(ax, record.times / period % 1, record, channel)
    phases = np.linspace(0, 1, _POINTS)
    times = (record.times[-1] // (2 * period) + phases) * period
    ax.plot(phases, _fitted(model, record, times, channel), color=RED, label="model", zorder=3)
    legend(ax)
    return ax


def along_time(model: Model, y: RecordLike, ax: Axes) -> Axes:
    record = _with_times(model, y)
    ax = axes(ax, f"time ({time_unit(model)})", "signal (data units)", "Record")
    _samples(ax, record.times, record, 0)
    ax.plot(
        record.times, _fitted(model, record, record.times, 0), ".", color=RED, markersize=2, label="model"
    )
    legend(ax)
    return ax


def fundamental_period(model: Model) -> float | None:
    """Of the strongest oscillation, among the trusted ones if there are any."""
    frequencies, trusted = np.abs(np.asarray(model.frequencies)), np.asarray(model.trusted)
    frequencies = frequencies[trusted] if frequencies[trusted].any() else frequencies
    if not len(frequencies := frequencies[frequencies * float(model.dt) > 1e-9]):
        return None
    multiples = frequencies[0] / frequencies
    return float(1 / frequencies[np.abs(multiples - multiples.round()) < 1e-6].min())


def _with_times(model: Model, y: RecordLike) -> Uneven:
    if not is_uneven(y):
        values = longest(y).samples
        y = Irregular(float(model.dt) * np.arange(len(values)), values)
    return uneven_record(model, y)


def _samples(ax: Axes, places: np.ndarray, record: Uneven, channel: int) -> None:
    values = np.asarray(record.values)[:, channel].real
    ax.errorbar(
        places, values, record.errors, fmt="o", color=BLUE, markersize=3, elinewidth=0.5, label="samples"
    )


def _fitted(model: Model, record: Uneven, times: np.ndarray, channel: int) -> np.ndarray:
    values = np.asarray(model.forecast_at(record, times - record.times[-1]))
    return values.reshape(len(times), -1)[:, channel].real
