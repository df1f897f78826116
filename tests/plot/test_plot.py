import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jkoop
from jkoop import plot

from ..support import close, hankel, noise

TIMES = pd.date_range("2020-01-01", periods=100, freq="D")
RECORDS = {1: pd.Series(0.97 ** np.arange(100), TIMES), 2: pd.Series(np.cos(0.3 * np.arange(100)), TIMES)}


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)
    yield
    plt.close("all")


@pytest.mark.parametrize("rank", [1, 2])
def test_every_plot_of_a_tiny_model_draws_on_the_axes_given(rank):
    y = RECORDS[rank]
    model, grid = jkoop.fit(y, delays=10, rank=rank), jkoop.sweep(y, delays=[10], ranks=[rank])
    for draw, arguments in [
        *((draw, [model]) for draw in (plot.filters, plot.generator, plot.eigenvalues, plot.modes)),
        *((draw, [model, y]) for draw in (plot.singular_values, plot.spectrum, plot.attractor, plot.forcing)),
        (plot.forecast, [model, y, 10]),
        (plot.error_map, [grid]),
        (plot.stabilisation, [grid]),
        (plot.stabilisation, [grid, "window"]),
    ]:
        ax = plt.subplots(figsize=(2, 2))[1]
        assert draw(*arguments, ax=ax) is ax and ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
        ax.figure.canvas.draw()
        plt.close(ax.figure)
    titles = [ax.get_title() for ax in plot.overview(model, y).axes if ax.has_data() and ax.get_title()]
    assert re.fullmatch(r"Spectrum: \d of \d modes trusted", titles[0])
    assert titles[1:] == ["Eigenvalues", "Coordinates", "Singular values", "Filters", "T"]


def test_plots_show_the_models_numbers_with_units():
    model = jkoop.fit(RECORDS[2], delays=10, rank=2)
    ax = plot.spectrum(model, RECORDS[2])
    assert ax.get_xlabel() == "frequency (cycles per day)"
    close(ax.lines[1].get_xydata(), [[0.3 / (2 * np.pi), 1]], 1e-9)
    close(ax.lines[0].get_ydata().max(), 1, 0.1)
    assert plot.overview(model, RECORDS[2]).axes[0].get_title() == "Spectrum: 1 of 1 modes trusted"
    assert "20.94395" in repr(model) and "<td>20.94395</td>" in model._repr_html_()


def test_each_plot_draws_what_it_names():
    y = np.cos(0.3 * np.arange(130))
    model, past = jkoop.fit(y[:100], 0.5, delays=10, rank=2), y[:100]
    close(plot.singular_values(model).lines[0].get_ydata(), np.linalg.svd(hankel(past, 10))[1][:2], 1e-12)
    close(plot.eigenvalues(model).collections[0].get_offsets(), [[0.3 / np.pi, 0], [-0.3 / np.pi, 0]], 1e-9)
    close(np.linalg.eigvals(plot.generator(model).images[0].get_array()), [0.6j, -0.6j], 1e-9)
    filters = np.array([line.get_ydata() for line in plot.filters(model).lines])
    close(0.5 * filters @ filters.T, np.eye(2), 1e-12)
    close(plot.attractor(model, past).lines[0].get_xydata(), 0.5 * hankel(past, 10).T @ filters.T, 1e-12)
    close(
        plot.forecast(model, past, 30).lines[-1].get_xydata(), np.c_[np.arange(100, 130) / 2, y[100:]], 1e-9
    )


def test_the_error_map_is_labelled_as_it_was_swept():
    grid = jkoop.sweep(RECORDS[2] + 0.1 * noise(100), delays=[6, 10], ranks=[1, 2])
    ax = plot.error_map(grid, "closure_error")
    assert ax.get_xlabel() == "delays" and [tick.get_text() for tick in ax.get_xticklabels()] == ["6", "10"]
    close(ax.images[0].get_array(), grid.closure_error.T, 1e-12)


@pytest.mark.parametrize("name", ["forecast", "filters", "spectrum"])
def test_no_legend_covers_data(name):
    y = np.cos(0.3 * np.arange(200)) + 0.1 * noise(200)
    arguments = {"forecast": [y, 30], "filters": [2], "spectrum": [y]}[name]
    ax = getattr(plot, name)(jkoop.fit(y, delays=30, rank=4), *arguments)
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not any(box.count_contains(ax.transData.transform(line.get_xydata())) for line in ax.lines)


def test_a_fields_forecast_is_drawn_over_space_and_time():
    field = np.cos(0.3 * np.arange(130)[:, None] - np.linspace(0, 6, 12))
    model = jkoop.fit(field[:100], delays=4, rank=2)
    ax = plot.forecast(model, field[:100], 30, truth=field[100:] + 1)
    ax.figure.canvas.draw()
    truth, ahead, error = (panel.images[0].get_array() for panel in ax.child_axes)
    close(ahead, field[100:].T, 1e-9)
    close(truth + error, ahead, 1e-9)
    assert plot.forecast(model, field[:100], 30, channel=3).lines


def test_eigenfunctions_show_a_cycles_phase_and_isostables():
    k, starts = np.arange(40), np.linspace(0.3, 2, 9)[:, None]
    radii, angles = 1 + (starts - 1) * 0.9**k, 0.3 * k + 9 * starts
    states = np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1)
    y = jkoop.Trajectories(np.stack([np.cos(angles), np.sin(angles), radii - 1], -1))
    ax = plot.eigenfunctions(jkoop.fit(y, delays=4, rank=3), y, jkoop.Trajectories(states))
    ax.figure.canvas.draw()
    phases, values = (panel.collections[0] for panel in ax.child_axes)
    places = phases.get_offsets() @ np.array([1, 1j])
    assert np.std(np.exp(1j * (phases.get_array() - np.angle(places)))) < 1e-8
    assert abs(np.corrcoef(values.get_array(), np.abs(places))[0, 1]) > 1 - 1e-8


def test_an_eigenfunction_parts_a_double_wells_basins():
    x = jkoop.simulate(lambda t, x: x - x**3, 1.0, 0.25, 20_000, diffusion=0.5, key=jax.random.key(0))
    (panel,) = plot.eigenfunctions(jkoop.fit(x, 0.25, delays=4, rank=1), x).child_axes
    places, values = panel.collections[0].get_offsets().T
    assert abs(np.mean(np.sign(places * values)[np.abs(places) > 0.5])) > 0.98
