"""A family's branches."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from ._style import COLOURS, GREY, axes, frequency_label, legend, of_known_values, time_unit

if TYPE_CHECKING:  # SciPy's splines are slow to import
    from .._analysis.family.family import Family

_LABELLED, _POINTS = 7, 61


def _draw(family: Family, ax: Axes, coordinates: Any) -> list[tuple[np.ndarray, str]]:
    """Each branch's spline and members. It returns the splines' points and colours."""
    from .._analysis.family.growth import rates_at

    values = np.asarray(family.values)
    if values.ndim > 1:
        raise ValueError("This family has several parameters. Use plot.stability, or its table.")
    drawn = []
    for curve, branch in enumerate(family._leaders):
        rates, trusted = np.asarray(family.eigenvalues)[:, branch], np.asarray(family.trusted)[:, branch]
        colour, own = COLOURS[curve % len(COLOURS)], values[~np.isnan(rates)]
        fine = np.linspace(own[0], own[-1], 200)
        line = rates_at(family, fine)[:, curve]
        ax.plot(
            *coordinates(fine, line), color=colour, label=f"branch {branch}" if curve < _LABELLED else None
        )
        for shown, fill in ((trusted, "full"), (~trusted, "none")):
            ax.plot(
                *coordinates(values[shown], rates[shown]), "o", color=colour, fillstyle=fill, markersize=5
            )
        drawn.append((line, colour))
    return drawn


@of_known_values
def branches(family: Family, measure: str = "growth_rates", *, ax: Axes | None = None) -> Axes:
    """Each branch against the parameter, with the onsets marked. Untrusted members are hollow.

    Args:
        family: The family to draw.
        measure: "growth_rates" or "frequencies".
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For any other measure.

    Example:
        ```python
        k, speeds = np.arange(300), np.linspace(0, 1, 5)
        ys = [np.exp(0.01 * (p - 0.6) * k) * np.cos((0.3 + 0.1 * p) * k) for p in speeds]
        family = jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], speeds)
        jkoop.plot.branches(family)
        ```
    """
    if measure not in ("growth_rates", "frequencies"):
        raise ValueError(f"The measure must be growth_rates or frequencies, not {measure!r}.")
    growth = measure == "growth_rates"
    label = f"growth rate (per {time_unit(family)})" if growth else frequency_label(family)
    ax = axes(ax, "parameter", label, "Branches")
    _draw(family, ax, lambda values, rates: (values, rates.real if growth else rates.imag / (2 * np.pi)))
    if growth:
        ax.axhline(0, color=GREY, linewidth=0.8)
    for number, value in enumerate(family.onsets()["value"]):
        ax.axvline(value, color=GREY, linestyle="--", label=None if number else "onset")
    legend(ax, 4)
    return ax


@of_known_values
def root_locus(family: Family, *, ax: Axes | None = None) -> Axes:
    """The branches in the complex plane, laid out as in `eigenvalues`. Arrows point to higher values.

    Args:
        family: The family to draw.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        k, speeds = np.arange(300), np.linspace(0, 1, 5)
        ys = [np.exp(0.01 * (p - 0.6) * k) * np.cos((0.3 + 0.1 * p) * k) for p in speeds]
        family = jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], speeds)
        jkoop.plot.root_locus(family)
        ```
    """

    def place(rates: Any) -> tuple[Any, Any]:
        return rates.imag / (2 * np.pi), rates.real

    ax = axes(ax, frequency_label(family), f"growth rate (per {time_unit(family)})", "Root locus")
    ax.axhline(0, color=GREY, linewidth=0.8)
    for line, colour in _draw(family, ax, lambda _, rates: place(rates)):
        tip, tail = (place(line[at]) for at in (-8, -9))
        ax.annotate("", tip, tail, arrowprops={"arrowstyle": "->", "color": colour, "mutation_scale": 15})
    legend(ax, 4)
    return ax


@of_known_values
def stability(
    family: Family, pair: tuple[int, int] = (0, 1), *, at: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The largest trusted growth rate over two parameters, and its zero line in a band of 90% error.

    It is blank where no branch is trusted, or where an untrusted one is clearly larger. Members are dots. A
    family of one parameter gives a curve.

    Args:
        family: The family to draw.
        pair: Which two parameters, from 0.
        at: A value of every parameter, for those that are not drawn. By default the middle of their ranges.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        k, values = np.arange(300), np.random.default_rng(0).uniform(size=(12, 2))
        ys = [np.exp(0.01 * (p - q) * k) * np.cos((0.3 + 0.1 * p) * k) for p, q in values]
        jkoop.plot.stability(jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], values))
        ```
    """
    from .._analysis.family.growth import largest_growth

    values, label = np.asarray(family.values, float), f"largest trusted growth rate (per {time_unit(family)})"
    lines = np.linspace(values.min(0), values.max(0), _POINTS)
    if values.ndim == 1:
        ax, (growth, error) = axes(ax, "parameter", label, "Stability"), largest_growth(family, lines)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(lines, growth, color=COLOURS[0])
        ax.fill_between(lines, growth - error, growth + error, color=COLOURS[0], alpha=0.25, linewidth=0)
        return ax
    across, up = np.meshgrid(lines[:, pair[0]], lines[:, pair[1]])
    points = np.full((across.size, values.shape[1]), (lines[0] + lines[-1]) / 2 if at is None else at)
    points[:, list(pair)] = np.column_stack([across.ravel(), up.ravel()])
    growth, error = (part.reshape(across.shape) for part in largest_growth(family, points))
    ax = axes(ax, f"parameter {pair[0]}", f"parameter {pair[1]}", "Stability")
    low, high = np.nanmin(growth, initial=0), np.nanmax(growth, initial=0)
    scale = TwoSlopeNorm(0, low or -high or -1, high or -low or 1)
    mesh = ax.pcolormesh(across, up, growth, cmap="RdBu_r", norm=scale, shading="gouraud")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    if low < 0 < high:
        with np.errstate(all="ignore"):
            scores = np.clip(growth / error, -1e3, 1e3)
        ax.contourf(across, up, scores, [-1, 1], colors="black", alpha=0.25)
        ax.contour(across, up, growth, [0], colors="black")
    ax.plot(*values[:, list(pair)].T, ".", color="black", markersize=3, clip_on=False)
    return ax
