"""Forecasts by `horizon` on records that mislead: faults, persistence, a wandering level, a missing end."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jkoop
from experiments._common import expecting_trouble
from experiments._series import noisy_trend, random_walk, tones_on_a_wandering_level
from jkoop._estimate.modes.line_forecast import WithLines
from jkoop._forecast.smoothing import Smoothing

from ..support import close, noise, rms

CLEAN = np.cos(2 * np.pi * np.arange(700) / 24)
NOISY = CLEAN + 0.1 * noise(700)


def spoilt(where, value, length=500):
    y = NOISY[:length].copy()
    y[where] = value
    return y


@pytest.mark.parametrize("where, value", [(498, 30), (499, 30), (250, 1000), (np.s_[470:482], 3)])
def test_faults_are_screened_as_with_no_horizon(where, value, tmp_path):
    y = spoilt(where, value)
    with pytest.warns(jkoop.JkoopWarning) as plain:
        jkoop.fit(y)
    with pytest.warns(jkoop.JkoopWarning) as given:
        model = jkoop.fit(y, horizon=24)
    assert [str(one.message) for one in given] == [str(one.message) for one in plain]
    jkoop.save(tmp_path / "model", model)
    for one in (model, model.refit(y), jkoop.load(tmp_path / "model")):
        assert rms(one.forecast(y, 24) - CLEAN[500:524]) < 0.05
    assert np.ptp(model.intervals.forecast, axis=1).max() < 0.6


@pytest.mark.parametrize("missing", [1, 30, 200])
def test_a_missing_end_is_forecast_through(missing):
    y = spoilt(np.s_[-missing:], np.nan, 600)
    model = jkoop.fit(y, horizon=24)
    forecast = model.forecast(y, 24)
    assert rms(forecast - CLEAN[600:624]) < 0.1
    close(forecast, model.forecast(y[:-missing], missing + 24)[missing:], 1e-12)
    close(model.intervals.forecast.mean(1), forecast, 1e-12)


def test_long_gaps_leave_enough_to_choose_on():
    y = spoilt(np.arange(676) % 190 >= 130, np.nan, 676)
    assert rms(jkoop.fit(y, horizon=24).forecast(y, 24) - CLEAN[676:]) < 0.1


@pytest.mark.parametrize("series, horizon", [(random_walk, 120), (noisy_trend, 12)])
def test_intervals_cover_persistent_series(series, horizon):
    """`experiments.intervals` has more seeds and sizes."""
    covered = []
    for seed in range(24 if series is random_walk else 8):
        y = series(np.random.default_rng(seed), 120 + horizon)
        with expecting_trouble():
            low, high = np.asarray(jkoop.fit(y[:120], horizon=horizon).intervals.forecast).T
        covered.append((low <= y[120:]) & (y[120:] <= high))
        assert horizon == 12 or (np.diff(high - low)[30:] > 0).all()
    assert 0.8 <= np.mean(covered) <= 0.97


def test_tones_on_a_wandering_level():
    errors = []
    for seed in range(3):
        y = tones_on_a_wandering_level(np.random.default_rng(seed), 3300)
        errors.append(rms(jkoop.fit(y[:3000], horizon=300).forecast(y[:3000], 300) - y[3000:]))
    assert np.mean(errors) < 0.165


@pytest.mark.parametrize("file, column, steps", [("el_nino.txt", 3, 24), ("co2_monthly.txt", 4, 60)])
def test_short_seasonal_records_are_no_worse_than_by_their_modes(data, file, column, steps):
    y, errors = jkoop.read(data / file, column).to_numpy(), []
    for cut in len(y) - steps * np.arange(1, 5):
        with expecting_trouble():
            models = jkoop.fit(y[:cut], horizon=steps), jkoop.fit(y[:cut])
        errors.append([rms(model.forecast(y[:cut], steps) - y[cut : cut + steps]) for model in models])
    with_horizon, plain = np.mean(errors, 0)
    assert with_horizon < 1.15 * plain


def test_resampling_warns_when_it_loses_amplitude():
    times = np.sort(np.random.default_rng(0).uniform(0, 200, 1000))
    with pytest.warns(jkoop.JkoopWarning, match="amplitudes of fast modes will be too low"):
        jkoop.resample(pd.Series(np.cos(5 * times), times))
    slow = jkoop.resample(pd.Series(np.cos(0.5 * times) + 0.5 * noise(1000), times))
    assert np.nanmean(2 * slow * np.cos(0.5 * slow.index)) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("real", [True, False])
def test_lines_with_a_smoothed_level_against_the_closed_form(real):
    rates = np.array([0, 0.002 + 0.4j, 0.002 - 0.4j, -0.004 + 1j, -0.004 - 1j])
    y = np.exp(np.outer(np.arange(330), rates)) @ noise((5, 2), complex_=True)
    y = jax.numpy.asarray(y.real if real else y)

    @jax.jit
    def ahead(past):
        lines = WithLines.of(past, rates, 300)
        inner = Smoothing(0.3).fitted(None, lines.separated(past)[1], 300)
        closure = dataclasses.replace(lines, inner=inner)
        return closure.forecast(past[None, -80:], 30)[0], closure.advance(closure.start(past[None]), None)[1]

    forecast, sample = ahead(y[:300])
    close(forecast, y[300:], 1e-8)
    close(sample, y[300:301], 1e-8)


def test_a_forecast_by_lines_composes():
    y = NOISY[:160] + 0.02 * np.cumsum(noise(160, 1))
    model, change = jkoop.fit(y, horizon=12), noise(160, 2)
    assert "lines with" in model.notes[1]

    def forecast(size):
        return model.refit(y + size * change).forecast(y + size * change, 12)

    value, slope = jax.jit(lambda: jax.jvp(forecast, (0.0,), (1.0,)))()
    close(value, model.forecast(y, 12), 1e-7)
    close(slope, (forecast(1e-5) - forecast(-1e-5)) / 2e-5, 1e-4)
    close(model.advance(model.state(y))[1], value[0], 1e-7)
    assert abs(jkoop.lyapunov_exponents(model, y, steps=500)[0]) < 0.02
    assert rms(model.forecast(y[-model.delays :], 12) - value) < 0.2


@pytest.mark.parametrize("seed", [4, 10])
def test_linear_forecasts_that_only_lead_at_first_do_not_dilute_one_of_chaos(seed):
    """Linz and Sprott's jerk equation, sampled so finely that an autoregression is best one step ahead."""
    rng = np.random.default_rng(seed)
    period, start, damping = rng.integers(35, 70), 0.1 * rng.normal(size=3), rng.uniform(0.58, 0.62)

    def field(t, x):
        return x[1], x[2], -damping * x[2] - x[1] + abs(x[0]) - 1

    times = 6.3 * (20 + np.arange(12 * period) / period)
    y = solve_ivp(field, (0, 33 * 6.3), start, t_eval=times, rtol=1e-8, atol=1e-9).y[rng.integers(2)]
    past, future = np.split(y + 0.003 * y.std() * rng.normal(size=len(y)), [10 * period])
    model = jkoop.fit(past, horizon=len(future))
    assert rms(model.forecast(past, len(future)) - future) < 0.04 * y.std()
