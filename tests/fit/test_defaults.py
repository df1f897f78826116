"""Records and calls that need no setting, option or advice to come out right."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import jkoop

from ..records import oscillator
from ..support import close, miss, noise, rms

K = np.arange(520)
TONE = np.cos(0.3 * K)
quietly = pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")


def stepped(model, history, steps):
    state, samples = model.state(history), []
    for _ in range(steps):
        state, sample = model.advance(state)
        samples.append(sample)
    return np.array(samples)


@quietly
@pytest.mark.parametrize("settings", [{}, dict(horizon=20)], ids=str)
@pytest.mark.parametrize("fitted_with_it", [True, False])
def test_a_spike_in_the_history_is_left_out(settings, fitted_with_it):
    clean = TONE[:500] + 0.1 * noise(500)
    spoilt = [np.where(K[:500] == at, 40, clean) for at in (497, 499)]
    model = jkoop.fit(spoilt[0] if fitted_with_it else clean, **settings)
    for y in spoilt:
        forecast = model.forecast(y, 20)
        assert rms(forecast - TONE[500:]) < 0.05
        close(stepped(model, y, 20), forecast, 1e-9)
        if model.closure is None:
            close(model.forecast_at(y, np.arange(1, 21)), forecast, 1e-9)


def test_pulses_that_the_model_predicts_stay_in_a_short_history():
    y = (np.arange(1100) % 50 == 20) + 0.002 * noise(1100)
    model = jkoop.fit(y[:1000])
    assert rms(model.forecast(y[975 - model.delays - 20 : 975], 100) - y[975:1075]) < 0.01


@pytest.mark.parametrize("settings", [{}, dict(delays=60, rank=4)], ids=str)
@quietly
def test_a_few_gaps_leave_the_amplitudes_as_they_are(settings):
    t = 0.1 * np.arange(600)
    y = np.exp(-0.03 * t) * np.cos(3 * t) + 0.5 * np.exp(-0.05 * t) * np.cos(9 * t) + 0.02 * noise(600)
    y[[40, 80, 120]] = np.nan
    close(jkoop.fit(y, 0.1, **settings).amplitudes[:4:2] / np.array([0.260, 0.102]), 1, 0.03)


@pytest.mark.parametrize("count", [40, 100])
def test_a_list_and_trajectories_are_one_record(count):
    ys = oscillator(-0.02 + 0.6j, 40_000, np.random.default_rng(0)).reshape(count, -1)
    model, listed = jkoop.fit(jkoop.Trajectories(ys)), jkoop.fit(list(ys))
    close(model.eigenvalues, listed.eigenvalues, 1e-12)
    assert miss(model.select(trusted=True).eigenvalues, [-0.02 + 0.6j]) < 0.002


@quietly
@pytest.mark.parametrize("settings", [{}, dict(horizon=12)], ids=str)
@pytest.mark.parametrize("counts", [{20: 3, 50: 5, 90: 4}, {60: 1}, {3: 2, 4: 1, 117: 7}, {119: 2}], ids=str)
def test_sparse_counts_have_a_forecast_and_no_trusted_mode(counts, settings):
    y = np.zeros(120)
    y[list(counts)] = list(counts.values())
    model = jkoop.fit(y, **settings)
    assert np.abs(model.forecast(y, 12)).max() <= y.max() and not model.trusted.any()


@quietly
def test_intervals_widen_with_a_level_that_grows_by_a_factor():
    covered = []
    for seed in range(12):
        y = 100 * np.exp(0.03 * np.arange(132) + 0.02 * noise(132, seed))
        low, high = np.asarray(jkoop.fit(y[:120], horizon=12).intervals.forecast).T
        covered.append((low <= y[120:]) & (y[120:] <= high))
    assert np.mean(covered) >= 0.85


@quietly
def test_the_gradient_of_a_fit_with_a_horizon_is_that_of_the_call():
    from statsmodels.datasets import sunspots

    y = sunspots.load_pandas().data.SUNACTIVITY.to_numpy()

    def total(a):
        return jkoop.fit(y + a * noise(len(y)), horizon=12).forecast(y, 12).sum()

    close(jax.grad(total)(0.0), (total(1e-4) - total(-1e-4)) / 2e-4, 1e-4)


@quietly
@pytest.mark.parametrize("r", [3.7, 3.8, 3.91, 4])
def test_a_model_of_a_map_stays_on_it(r):
    y = [0.3]
    for _ in range(499):
        y.append(r * y[-1] * (1 - y[-1]))
    exponent = jkoop.lyapunov_exponents(jkoop.fit(y, horizon=5), y, steps=2000)[0]
    assert abs(exponent - np.log(np.abs(r * (1 - 2 * np.array(y)))).mean()) < 0.07


def test_fits_in_threads_change_nothing_of_the_process():
    before = list(warnings.filters), threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        models = list(pool.map(lambda n: jkoop.fit(TONE[:200] + 0.1 * noise(200, n), horizon=5), range(8)))
    assert (list(warnings.filters), threadpool_info()) == before
    assert all(miss(model.eigenvalues, [0.3j]) < 0.01 for model in models)


def test_a_call_warns_once_of_each_trouble_and_from_the_users_line():
    model = jkoop.fit(TONE[:300] + 0.1 * noise(300, 27), delays=130, rank=20, estimator=jkoop.Regression())
    with pytest.warns(jkoop.JkoopWarning) as caught:
        model.forecast([TONE, TONE], 200_000)
    assert len(caught) == len({str(one.message) for one in caught}) > 0
    assert {one.filename for one in caught} == {__file__}


def test_requests_that_are_too_large():
    model = jkoop.fit(TONE, delays=10, rank=2, closure=jkoop.LinearClosure(2))
    with pytest.raises(jkoop.TooLargeError, match="fewer steps"):
        jkoop.lyapunov_exponents(model, TONE, steps=10**11)


@quietly
def test_the_distance_between_large_spectra_is_that_of_their_shift():
    model = jkoop.fit(noise(3000), delays=300, rank=200, estimator=jkoop.Regression())
    close(
        jkoop.distance(
            model, jkoop.fit(noise(3000), 0.5, delays=300, rank=200, estimator=jkoop.Regression())
        ),
        (np.abs(model.eigenvalues) * model.amplitudes**2).sum() / (model.amplitudes**2).sum(),
        1e-6,
    )


def test_a_short_field_with_a_named_time_is_not_taken_for_transposed():
    field = np.outer(TONE[:54], noise(400)) + np.outer(TONE[5:59], noise(400, 1))
    for index in (pd.date_range("2006", periods=54, freq="MS"), pd.RangeIndex(54, name="time")):
        assert jkoop.fit(pd.DataFrame(field, index), delays=3, rank=2).trusted.all()
    with pytest.warns(jkoop.JkoopWarning, match="transposed"):
        jkoop.fit(pd.DataFrame(field), delays=3, rank=2)
