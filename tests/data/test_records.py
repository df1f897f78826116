"""Time axes, units, preprocessing and gaps."""

import numpy as np
import pandas as pd
import pytest

import jkoop

from ..support import close, miss, noise, paired, tones

RATES = np.array([0.3j, 0.9j])
Y = tones(RATES, 210)


def fit(y, dt=None, **settings):
    return jkoop.fit(y, dt, delays=20, rank=4, **settings)


@pytest.mark.parametrize(
    "index, dt, unit",
    [
        (pd.date_range("2020-01-01", periods=210, freq="6min"), 6, "minute"),
        (pd.date_range("2020-03-25", periods=210, freq="h", tz="Europe/Paris"), 1, "hour"),
        (pd.date_range("2020-01-01", periods=210, freq="D", tz="Europe/Paris"), 1, "day"),
        (pd.date_range("2020-01-01", periods=210, freq="W"), 7, "day"),
        (pd.date_range("2000-01-01", periods=210, freq="MS"), 1 / 12, "year"),
        (pd.date_range("2000-01-31", periods=210, freq="ME"), 1 / 12, "year"),
        (pd.date_range("1800-01-01", periods=210, freq="YS"), 1, "year"),
        (pd.period_range("1950Q1", periods=210, freq="Q"), 0.25, "year"),
        (pd.to_timedelta(4 * np.arange(210), "ms"), 0.004, "second"),
        (pd.Index(5 + 2 * np.arange(210)), 2, None),
    ],
)
def test_an_index_gives_the_step_and_forecasts_carry_it_on(index, dt, unit):
    y = pd.Series(Y, index, name="level")
    model = fit(y.iloc[:200])
    assert (float(model.dt), model.time_unit) == (pytest.approx(dt, 1e-12), unit)
    pd.testing.assert_series_equal(
        model.forecast(y.iloc[:200], 10), y.iloc[200:], check_freq=False, atol=1e-8
    )


@pytest.mark.parametrize(
    "times", [np.round(1958 + np.arange(200) / 12, 2), (np.arange(200) + 0.03 * noise(200)) / 12]
)
def test_rounded_and_jittered_times_count_as_regular(times):
    assert fit(pd.Series(Y[:200], times)).dt == pytest.approx(1 / 12, 1e-4)


def test_unsorted_rows_are_sorted_and_skipped_rows_are_gaps():
    y = pd.Series(Y[:200], 0.5 * np.arange(200)).drop([30.0, 30.5, 70.0]).sample(frac=1, random_state=0)
    model = fit(y)
    assert miss(model.eigenvalues, 2 * RATES) < 1e-10
    pd.testing.assert_series_equal(model.reconstruct(y), y, atol=1e-9)


def test_repeated_and_irregular_times_name_the_row_and_can_be_resampled():
    times = np.arange(200.0)
    with pytest.raises(ValueError, match="Row 8 repeats.*resample"):
        fit(pd.Series(Y[:200], np.where(times == 7, 6, times)))
    with pytest.raises(ValueError, match="irregular: row 51,.*resample"):
        fit(pd.Series(Y[:200], np.where(times == 50, 50.4, times)))
    times = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 500))
    regular = jkoop.resample(pd.Series(np.sin(times), times), 0.1)
    close(regular, np.sin(times[0] + 0.1 * np.arange(len(regular))), 1e-4)


def test_a_table_keeps_its_columns():
    y = pd.DataFrame(tones(RATES, 210, 2), columns=["a", "b"])
    model = fit(y[:200])
    pd.testing.assert_frame_equal(model.forecast(y[:200], 10), y[200:], atol=1e-8)
    with pytest.raises(ValueError, match="fitted to columns"):
        model.forecast(y[["b", "a"]], 1)


@pytest.mark.parametrize("unit", [1e-300, 1e-30, 1e30, 1e300])
def test_results_do_not_depend_on_the_units(unit):
    y = Y[:200] + 0.1 * noise(200)
    model, scaled = fit(y), fit(y * unit)
    close(scaled.eigenvalues, model.eigenvalues, 1e-11)
    close(scaled.amplitudes / unit, model.amplitudes, 1e-11)
    close(scaled.forecast(y * unit, 10) / unit, model.forecast(y, 10), 1e-10)


def test_preprocessing_is_remembered_and_undone():
    k = np.arange(420)[:, None]
    # Even about the centre and over whole periods, so that the fitted line is the planted one.
    waves = np.cos(2 * np.pi * (k - 199.5) / np.array([20, 8]))
    y = (waves + 5 + 0.1 * k) * [1e-9, 1e9]
    model = fit(y[:400], preprocess=jkoop.Preprocess(detrend=True, scale=True))
    assert miss(model.eigenvalues, 2j * np.pi / np.array([20, 8])) < 1e-9
    np.testing.assert_allclose(model.forecast(y[:400], 20), y[400:], 1e-9)
    np.testing.assert_allclose(model.forecast(y[100:150], 20, start=100), y[150:170], 1e-9)
    np.testing.assert_allclose(model.reconstruct(y), y, 1e-9)
    with pytest.raises(ValueError, match="start="):
        model.forecast(y[100:150], 20)


def test_centring_removes_the_mean_mode():
    y = 7 + np.sin(2 * np.pi * np.arange(210) / 20) + np.cos(2 * np.pi * np.arange(210) / 8)
    close(fit(y[:200], preprocess=jkoop.Preprocess(center=True)).forecast(y[:200], 10), y[200:], 1e-10)


def test_filling_leaves_measured_samples_and_long_gaps_alone():
    y = Y[:200].copy()
    y[[30, 31, 77]], y[120:150] = np.nan, np.nan
    with pytest.warns(jkoop.JkoopWarning, match="30 values stay missing"):
        filled = np.asarray(jkoop.fill_gaps(y, delays=20))
    assert (filled[~np.isnan(y)] == y[~np.isnan(y)]).all()
    close(filled[:120], Y[:120], 1e-9)
    assert np.isnan(filled[120:150]).all()


@pytest.mark.parametrize("seed", range(12))
def test_planted_spectra_are_recovered_and_symmetries_respected(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rates = 1j * (np.array([0.2, 1.6]) + rng.random(2)) - 0.02 * rng.random(2)
    whole = tones(rates, 170, 3, seed)
    trials = [3 * whole[90:], whole[:80]]
    dt, gain, order = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-9, 9), rng.permutation(3)
    assert miss(fit(trials, dt).eigenvalues * dt, paired(rates)) < 1e-9

    noisy = [trial + 0.05 * noise(trial.shape, seed + i) for i, trial in enumerate(trials)]
    model, other = fit(noisy), fit([gain * trial[:, order] for trial in noisy[::-1]], dt)
    close(other.eigenvalues * dt, model.eigenvalues, 1e-9)
    close(np.abs(other.modes) / gain, np.abs(model.modes[:, order]), 1e-8)

    jkoop.save(tmp_path / "model", model)
    assert (jkoop.load(tmp_path / "model").forecast(noisy[0], 9) == model.forecast(noisy[0], 9)).all()
