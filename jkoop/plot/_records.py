"""A model along a record."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from .._data.aliases import RecordLike
from .._model.apply import first_sample
from .._model.model import Model
from ..theory import forced_model
from ._fields import MOST_CURVES, measured, space_and_time
from ._style import BLUE, GREY, RED, axes, legend, literal, longest, of_known_values, time_unit


def _coordinate_label(index: int, model: Model) -> str:
    return f"w{index + 1} (data units · √{time_unit(model)})"


@of_known_values
def attractor(model: Model, y: RecordLike, pair: tuple[int, int] = (0, 1), *, ax: Axes | None = None) -> Axes:
    """One coordinate against another, or against time at rank 1.

    Args:
        model: The model to draw.
        y: Any record with its channels.
        pair: Which two coordinates, from 0.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        jkoop.plot.attractor(jkoop.fit(y, delays=30, rank=4), y)
        ```
    """
    paths = np.asarray(model.coordinates(longest(y).values, start=0)).real
    if model.rank == 1:
        ax = axes(ax, f"time ({time_unit(model)})", _coordinate_label(0, model), "Coordinates")
        ax.plot(np.arange(len(paths)) * float(model.dt) + float(model.tau), paths[:, 0], color=BLUE)
        return ax
    ax = axes(ax, _coordinate_label(pair[0], model), _coordinate_label(pair[1], model), "Coordinates")
    ax.plot(paths[:, pair[0]], paths[:, pair[1]], color=BLUE, linewidth=0.4)
    return ax


@of_known_values
def forcing(model: Model, y: RecordLike, *, threshold: float = 1.0, ax: Axes | None = None) -> Axes:
    """The last coordinate, which forces the others in HAVOK, with its bursts shaded.

    Args:
        model: The model to draw.
        y: Any record with its channels.
        threshold: How many times its RMS the forcing exceeds in a burst.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        jkoop.plot.forcing(jkoop.fit(y, delays=30, rank=4), y)
        ```
    """
    ax = axes(ax, f"time ({time_unit(model)})", f"v{model.rank} (normalised)", "Forcing")
    values = longest(y).values
    size = np.asarray(model.singular_values)[-1] * np.sqrt(float(model.dt))
    last = np.asarray(model.coordinates(values, start=0))[:, -1].real / size
    ax.plot(np.arange(len(last)) * float(model.dt) + float(model.tau), last, color=BLUE, linewidth=0.6)
    for first, end in forced_model(model).active_intervals(values, threshold) if model.rank > 1 else ():
        ax.axvspan(first, end, color=RED, alpha=0.25, linewidth=0)
    return ax


@of_known_values
def forecast(
    model: Model,
    history: RecordLike,
    steps: int,
    *,
    truth: RecordLike | None = None,
    channel: int | None = None,
    inputs: RecordLike | None = None,
    start: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A forecast after the end of its history, and what happened if `truth` is given.

    The model's intervals belong to one record, and are drawn if this is that record.

    Args:
        model: The model to draw.
        history: As for `Model.forecast`.
        steps: How many samples to forecast.
        truth: The samples after the history.
        channel: Which channel, from 0. By default the first, but of over eight, all: the truth, the forecast
            and the error are then images over space and time.
        inputs: As for `Model.forecast`.
        start: As for `Model.forecast`.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        jkoop.plot.forecast(jkoop.fit(y, delays=30, rank=4), y, 50)
        ```
    """
    part, dt = longest(history), float(model.dt)
    ahead = model.forecast(part.values, steps, inputs=inputs, start=first_sample(model, part, start))
    times, label = (len(part.values) + np.arange(steps)) * dt, f"time ({time_unit(model)})"
    if channel is None and model.channels > MOST_CURVES:
        field = np.asarray(part.shaped(ahead)).real.reshape(steps, -1)
        known = None if truth is None else measured(longest(truth))[:steps]
        known = (
            None
            if known is None
            else np.pad(known, ((0, steps - len(known)), (0, 0)), constant_values=np.nan)
        )
        return space_and_time(times, label, {"forecast": field}, known, ax)
    channel, names = channel or 0, part.columns or [getattr(part.template, "name", None)] * model.channels
    name = literal(names[channel]) if names[channel] is not None else "signal (data units)"
    ax, ahead = axes(ax, label, name, "Forecast"), np.asarray(ahead)[:, channel].real
    past = np.asarray(part.values[-2 * max(steps, model.delays) :, channel]).real
    ax.plot(
        (len(part.values) + np.arange(-len(past), 0)) * dt, past, color=BLUE, linewidth=1, label="history"
    )
    if truth is not None:
        actual = np.asarray(longest(truth).values[:steps, channel]).real
        ax.plot(times[: len(actual)], actual, color=GREY, linewidth=1, label="truth")
    ax.plot(times, ahead, color=RED, linestyle="--", linewidth=1, label="forecast")
    intervals = model.intervals
    if intervals is not None and intervals.forecast is not None and len(part.values) == model.shortest:
        band = np.asarray(intervals.forecast).reshape(len(intervals.forecast), -1, 2)[:steps, channel].real
        ax.fill_between(
            times[: len(band)],
            band[:, 0],
            band[:, 1],
            color=RED,
            alpha=0.2,
            linewidth=0,
            label=f"{intervals.level:.0%} interval",
        )
    legend(ax)
    return ax
