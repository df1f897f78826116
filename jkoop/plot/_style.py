import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._data.record import Record
from .._data.trajectory import Trajectory
from .._numerics.tracing import refuse_tracers

P = ParamSpec("P")
T = TypeVar("T")

# Okabe and Ito's colours, which stay distinct under each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
BLUE, RED, GREY = COLOURS[0], COLOURS[1], "#8C8C8C"
DASHES = ("-", "--", "-.", ":")


def of_known_values(plot: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(plot)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_tracers((args, kwargs), "A plot")
        return plot(*args, **kwargs)

    return checked


def axes(ax: Axes | None, xlabel: str, ylabel: str, title: str) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    return ax


def legend(ax: Axes, columns: int = 5) -> None:
    """In room made for it above the data."""
    (low, high), room = ax.get_ylim(), 0.04 + 0.1 * -(-len(ax.get_legend_handles_labels()[1]) // columns)
    ax.set_ylim(top=high * (high / low) ** room if ax.get_yscale() == "log" else high + room * (high - low))
    ax.legend(loc="upper center", ncols=columns, fontsize="small", columnspacing=1, handlelength=1.5)


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def time_unit(fitted: Any) -> str:
    return getattr(fitted, "origin", fitted).time_unit or "time unit"


def frequency_label(fitted: Any) -> str:
    return f"frequency (cycles per {time_unit(fitted)})"


def literal(name: Any) -> str:
    """Matplotlib would read a name with dollar signs as a formula."""
    return str(name).replace("$", r"\$")


def longest(y: Any) -> Trajectory:
    return max(Record.of(y).trajectories, key=lambda part: len(part.values))


def positive(values: Any) -> np.ndarray:
    """Fit for a logarithmic scale, with exact zeros at the bottom."""
    values = np.asarray(values, float)
    shown = values[np.isfinite(values) & (values > 0)]
    return np.maximum(values, shown.min() if len(shown) else 1e-16)
