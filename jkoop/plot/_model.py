"""A model by itself."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from .._data.aliases import RecordLike
from .._data.record import Record
from .._estimate.rank import leading_singular_values
from .._model.apply import require_single
from .._model.model import Model
from .._model.summary import intervals_of_modes, mode_rows
from .._reporting.status import Status
from ._style import (
    BLUE,
    GREY,
    RED,
    axes,
    frequency_label,
    legend,
    line_style,
    literal,
    longest,
    of_known_values,
    positive,
    time_unit,
)


@of_known_values
def singular_values(model: Model, y: RecordLike | None = None, *, ax: Axes | None = None) -> Axes:
    """The kept singular values. Given the record, also the next ones and the threshold between.

    Args:
        model: The model to draw.
        y: The record that it was fitted to.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        jkoop.plot.singular_values(jkoop.fit(y, delays=30, rank=4), y)
        ```
    """
    require_single(model)
    ax = axes(ax, "index", "singular value (data units)", "Singular values")
    kept = np.asarray(model.singular_values)
    ax.semilogy(np.arange(1, len(kept) + 1), kept, "o", color=BLUE, label="kept")
    threshold = kept[-1]
    if y is not None and model.known_inputs is None:
        record = Record.of(y)
        count = min(2 * model.rank + 8, model.delays * model.channels, record.whole_windows(model.delays))
        if count > model.rank and Status.GAPS_FILLED not in Status(int(model.status)):
            sigma = leading_singular_values(record, model.delays, model.scaling.choice, count)[0]
            dropped = positive(np.asarray(sigma) * float(model.scaling.size))[model.rank : count]
            ax.semilogy(np.arange(model.rank + 1, count + 1), dropped, "x", color=GREY, label="dropped")
            threshold = np.sqrt(kept[-1]) * np.sqrt(dropped[0])
    ax.axhline(threshold, color=RED, linestyle="--", linewidth=1, label="threshold")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


@of_known_values
def filters(model: Model, count: int = 5, *, channel: int = 0, ax: Axes | None = None) -> Axes:
    """The real parts of the first filters on one channel.

    Args:
        model: The model to draw.
        count: How many filters.
        channel: Which channel, from 0.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.plot.filters(model)
        ```
    """
    require_single(model)
    ax = axes(ax, f"s ({time_unit(model)})", f"φ(s) (per √{time_unit(model)})", "Filters")
    s = np.linspace(-1, 1, model.delays) * float(model.tau)
    shown = np.asarray(model.basis.samples)[:, channel, :count].real.T / np.sqrt(float(model.dt))
    # Filters of many cycles would cover one another, so each gets a row of its own.
    crowded = (np.diff(np.sign(shown)) != 0).sum(1).max() > 12
    spacing = 2.3 * np.abs(shown).max() * crowded
    for j, values in enumerate(shown):
        style = {"color": line_style(j)["color"], "linewidth": 0.6} if crowded else line_style(j)
        ax.plot(s, values - j * spacing, label=f"φ{j + 1}", **style)
    if crowded:
        ax.set_yticks(-spacing * np.arange(len(shown)), [f"φ{j + 1}" for j in range(len(shown))])
    else:
        legend(ax)
    return ax


@of_known_values
def generator(model: Model, *, normalised: bool = False, ax: Axes | None = None) -> Axes:
    """The real part of K, or if `normalised`, of T.

    Args:
        model: The model to draw.
        normalised: Draw T = Σ⁻¹KΣ.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.plot.generator(model)
        ```
    """
    require_single(model)
    ax = axes(ax, "column k", "row j", "T" if normalised else "K")
    matrix, edge = np.asarray(model.T if normalised else model.K).real, model.rank + 0.5
    limit = np.abs(matrix).max() or 1
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=(0.5, edge, edge, 0.5))
    ax.figure.colorbar(image, ax=ax, label=f"per {time_unit(model)}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


@of_known_values
def eigenvalues(model: Model, *, ax: Axes | None = None) -> Axes:
    """Growth rate against frequency, coloured by residual, with trusted modes ringed. Also for a batch.

    Bars are one standard error, or the intervals of a bootstrap.

    Args:
        model: The model to draw.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.plot.eigenvalues(model)
        ```
    """
    ax = axes(ax, frequency_label(model), f"growth rate (per {time_unit(model)})", "Eigenvalues")
    ax.axhline(0, color=GREY, linewidth=0.8)
    residuals = positive(model.residuals)
    scale = LogNorm(np.nanmin(residuals) / 1.5, np.nanmax(residuals) * 1.5)
    frequencies, growth_rates = np.asarray(model.frequencies), np.asarray(model.growth_rates)
    points = ax.scatter(frequencies, growth_rates, c=residuals, norm=scale, zorder=3)
    trusted = np.asarray(model.trusted)
    if trusted.any():
        ax.plot(frequencies[trusted], growth_rates[trusted], "ko", fillstyle="none", ms=10, label="trusted")
        legend(ax)
    _error_bars(model, ax)
    ax.figure.colorbar(points, ax=ax, label="residual")
    return ax


def _error_bars(model: Model, ax: Axes) -> None:
    """A bootstrap's intervals, or else one standard error. Only those of trusted modes widen the axes."""
    centres = np.stack([model.frequencies, model.growth_rates]).reshape(2, -1, 1)
    errors = np.stack([model.standard_errors.frequencies, model.standard_errors.growth_rates])
    ends = centres + errors.reshape(2, -1, 1) * np.array([-1, 1])
    if intervals := intervals_of_modes(model):
        ends = np.stack([intervals["frequency"], intervals["growth_rate"]]).reshape(2, -1, 2)
    centres, trusted = np.broadcast_to(centres, ends.shape), np.ravel(model.trusted)
    bars = np.stack([np.stack([ends[0], centres[1]], -1), np.stack([centres[0], ends[1]], -1)])
    ax.add_collection(LineCollection([*bars.reshape(-1, 2, 2)], colors=GREY, linewidths=0.8), autolim=False)
    ax.update_datalim(bars[:, trusted].reshape(-1, 2))
    ax.autoscale_view()


@of_known_values
def spectrum(model: Model, y: RecordLike, *, ax: Axes | None = None) -> Axes:
    """The modes' amplitudes, over the record's Hann-windowed FFT on the same scale.

    Args:
        model: The model to draw.
        y: The record that it was fitted to.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        jkoop.plot.spectrum(jkoop.fit(y, delays=30, rank=4), y)
        ```
    """
    require_single(model)
    ax = axes(ax, frequency_label(model), "amplitude (data units)", "Spectrum")
    values = np.asarray(longest(y).values)
    taper = np.hanning(len(values) + 2)[1:-1, None] * ~np.isnan(values)
    transformed = np.abs(np.fft.fft(np.nan_to_num(values) * taper, axis=0)) / np.maximum(taper.sum(0), 1e-12)
    frequencies = np.fft.fftfreq(len(values), float(model.dt))
    amplitudes = np.hypot.reduce(transformed, axis=1) * np.where(model.origin.real & (frequencies > 0), 2, 1)
    rows = mode_rows(model)
    lines, heights = (np.array([row[name] for row in rows]) for name in ("frequency", "amplitude"))
    reach = 1.3 * np.abs(lines).max() or np.inf
    order = np.argsort(frequencies)
    order = order[
        (np.abs(frequencies[order]) <= reach) & ((frequencies[order] >= 0) | (not model.origin.real))
    ]
    ax.semilogy(frequencies[order], positive(amplitudes[order]), color=GREY, linewidth=0.8, label="FFT")
    trusted = np.array([row["trusted"] for row in rows])
    if trusted.any():
        ax.semilogy(lines[trusted], positive(heights)[trusted], "v", color=RED, label="trusted modes")
    if not trusted.all():
        ax.semilogy(lines[~trusted], positive(heights)[~trusted], "x", color=BLUE, label="other modes")
    legend(ax)
    return ax


@of_known_values
def modes(model: Model, count: int = 4, *, ax: Axes | None = None) -> Axes:
    """The strongest modes, one for each conjugate pair. Those of a 2-D field are images, side by side.

    Each is turned so that its real part is largest. A standing wave then has no imaginary part, and a
    travelling wave has one that is as large and a quarter of a wavelength on.

    Args:
        model: The model to draw.
        count: How many modes.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        ```python
        wave = np.cos(0.3 * np.arange(200)[:, None] - np.linspace(0, 6, 30))
        jkoop.plot.modes(jkoop.fit(wave, delays=5, rank=2))
        ```
    """
    require_single(model)
    frequencies, shapes = np.asarray(model.frequencies), np.asarray(model.modes)
    chosen = np.flatnonzero((frequencies >= 0) | (~np.isnan(frequencies) & (not model.origin.real)))[:count]
    labels = [f"{frequencies[j]:.4g} per {time_unit(model)}" for j in chosen]
    turned = [shapes[j] * np.exp(-0.5j * np.angle(np.nansum(shapes[j] ** 2))) for j in chosen]
    if shapes.ndim == 3:
        return _mode_images(turned, labels, ax)
    ax = axes(ax, "channel", "real (solid) and imaginary part (data units)", "Modes")
    ax.axhline(0, color=GREY, linewidth=0.5)
    for place, (shape, label) in enumerate(zip(turned, labels, strict=True)):
        style = {"color": line_style(place)["color"], "marker": "o" * (model.channels < 20)}
        ax.plot(np.arange(1, model.channels + 1), shape.real.ravel(), label=label, **style)
        if np.nanmax(np.abs(shape.imag)) > 0.02 * np.nanmax(np.abs(shape)):
            ax.plot(
                np.arange(1, model.channels + 1), shape.imag.ravel(), linestyle=":", fillstyle="none", **style
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if model.origin.columns and model.channels < 20:
        ax.set_xticks(range(1, model.channels + 1), map(literal, model.origin.columns))
    legend(ax, columns=2)
    return ax


def _mode_images(shapes: list[np.ndarray], labels: list[str], ax: Axes | None) -> Axes:
    """Real parts above imaginary parts, with one colour scale for each mode."""
    ax = plt.subplots(figsize=(2.6 * len(shapes), 4.4), layout="constrained")[1] if ax is None else ax
    ax.set_axis_off()
    for column, (shape, label) in enumerate(zip(shapes, labels, strict=True)):
        limit = np.nanmax(np.abs(shape)) or 1
        for row, (name, part) in enumerate([("real part", shape.real), ("imaginary part", shape.imag)]):
            panel = ax.inset_axes(
                (column / len(shapes), 0.5 - row / 2, 0.94 / len(shapes), 0.46), facecolor=GREY
            )
            part = np.where(np.isnan(shape), np.nan, part)
            panel.imshow(part, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
            panel.set(xticks=[], yticks=[], ylabel=name * (column == 0))
            panel.set_title(f"{label}\n±{limit:.2g}" * (row == 0), fontsize="medium")
    return ax
