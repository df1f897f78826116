"""Sweeps and training runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._choose.sweep.grid import Grid
from ._style import (
    BLUE,
    GREY,
    RED,
    axes,
    frequency_label,
    legend,
    line_style,
    of_known_values,
    positive,
    time_unit,
)

if TYPE_CHECKING:  # Optax is slow to import
    from .._learn.run import Run


def _windows(grid: Grid) -> tuple[str, np.ndarray]:
    """An axis label and the windows, in the terms that they were swept in."""
    if not grid.by_tau:
        return "delays", np.array(grid.delays)
    return f"τ ({time_unit(grid)})", np.asarray(grid.taus).reshape(-1, len(grid.delays))[0].round(12)


@of_known_values
def error_map(grid: Grid, measure: str = "forecast_error", *, ax: Axes | None = None) -> Axes:
    """A measure over window and rank, with the best cell starred.

    Blank cells failed, and a batch of sweeps shows its median.

    Args:
        grid: From `jkoop.sweep`.
        measure: "forecast_error", "closure_error" or "antisymmetry_defect".
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For any other measure.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        grid = jkoop.sweep(y, delays=[10, 20, 40], ranks=[1, 2, 4])
        jkoop.plot.error_map(grid)
        ```
    """
    if measure not in ("forecast_error", "closure_error", "antisymmetry_defect"):
        raise ValueError(
            f"The measure must be forecast_error, closure_error or antisymmetry_defect, not {measure!r}."
        )
    label, windows = _windows(grid)
    ax = axes(ax, label, "rank", measure.replace("_", " ").capitalize())
    values = np.median(positive(getattr(grid, measure)).reshape(-1, len(windows), len(grid.ranks)), 0).T
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    forecasting = measure == "forecast_error"
    # Forecasts that blow up would take the whole scale.
    top = max(
        min(finite.max(), 2 * np.median(grid.mean_error) if forecasting else np.inf), 1.1 * finite.min()
    )
    image = ax.imshow(
        np.minimum(values, top),
        origin="lower",
        aspect="auto",
        cmap="viridis",
        norm=LogNorm(finite.min(), top),
    )
    ax.figure.colorbar(image, ax=ax, label="held-out RMS (data units)" if forecasting else "relative")
    for set_ticks, labels in ((ax.set_xticks, windows), (ax.set_yticks, np.array(grid.ranks))):
        places = np.arange(0, len(labels), -(-len(labels) // 9))
        set_ticks(places, [f"{value:.5g}" for value in labels[places]])
    if grid.status.ndim == 2 and np.isfinite(grid.forecast_error).any():
        ax.plot(*grid.best_cell(), "*", color="white", markeredgecolor="black", markersize=14)
    return ax


@of_known_values
def stabilisation(
    grid: Grid,
    against: Literal["rank", "window"] = "rank",
    *,
    index: int = -1,
    tolerance: float = 0.01,
    ax: Axes | None = None,
) -> Axes:
    """The stabilisation diagram: frequencies against rank or window. True modes stand in columns.

    Args:
        grid: From `jkoop.sweep`.
        against: "rank" or "window", for the vertical axis.
        index: Which of the other to hold fixed.
        tolerance: A mode persists if the row before has an eigenvalue so near it, relatively.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For a batch of sweeps.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        grid = jkoop.sweep(y, delays=[10, 20, 40], ranks=[1, 2, 4])
        jkoop.plot.stabilisation(grid)
        ```
    """
    if against not in ("rank", "window"):
        raise ValueError(f"against must be 'rank' or 'window', not {against!r}.")
    if grid.status.ndim > 2:
        raise ValueError("This is a batch of sweeps. Pick one, as in grids[0].")
    by_rank = against == "rank"
    title = (
        f"Stabilisation, {grid.delays[index]} delays"
        if by_rank
        else f"Stabilisation, rank {grid.ranks[index]}"
    )
    ax = axes(ax, frequency_label(grid), "rank" if by_rank else _windows(grid)[0], title)
    values = np.take(np.asarray(grid.eigenvalues), index, 0 if by_rank else 1)
    heights = np.broadcast_to(np.asarray(grid.ranks if by_rank else _windows(grid)[1])[:, None], values.shape)
    persists = np.zeros(values.shape, bool)
    persists[1:] = (
        np.abs(values[1:, :, None] - values[:-1, None]) <= tolerance * np.abs(values[1:, :, None])
    ).any(2)
    shown = np.isfinite(values) & ((values.imag >= 0) | (not grid.origin.real))
    for chosen, marker, colour, label in (
        (~persists, "x", GREY, "not persistent"),
        (persists, "o", BLUE, "persistent"),
    ):
        ax.plot(
            values.imag[shown & chosen] / (2 * np.pi),
            heights[shown & chosen],
            marker,
            color=colour,
            markersize=4,
            label=label,
        )
    legend(ax)
    return ax


@of_known_values
def losses(run: Run, *, ax: Axes | None = None) -> Axes:
    """A learning run's training and validation losses.

    Args:
        run: From `jkoop.learn`.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        jkoop.plot.losses(jkoop.learn(y, delays=20, rank=2, steps=50))
        ```
    """
    ax = axes(ax, "step", "loss (relative)", "Learning")
    ax.semilogy(positive(run.losses), label="training", **line_style(0))
    ax.semilogy(positive(run.validation_losses), label="validation", **line_style(1))
    ax.axvline(int(np.nanargmin(run.validation_losses)), color=RED, linewidth=0.8, alpha=0.5, label="kept")
    ax.legend()
    return ax
