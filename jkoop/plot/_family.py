"""A family's branches."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._numerics.namespace import using_numpy
from ._style import COLOURS, GREY, axes, frequency_label, legend, of_known_values, time_unit

if TYPE_CHECKING:  # SciPy's splines are slow to import
    from .._analysis.family.family import Family

_LABELLED = 7


def _draw(family: Family, ax: Axes, coordinates: Any) -> list[tuple[np.ndarray, str]]:
    """Each branch's spline and members. It returns the splines' points and colours."""
    from .._analysis.family.splines import spline_at

    values, curves = np.asarray(family.values), np.asarray(family.curves.rates)
    drawn = []
    for curve, branch in enumerate(family._leaders):
        rates, trusted = np.asarray(family.eigenvalues)[:, branch], np.asarray(family.trusted)[:, branch]
        colour, own = COLOURS[curve % len(COLOURS)], values[~np.isnan(rates)]
        fine = np.linspace(own[0], own[-1], 200)
        with using_numpy():
            line = np.asarray(spline_at(values, curves[..., curve], fine))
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
