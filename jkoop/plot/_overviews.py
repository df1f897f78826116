"""Figures of several panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._analysis.compare import Comparison
from .._choose.sweep.grid import Grid
from .._data.aliases import RecordLike
from .._data.irregular import is_uneven
from .._model.model import Model
from .._model.summary import mode_rows
from ._model import eigenvalues, filters, generator, singular_values, spectrum
from ._records import attractor
from ._studies import error_map, stabilisation
from ._style import axes, frequency_label, line_style, literal, of_known_values, time_unit
from ._uneven import along_time, folded, fundamental_period


def _panels(ax: Any, rows: int, columns: int) -> Any:
    if ax is None:
        return plt.subplots(rows, columns, figsize=(4.4 * columns, 3.6 * rows), layout="constrained")[
            1
        ].ravel()
    if np.size(ax) == rows * columns:
        return np.ravel(ax)
    if np.size(ax) != 1:
        raise ValueError(f"This figure has {rows * columns} panels. Pass as many axes, or one to divide.")
    ax.set_axis_off()
    return [
        ax.inset_axes((j / columns, 1 - (i + 1) / rows, 0.75 / columns, 0.75 / rows))
        for i in range(rows)
        for j in range(columns)
    ]


@of_known_values
def overview(model: Model, y: RecordLike, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """What was found and what is trusted, above the singular values, filters and T that it came from.

    At uneven times there are three panels: the record, the eigenvalues and the record folded.

    Args:
        model: The model to draw.
        y: The record that it was fitted to.
        ax: Six axes, or one to divide. By default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: For any other number of axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        jkoop.plot.overview(jkoop.fit(y, delays=30, rank=4), y).savefig("overview.png")
        ```
    """
    rows = mode_rows(model)
    verdict = f"{sum(row['trusted'] for row in rows)} of {len(rows)} modes trusted"
    if is_uneven(y):
        panels = _panels(ax, 1, 3)
        along_time(model, y, panels[0]).set_title(f"Record: {verdict}")
        eigenvalues(model, ax=panels[1])
        if fundamental_period(model):
            folded(model, y, ax=panels[2])
        else:
            panels[2].set_axis_off()
        return panels[0].figure
    panels = _panels(ax, 2, 3)
    spectrum(model, y, ax=panels[0]).set_title(f"Spectrum: {verdict}")
    eigenvalues(model, ax=panels[1])
    attractor(model, y, ax=panels[2])
    singular_values(model, y, ax=panels[3])
    filters(model, ax=panels[4])
    generator(model, normalised=True, ax=panels[5])
    return panels[0].figure


@of_known_values
def sweep_overview(grid: Grid, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """The error map, and the stabilisation diagram of the best window.

    Args:
        grid: From `jkoop.sweep`.
        ax: Two axes, or one to divide. By default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: For any other number of axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        grid = jkoop.sweep(y, delays=[10, 20, 40], ranks=[1, 2, 4])
        jkoop.plot.sweep_overview(grid)
        ```
    """
    panels = _panels(ax, 1, 2)
    error_map(grid, ax=panels[0])
    index = grid.best_cell()[0] if np.isfinite(grid.forecast_error).any() else -1
    stabilisation(grid, index=index, ax=panels[1])
    return panels[0].figure


@of_known_values
def comparison(result: Comparison, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """What `compare` found: forecast errors, spectra, and the other errors.

    Args:
        result: From `jkoop.compare`.
        ax: Three axes, or one to divide. By default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: For any other number of axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        models = {f"{n} delays": jkoop.fit(y[:300], delays=n, rank=2) for n in (10, 40)}
        jkoop.plot.comparison(jkoop.compare(models, y[300:], horizon=10))
        ```
    """
    first, panels = next(iter(result.models.values())), _panels(ax, 1, 3)
    errors = axes(panels[0], f"lead ({time_unit(first)})", "RMS error (data units)", "Held-out forecasts")
    spectra = axes(panels[1], frequency_label(first), f"growth rate (per {time_unit(first)})", "Eigenvalues")
    others = axes(panels[2], "", "ratio to the largest", "Other measures")
    table = result.table()[["closure_error", "reconstruction_error", "largest_angle"]].astype(float)
    for i, (name, model) in enumerate(result.models.items()):
        style, width = line_style(i), 0.8 / len(table)
        errors.semilogy(
            np.arange(1, len(result.errors[name]) + 1) * float(model.dt),
            result.errors[name],
            label=literal(name),
            **style,
        )
        spectra.plot(
            model.frequencies, model.growth_rates, "osD^v<>"[i % 7], color=style["color"], fillstyle="none"
        )
        others.bar(
            np.arange(3) + (i + 0.5) * width - 0.4, table.loc[name] / table.max(), width, color=style["color"]
        )
    others.set_xticks(range(3), ["closure", "reconstruction", "angle to first"])
    errors.legend()
    return panels[0].figure
