"""Continuous and moving spectra."""

from __future__ import annotations

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from .._analysis.spectral_measure import SpectralMeasure
from .._analysis.track import Track
from .._model.model import Model
from ._style import BLUE, GREY, RED, axes, frequency_label, of_known_values, positive, time_unit


@of_known_values
def spectral_measure(measure: SpectralMeasure, *, ax: Axes | None = None) -> Axes:
    """The density, and on an axis of their own the lines in its range.

    Args:
        measure: From `jkoop.spectral_measure`.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        jkoop.plot.spectral_measure(jkoop.spectral_measure(y))
        ```
    """
    ax = axes(ax, frequency_label(measure), "density (data units² per frequency)", "Spectral measure")
    frequencies, lines = np.ravel(measure.frequencies), np.asarray(measure.line_frequencies)
    ax.semilogy(frequencies, positive(measure.density).ravel(), color=BLUE)
    ax.yaxis.label.set_color(BLUE)
    shown = (lines >= frequencies.min()) & (lines <= frequencies.max())
    powers, right = np.asarray(measure.line_powers)[shown], ax.twinx()
    right.vlines(lines[shown], 0, powers, color=RED, linewidth=1)
    right.plot(lines[shown], powers, "o", color=RED, markersize=4)
    right.set_ylabel("power of lines (data units²)", color=RED)
    right.set_ylim(bottom=0)
    return ax


@of_known_values
def pseudospectrum(
    model: Model,
    frequencies: ArrayLike | None = None,
    growth_rates: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Contours of `model.pseudospectrum` on a grid, by default around the eigenvalues, which it marks.

    Args:
        model: The model to draw.
        frequencies: The grid's columns, in cycles per unit of time.
        growth_rates: Its rows.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.plot.pseudospectrum(model)
        ```
    """
    ax = axes(ax, frequency_label(model), f"growth rate (per {time_unit(model)})", "Pseudospectrum")
    eigenvalues = np.asarray(model.eigenvalues)
    reach = 1.2 * max(np.nanmax(np.abs(eigenvalues.imag)), 0.5 / float(model.tau))
    height = max(1.5 * np.nanmax(np.abs(eigenvalues.real)), reach / 8)
    across = np.linspace(-reach, reach, 121) / (2 * np.pi) if frequencies is None else np.asarray(frequencies)
    up = np.linspace(-height, height, 41) if growth_rates is None else np.asarray(growth_rates)
    residuals = np.log10(positive(model.pseudospectrum(up[:, None] + 2j * np.pi * across)))
    contours = ax.contourf(across, up, np.maximum(residuals, np.quantile(residuals, 0.005)), 12)
    ax.figure.colorbar(contours, ax=ax, label="log₁₀ residual")
    ax.plot(model.frequencies, model.growth_rates, "x", color=RED, scalex=False, scaley=False)
    return ax


@of_known_values
def track(result: Track, *, ax: Axes | None = None) -> Axes:
    """Frequency against time, coloured by amplitude, with a line along each mode.

    Args:
        result: From `jkoop.track`.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        chirp = np.sin(0.3 * np.arange(2000) + 2e-5 * np.arange(2000) ** 2)
        jkoop.plot.track(jkoop.track(chirp, segment=200, delays=20, rank=2))
        ```
    """
    models, times = result.models, np.asarray(result.times)
    ax = axes(ax, f"time ({time_unit(models)})", frequency_label(models), "Moving modes")
    frequencies = np.asarray(result.frequencies)
    frequencies = np.where((frequencies >= 0) | (not models.origin.real), frequencies, np.nan)
    ax.plot(times, frequencies, color=GREY, linewidth=0.5)
    amplitudes = np.asarray(result.amplitudes) * np.where(models.origin.real & (frequencies > 0), 2, 1)
    points = ax.scatter(np.repeat(times, models.rank), frequencies, 14, amplitudes, vmin=0, zorder=3)
    ax.figure.colorbar(points, ax=ax, label="amplitude (data units)")
    return ax
