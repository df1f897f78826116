import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jkoop
from jkoop import plot

from .support import close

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
    assert len(plot.overview(model, y).axes) >= 6


def test_plots_show_the_models_numbers_with_units():
    model = jkoop.fit(RECORDS[2], delays=10, rank=2)
    ax = plot.spectrum(model, RECORDS[2])
    assert ax.get_xlabel() == "frequency (cycles per day)"
    close(ax.lines[1].get_xydata(), [[0.3 / (2 * np.pi), 1]], 1e-9)
    close(ax.lines[0].get_ydata().max(), 1, 0.1)
    assert "20.94395" in repr(model) and "<td>20.94395</td>" in model._repr_html_()
