"""A model by itself."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from .._model.model import Model
from .._model.summary import mode_rows
from .._record.record import Record
from .._settings.rank import leading_singular_values
from .._support.status import Status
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
    positive,
    time_unit,
)


def singular_values(model: Model, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """The kept singular values. Given the record, also the next ones and the threshold between."""
    ax = axes(ax, "index", "singular value (data units)", "Singular values")
    kept = np.asarray(model.singular_values)
    ax.semilogy(np.arange(1, len(kept) + 1), kept, "o", color=BLUE, label="kept")
    threshold = kept[-1]
    if y is not None and model.input_terms is None:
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


def filters(model: Model, count: int = 5, *, channel: int = 0, ax: Axes | None = None) -> Axes:
    """The real parts of the first filters on one channel."""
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


def generator(model: Model, *, normalised: bool = False, ax: Axes | None = None) -> Axes:
    """The real part of K, or if `normalised`, of T."""
    ax = axes(ax, "column k", "row j", "T" if normalised else "K")
    matrix, edge = np.asarray(model.T if normalised else model.K).real, model.rank + 0.5
    limit = np.abs(matrix).max() or 1
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=(0.5, edge, edge, 0.5))
    ax.figure.colorbar(image, ax=ax, label=f"per {time_unit(model)}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def eigenvalues(model: Model, *, ax: Axes | None = None) -> Axes:
    """Growth rate against frequency, coloured by residual. Trusted modes are ringed."""
    ax = axes(ax, frequency_label(model), f"growth rate (per {time_unit(model)})", "Eigenvalues")
    ax.axhline(0, color=GREY, linewidth=0.8)
    residuals = positive(model.residuals)
    scale = LogNorm(np.nanmin(residuals) / 1.5, np.nanmax(residuals) * 1.5)
    frequencies, growth_rates = np.asarray(model.frequencies), np.asarray(model.growth_rates)
    points = ax.scatter(frequencies, growth_rates, c=residuals, norm=scale, zorder=3)
    trusted = np.asarray(model.trusted)
    ax.plot(frequencies[trusted], growth_rates[trusted], "ko", fillstyle="none", ms=10, label="trusted")
    legend(ax)
    ax.figure.colorbar(points, ax=ax, label="residual")
    return ax


def spectrum(model: Model, y: Any, *, ax: Axes | None = None) -> Axes:
    """The modes' amplitudes, over the record's Hann-windowed FFT on the same scale."""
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
    ax.semilogy(lines[trusted], positive(heights)[trusted], "v", color=RED, label="trusted modes")
    if not trusted.all():
        ax.semilogy(lines[~trusted], positive(heights)[~trusted], "x", color=BLUE, label="other modes")
    legend(ax)
    return ax


def modes(model: Model, count: int = 4, *, ax: Axes | None = None) -> Axes:
    """The strongest modes' magnitudes across the channels, one for each conjugate pair."""
    ax = axes(ax, "channel", "magnitude (data units)", "Modes")
    frequencies, shapes = np.asarray(model.frequencies), np.abs(model.modes)
    for place, j in enumerate(np.flatnonzero((frequencies >= 0) | (not model.origin.real))[:count]):
        label = f"{frequencies[j]:.4g} per {time_unit(model)}"
        ax.plot(
            np.arange(1, model.channels + 1),
            shapes[j],
            marker="o" * (model.channels < 20),
            label=label,
            **line_style(place),
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if model.origin.columns and model.channels < 20:
        ax.set_xticks(range(1, model.channels + 1), map(literal, model.origin.columns))
    ax.legend()
    return ax
