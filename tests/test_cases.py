"""Kinds of fault that users of other delay-DMD libraries have reported."""

import jax.numpy as jnp
import numpy as np
import pytest

import jkoop

from .support import close, miss, noise


@pytest.mark.parametrize("samples, dt", [(1003, 0.1), (995, 0.01)])
def test_time_grids_have_exactly_the_samples_asked_for(samples, dt):
    y = jkoop.simulate(lambda t, x: jnp.array([x[1], -x[0]]), [0, 1], dt, samples)[:, 0]
    close(y, np.sin(dt * np.arange(samples)), 1e-9)
    close(jkoop.fit(y, dt, delays=50, rank=2).reconstruct(y), y, 1e-9)


def test_forecast_between_samples():
    y = np.cos(0.3 * np.arange(100))
    times = np.array([0.5, 1, 7.25])
    close(jkoop.fit(y, delays=10, rank=2).forecast_at(y, times), np.cos(0.3 * (99 + times)), 1e-10)


def test_frequencies_are_in_the_units_of_dt():
    model = jkoop.fit(np.sin(2 * np.pi * 50_000 * 1e-6 * np.arange(400)), 1e-6, delays=20)
    close(model.frequencies, [50_000, -50_000], 1e-10)


def test_eigenvalues_are_continuous_time():
    t = 0.05 * np.arange(400)
    close(
        jkoop.fit(np.exp(-0.2 * t) * np.cos(3 * t), 0.05, delays=20).eigenvalues,
        [-0.2 + 3j, -0.2 - 3j],
        1e-10,
    )


def test_too_few_delays():
    y = np.outer(np.cos(0.1 * np.arange(300)), [1, 2])
    close(jkoop.fit(y, 0.1, delays=2).eigenvalues, [1j, -1j], 1e-9)
    with pytest.raises(ValueError, match="more delays are needed"):
        jkoop.fit(y, 0.1, delays=1)
    with pytest.warns(jkoop.JkoopWarning, match="More delays are needed"):
        jkoop.fit(y + np.outer(np.cos(0.7 * np.arange(300)), [1, 2]), 0.1, delays=2)


def test_rank_above_what_the_data_holds():
    with pytest.warns(jkoop.JkoopWarning, match="cut from 40 to 2"):
        model = jkoop.fit(np.sin(0.1 * np.arange(300)), 0.1, delays=50, rank=40)
    close(model.eigenvalues, [1j, -1j], 1e-10)


@pytest.mark.parametrize("delays", [10, 11])
@pytest.mark.parametrize("verb", ["fit", "sweep", "learn"])
def test_window_longer_than_the_record(verb, delays):
    settings = {"delays": [delays], "ranks": [2]} if verb == "sweep" else {"delays": delays, "rank": 2}
    with pytest.raises(ValueError, match=f"{delays} delays.*10 samples.*largest that fits is 9"):
        getattr(jkoop, verb)(noise(10), **settings)


def test_modes_are_in_sensor_space():
    modes = jkoop.fit(np.outer(np.cos(0.2 * np.arange(300)), [1, 2, 3]), 0.1, delays=8).modes
    close(modes / modes[:, :1], [[1, 2, 3]] * 2, 1e-10)


def test_no_window_crosses_trajectories():
    k = np.arange(55)
    trials = [(0.95**k * np.cos(0.4 * k))[:40], 3 * 0.95**k * np.sin(0.4 * k)]
    wanted = np.log(0.95) + np.array([0.4j, -0.4j])
    model = jkoop.fit(trials, delays=10)
    close(model.eigenvalues, wanted, 1e-12)
    assert [len(part) for part in model.reconstruct(trials)] == [40, 55]
    close(jkoop.sweep(trials, delays=[6, 10], ranks=[2]).eigenvalues[:, 0], [wanted] * 2, 1e-10)


def test_gaps():
    whole = np.sin(0.3 * np.arange(365))
    y = np.where(np.arange(365) % 30 == 29, np.nan, whole)
    close(jkoop.fit(y, delays=20).eigenvalues, [0.3j, -0.3j], 1e-10)
    with pytest.warns(jkoop.JkoopWarning, match="12 missing values were filled"):
        model = jkoop.fit(y, delays=183)
    close(model.eigenvalues, [0.3j, -0.3j], 1e-9)
    assert jkoop.Status.GAPS_FILLED in jkoop.Status(int(model.status))
    close(model.forecast(y, 3), np.sin(0.3 * np.arange(365, 368)), 1e-8)
    close(jkoop.fill_gaps(y, delays=183), whole, 1e-9)
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        grid = jkoop.sweep(y, delays=[20, 183], ranks=[2])
    assert max(miss(cell[0], [0.3j, -0.3j]) for cell in grid.eigenvalues) < 1e-9


def test_complex_data():
    y = np.exp((-0.1 + 2j) * 0.05 * np.arange(200))
    close(jkoop.fit(y, 0.05, delays=20, rank=1).eigenvalues, [-0.1 + 2j], 1e-10)


def test_integer_types():
    y = np.round(100 * np.cos(0.3 * np.arange(100)))
    wanted = jkoop.fit(y, delays=10, rank=2).eigenvalues
    for values in (y.astype(np.int8), y.astype(int).tolist()):
        close(
            jkoop.fit(values, np.int64(1), delays=np.int32(10), rank=np.int64(2)).eigenvalues, wanted, 1e-14
        )


def test_a_hankel_matrix_of_79_gigabytes_is_never_formed():
    k = np.arange(1_000_000)
    model = jkoop.fit(np.sin(0.01 * k) + np.sin(0.023 * k), delays=10_000, rank=4)
    assert miss(model.eigenvalues, [0.01j, -0.01j, 0.023j, -0.023j]) < 1e-11
