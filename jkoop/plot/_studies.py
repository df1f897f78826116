"""Sweeps and training runs."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._sweep.grid import Grid
from ._style import BLUE, GREY, RED, axes, frequency_label, line_style, positive, time_unit


def error_map(grid: Grid, measure: str = "forecast_error", *, ax: Axes | None = None) -> Axes:
    """A measure over τ and rank, with the best cell starred. Blank cells failed.

    The measure is "forecast_error", "closure_error" or "antisymmetry_defect".
    """
    if measure not in ("forecast_error", "closure_error", "antisymmetry_defect"):
        raise ValueError(
            f"The measure must be forecast_error, closure_error or antisymmetry_defect, not {measure!r}."
        )
    ax = axes(ax, f"τ ({time_unit(grid)})", "rank", measure.replace("_", " ").capitalize())
    values = positive(getattr(grid, measure)).T
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    forecasting = measure == "forecast_error"
    # Forecasts that blow up would take the whole scale.
    top = max(min(finite.max(), 2 * float(grid.mean_error) if forecasting else np.inf), 1.1 * finite.min())
    image = ax.imshow(
        np.minimum(values, top),
        origin="lower",
        aspect="auto",
        cmap="viridis",
        norm=LogNorm(finite.min(), top),
    )
    ax.figure.colorbar(image, ax=ax, label="held-out RMS (data units)" if forecasting else "relative")
    for set_ticks, labels in ((ax.set_xticks, np.asarray(grid.taus)), (ax.set_yticks, np.array(grid.ranks))):
        places = np.arange(0, len(labels), -(-len(labels) // 9))
        set_ticks(places, [f"{value:.3g}" for value in labels[places]])
    if np.isfinite(grid.forecast_error).any():
        ax.plot(*grid.best_cell(), "*", color="white", markeredgecolor="black", markersize=14)
    return ax


def stabilisation(
    grid: Grid,
    against: Literal["rank", "window"] = "rank",
    *,
    index: int = -1,
    tolerance: float = 0.01,
    ax: Axes | None = None,
) -> Axes:
    """Frequencies against rank for one window, or against window for one rank, which `index` picks.

    A mode persists if the row before has an eigenvalue within `tolerance` of it, relatively.
    """
    if against not in ("rank", "window"):
        raise ValueError(f"against must be 'rank' or 'window', not {against!r}.")
    by_rank = against == "rank"
    title = (
        f"Stabilisation, {grid.delays[index]} delays"
        if by_rank
        else f"Stabilisation, rank {grid.ranks[index]}"
    )
    ax = axes(ax, frequency_label(grid), "rank" if by_rank else f"τ ({time_unit(grid)})", title)
    values = np.take(np.asarray(grid.eigenvalues), index, 0 if by_rank else 1)
    heights = np.broadcast_to(np.asarray(grid.ranks if by_rank else grid.taus)[:, None], values.shape)
    persists = np.zeros(values.shape, bool)
    persists[1:] = (
        np.abs(values[1:, :, None] - values[:-1, None]) <= tolerance * np.abs(values[1:, :, None])
    ).any(2)
    shown = np.isfinite(values) & ((values.imag >= 0) | (not grid.origin.real))
    for chosen, marker, colour, label in (
        (~persists, "x", GREY, "passing"),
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
    ax.legend(loc="lower right")
    return ax


def losses(run: Any, *, ax: Axes | None = None) -> Axes:
    """A learning run's training and validation losses."""
    ax = axes(ax, "step", "loss (relative)", "Learning")
    ax.semilogy(positive(run.losses), label="training", **line_style(0))
    ax.semilogy(positive(run.validation_losses), label="validation", **line_style(1))
    ax.axvline(int(np.nanargmin(run.validation_losses)), color=RED, linewidth=0.8, alpha=0.5, label="kept")
    ax.legend()
    return ax
