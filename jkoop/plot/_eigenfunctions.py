"""Koopman eigenfunctions over the state space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._data.aliases import RecordLike
from .._data.record import Record
from .._model.apply import require_single
from .._model.model import Model
from ._style import literal, of_known_values

_MOST_POINTS = 20_000


@of_known_values
def eigenfunctions(
    model: Model,
    y: RecordLike,
    states: RecordLike | None = None,
    *,
    modes: Sequence[int] | None = None,
    pair: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Eigenfunctions as colours over the state space, with each window at the state where it begins.

    An oscillation shows its phase, whose level sets are a cycle's isochrons. Any other mode shows its value,
    whose level sets are isostables, and whose sign parts a double well's basins. A state with one entry is
    the horizontal axis, and the eigenfunction the vertical.

    Args:
        model: The model to draw.
        y: Any record with its channels. Many trajectories fill the space.
        states: The state at each of y's samples. By default y itself.
        modes: Which modes, from 0. By default the strongest oscillation, and the slowest decay.
        pair: Which two entries of the state, from 0.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes, which hold a panel for each mode.

    Example:
        ```python
        k, starts = np.arange(60), np.linspace(0.2, 2, 9)[:, None]
        z = (1 + (starts - 1) * 0.7**k) * np.exp(0.3j * k + 9j * starts)  # spirals towards a circle
        y = jkoop.Trajectories(np.stack([z.real, z.imag], -1))
        jkoop.plot.eigenfunctions(jkoop.fit(y, delays=15, rank=4), y, modes=[0])
        ```
    """
    require_single(model)
    record, space = Record.of(y), Record.of(y if states is None else states)
    if space.lengths != record.lengths:
        raise ValueError("states must have a sample for each of y's, and as many trajectories.")
    # Windows across the joins between trajectories are NaN.
    values = np.asarray(model.eigenfunctions(record.values, start=0))
    places = np.asarray(space.values).real[: len(values)]
    shown = np.flatnonzero(~np.isnan(values).all(1))
    shown = np.random.default_rng(0).permutation(shown)[:_MOST_POINTS]
    rates = np.asarray(model.eigenvalues)
    modes = _telling_modes(model) if modes is None else list(modes)
    ax = plt.subplots(figsize=(4.6 * len(modes), 3.8), layout="constrained")[1] if ax is None else ax
    ax.set_axis_off()
    names = [literal(name) for name in space.columns or [f"x{n + 1}" for n in range(space.channels)]]
    for column, mode in enumerate(modes):
        panel = ax.inset_axes((column / len(modes), 0, 0.7 / len(modes), 1))
        colours, style, label = _colouring(values[shown, mode], rates[mode])
        if space.channels == 1:
            panel.scatter(places[shown, 0], colours, 3, colours, rasterized=True, **style)
            panel.set(xlabel=names[0], ylabel=label)
        else:
            dots = panel.scatter(
                places[shown, pair[0]], places[shown, pair[1]], 3, colours, rasterized=True, **style
            )
            panel.set(xlabel=names[pair[0]], ylabel=names[pair[1]] * (column == 0))
            plt.colorbar(dots, cax=panel.inset_axes((1.03, 0, 0.04, 1)), label=label)
        panel.set_title(
            f"λ = {rates[mode]:.3g}" + ", not trusted" * (not model.trusted[mode]), fontsize="medium"
        )
    return ax


def _oscillates(rates: Any) -> Any:
    return np.abs(rates.imag) > 0.1 * np.abs(rates.real)


def _telling_modes(model: Model) -> list[int]:
    rates = np.asarray(model.eigenvalues)
    decays = np.flatnonzero(~_oscillates(rates) & (rates.real * float(model.dt * model.shortest) < -1))
    chosen = [*np.flatnonzero(_oscillates(rates))[:1], *decays[np.argsort(-rates.real[decays])][:1]]
    return chosen or [0]


def _colouring(values: np.ndarray, rate: complex) -> tuple[np.ndarray, dict[str, Any], str]:
    if _oscillates(rate):
        return np.angle(values), dict(cmap="twilight", vmin=-np.pi, vmax=np.pi), "phase"
    values = (values * np.exp(-0.5j * np.angle((values**2).sum()))).real
    limit = np.quantile(np.abs(values), 0.99) or 1
    return values, dict(cmap="coolwarm", vmin=-limit, vmax=limit), "value"
