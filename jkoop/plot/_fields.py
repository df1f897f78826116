"""What was predicted of a field, beside the truth, over space and time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._data.aliases import RecordLike
from .._data.record import Record
from .._data.trajectory import Trajectory
from ._style import GREY, RED, legend, literal, longest, of_known_values, time_unit

if TYPE_CHECKING:
    from .._learn.run import Run

MOST_CURVES = 8
"""More channels than these are drawn as an image."""


@of_known_values
def prediction(run: Run, y: RecordLike, truth: RecordLike | None = None, *, ax: Axes | None = None) -> Axes:
    """The truth, a run's prediction of it, and their difference, over space and time.

    A snapshot with several axes is laid out row after row. Up to eight targets are drawn as curves instead.

    Args:
        run: From `jkoop.learn`, with targets.
        y: The sensors' record. Of several, the longest is drawn.
        truth: Its targets.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes, which hold the panels.

    Example:
        ```python
        k = np.arange(400)
        run = jkoop.learn(np.cos(0.3 * k), delays=10, rank=2, targets=np.sin(0.3 * k), steps=50)
        jkoop.plot.prediction(run, np.cos(0.3 * k), np.sin(0.3 * k))
        ```
    """
    if not hasattr(run, "predict"):
        raise TypeError("prediction draws a Run from learn with targets. For a model, use plot.forecast.")
    part = longest(y)
    predicted = longest(run.predict(Record((part,), False)))
    values, actual = measured(predicted), None if truth is None else measured(longest(truth))
    if actual is not None and actual.shape != values.shape:
        raise ValueError(f"The truth must have {values.shape} samples and channels, not {actual.shape}.")
    times, label = np.arange(len(values)) * float(run.model.dt), f"time ({time_unit(run.model)})"
    if values.shape[1] > MOST_CURVES:
        return space_and_time(times, label, {"prediction": values}, actual, ax)
    ax, panels = _stacked(ax, values.shape[1], label)
    for channel, panel in enumerate(panels):
        if actual is not None:
            panel.plot(times, actual[:, channel], color=GREY, linewidth=1, label="truth")
        panel.plot(times, values[:, channel], color=RED, linestyle="--", linewidth=1, label="prediction")
        panel.set_ylabel(
            literal(predicted.columns[channel]) if predicted.columns else f"target {channel + 1}"
        )
    legend(panels[0])
    return ax


def measured(part: Trajectory) -> Float[np.ndarray, "time channels"]:
    """Real parts, with NaN at the points that a field lacks."""
    return np.asarray(part.shaped(part.samples)).real.reshape(len(part.values), -1)


def space_and_time(
    times: np.ndarray, label: str, images: dict[str, np.ndarray], truth: np.ndarray | None, ax: Axes | None
) -> Axes:
    """The truth, the one image and their difference. The first two share a colour scale."""
    (values,) = images.values()
    low, high = np.nanmin(values if truth is None else truth), np.nanmax(values if truth is None else truth)
    if truth is not None:
        images = {"truth": truth, **images, "error": values - truth}
    ax, panels = _stacked(ax, len(images), label)
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        colours: dict[str, Any] = dict(cmap="viridis", vmin=low, vmax=high)
        if name == "error":
            limit = np.nanmax(np.abs(image), initial=0) or 1
            colours = dict(cmap="RdBu_r", vmin=-limit, vmax=limit)
        extent = (times[0], times[-1], 0.5, image.shape[1] + 0.5)
        drawn = panel.imshow(image.T, origin="lower", aspect="auto", extent=extent, **colours)
        panel.set(ylabel="point", facecolor=GREY)
        plt.colorbar(drawn, cax=panel.inset_axes((1.02, 0, 0.02, 1)), label=name)
    return ax


def _stacked(ax: Axes | None, count: int, label: str) -> tuple[Axes, list[Axes]]:
    """Panels from the top down, with one time axis."""
    ax = plt.subplots(figsize=(7, 1.2 + 1.4 * count), layout="constrained")[1] if ax is None else ax
    ax.set_axis_off()
    panels = [ax.inset_axes((0, 1 - (row + 0.92) / count, 1, 0.92 / count)) for row in range(count)]
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
    panels[-1].set_xlabel(label)
    return ax, panels
