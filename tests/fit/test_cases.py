"""Kinds of fault that users of other delay-DMD libraries have reported, in `fit`, `sweep` and `learn`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jkoop
from jkoop import plot

from ..support import close, miss, noise, paired, tones


def sweep(y, dt=None, *, delays, rank):
    """The smallest cell of a grid, which is masked in rank, and in window if a longer one fits."""
    windows = [delays, delays + 1] if isinstance(y, list) or len(y) > delays + 1 else [delays]
    return jkoop.sweep(y, dt, delays=windows, ranks=[rank, rank + 2])[0, 0]


def learn(y, dt=None, **settings):
    return jkoop.learn(y, dt, steps=50, **settings).model


@pytest.fixture(params=[jkoop.fit, sweep, learn], scope="module")
def model_of(request):
    yield request.param
    jax.clear_caches()


@pytest.mark.parametrize("samples, dt", [(1003, 0.1), (995, 0.01)])
def test_simulations_have_exactly_the_samples_asked_for(samples, dt):
    y = jkoop.simulate(lambda t, x: jnp.array([x[1], -x[0]]), [0, 1], dt, samples)[:, 0]
    close(y, np.sin(dt * np.arange(samples)), 1e-9)


@pytest.mark.parametrize("samples, dt", [(1003, 0.1), (995, 0.01)])
def test_time_axes_have_exactly_the_records_samples(model_of, samples, dt):
    t = dt * np.arange(samples + 7)
    y = pd.Series(np.sin(t), t)
    model = model_of(y.iloc[:samples], delays=50, rank=2)
    whole = pd.concat([model.reconstruct(y.iloc[:samples]), model.forecast(y.iloc[:samples], 7)])
    close(whole, y, 1e-9)
    close(whole.index, t, 1e-12)


def test_forecast_between_samples(model_of):
    y = np.cos(0.3 * np.arange(100))
    times = np.array([0.5, 1, 7.25])
    close(model_of(y, delays=10, rank=2).forecast_at(y, times), np.cos(0.3 * (99 + times)), 1e-10)


@pytest.mark.parametrize("size", [1, 1e-200, 1e200])
def test_frequencies_are_in_the_units_of_dt(model_of, size):
    y = size * np.sin(2 * np.pi * 50_000 * 1e-6 * np.arange(400))
    close(model_of(y, 1e-6, delays=20, rank=2).frequencies, [50_000, -50_000], 1e-10)


@pytest.mark.parametrize("rate", [-0.2 + 3j, 0.1 + 40j, -1 + 60j])
def test_eigenvalues_are_continuous_time_up_to_half_the_sampling_rate(model_of, rate):
    y = np.exp(rate * 0.05 * np.arange(400)).real
    close(model_of(y, 0.05, delays=20, rank=2).eigenvalues, paired([rate]), 1e-10)


def test_too_few_delays(model_of):
    y = np.outer(np.cos(0.1 * np.arange(300)), [1, 2])
    close(model_of(y, 0.1, delays=2, rank=2).eigenvalues, [1j, -1j], 1e-9)
    with pytest.raises(ValueError, match="more delays are needed"):
        model_of(y, 0.1, delays=1, rank=2)
    with pytest.warns(jkoop.JkoopWarning, match="More delays are needed"):
        model = model_of(y + np.outer(np.cos(0.7 * np.arange(300)), [1, 2]), 0.1, delays=2, rank=2)
    assert jkoop.Status.TOO_FEW_DELAYS in jkoop.Status(int(model.status))


def test_rank_above_what_the_data_holds(model_of):
    with pytest.warns(jkoop.JkoopWarning, match="cut (from 40 )?to 2"):
        model = model_of(np.sin(0.1 * np.arange(300)), 0.1, delays=50, rank=40)
    close(model.eigenvalues, [1j, -1j], 1e-10)
    assert jkoop.Status.RANK_REDUCED in jkoop.Status(int(model.status))


@pytest.mark.parametrize("delays", [10, 11])
def test_window_longer_than_the_record(model_of, delays):
    with pytest.raises(ValueError, match=f"{delays} delays.*10 samples.*largest that fits is 9"):
        model_of(noise(10), delays=delays, rank=2)


def test_the_largest_window_that_fits_works(model_of):
    close(model_of(0.8 ** np.arange(10), delays=9, rank=1).eigenvalues, [np.log(0.8)], 1e-10)


def test_modes_are_in_sensor_space(model_of):
    modes = model_of(np.outer(np.cos(0.2 * np.arange(300)), [1, 2, 3]), 0.1, delays=8, rank=2).modes
    close(modes / modes[:, :1], [[1, 2, 3]] * 2, 1e-10)


def test_no_window_crosses_trajectories(model_of):
    k = np.arange(55)
    trials = [(0.95**k * np.cos(0.4 * k))[:40], 3 * 0.95**k * np.sin(0.4 * k)]
    model = model_of(trials, delays=10, rank=2)
    close(model.eigenvalues, paired([np.log(0.95) + 0.4j]), 1e-12)
    assert [len(part) for part in model.reconstruct(trials)] == [40, 55]


def test_gaps(model_of):
    y = np.where(np.arange(365) % 30 == 29, np.nan, np.sin(0.3 * np.arange(365)))
    close(model_of(y, delays=20, rank=2).eigenvalues, [0.3j, -0.3j], 1e-10)
    with pytest.warns(jkoop.JkoopWarning, match="12 missing values were filled") as caught:
        model = model_of(y, delays=183, rank=2)
    close(model.eigenvalues, [0.3j, -0.3j], 1e-9)
    assert len(caught) == 1 and jkoop.Status.GAPS_FILLED in jkoop.Status(int(model.status))
    close(model.forecast(y, 3), np.sin(0.3 * np.arange(365, 368)), 1e-8)
    close(jkoop.fill_gaps(y, delays=183), np.sin(0.3 * np.arange(365)), 1e-9)


def test_complex_data(model_of):
    y = np.exp((-0.1 + 2j) * 0.05 * np.arange(200))
    close(model_of(y, 0.05, delays=20, rank=1).eigenvalues, [-0.1 + 2j], 1e-10)


def test_integer_types(model_of):
    y = np.round(100 * np.cos(0.3 * np.arange(100)))
    wanted = model_of(y, delays=10, rank=2).eigenvalues
    for values in (y.astype(np.int8), y.astype(int).tolist()):
        close(model_of(values, np.int64(1), delays=np.int32(10), rank=np.int64(2)).eigenvalues, wanted, 1e-14)


@pytest.mark.parametrize("y, rank", [(0.8 ** np.arange(10), 1), (tones([0.3j], 100), 2)])
def test_plots_of_tiny_models(model_of, y, rank):
    figure = plot.overview(model_of(y, delays=8 + rank, rank=rank), y)
    figure.canvas.draw()
    assert sum(ax.has_data() for ax in figure.axes) >= 6
    plt.close(figure)


def test_a_hankel_matrix_of_79_gigabytes_is_never_formed(model_of):
    k = np.arange(1_000_000)
    model = model_of(np.sin(0.01 * k) + np.sin(0.023 * k), delays=10_000, rank=4)
    assert miss(model.eigenvalues, paired([0.01j, 0.023j])) < 1e-11


def test_a_sweep_warns_only_if_no_cell_has_its_rank():
    y = np.sin(0.1 * np.arange(300))
    with pytest.warns(jkoop.JkoopWarning, match="every cell's rank was cut to 2"):
        jkoop.sweep(y, delays=[50], ranks=[40])
    with pytest.warns(jkoop.JkoopWarning, match="Every cell is NaN"):
        jkoop.sweep(0 * y, delays=[50], ranks=[40])
    assert jkoop.sweep(y, delays=[50], ranks=[2, 40]).table().status.tolist() == ["OK", "RANK_REDUCED"]


def test_the_default_rank_is_that_of_the_signal():
    close(
        jkoop.fit(np.outer(np.cos(0.1 * np.arange(300)), [1, 2]), 0.1, delays=2).eigenvalues, [1j, -1j], 1e-9
    )
    y = np.where(np.arange(365) % 30 == 29, np.nan, np.sin(0.3 * np.arange(365)))
    close(jkoop.fit(y, delays=20).eigenvalues, [0.3j, -0.3j], 1e-10)
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        close(jkoop.fit(y, delays=183).eigenvalues, [0.3j, -0.3j], 1e-9)
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        grid = jkoop.sweep(y, delays=[20, 183], ranks=[2])
    assert max(miss(cell[0], [0.3j, -0.3j]) for cell in grid.eigenvalues) < 1e-9
