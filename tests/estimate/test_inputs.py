"""Linear models of records with known inputs, against the systems that made them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import dlsim, lfilter

import jkoop
from experiments._systems import is_near, planted_system

from ..support import close, miss, noise, rms

RATES = np.log(np.roots([1, -1.5, 0.7]))


def respond(u):
    return lfilter([0, 1], [1, -1.5, 0.7], u)


def shaken(length, seed=0):
    u, shake = noise((2, length), seed)
    return respond(u + 0.5 * shake), u


@pytest.mark.parametrize(("seed", "basis"), [(0, None), (1, jkoop.CanonicalVariates())])
def test_process_noise_biases_no_pole_and_spare_modes_are_not_trusted(seed, basis):
    y, u = shaken(20_000, seed)
    model = jkoop.fit(y, inputs=u, delays=10, rank=2, basis=basis)
    assert miss(model.eigenvalues, RATES) < 0.01 and model.trusted.all()
    spare = jkoop.fit(y, inputs=u, delays=10, rank=5, basis=basis)
    assert (spare.trusted == is_near(spare.eigenvalues, RATES).any(1)).all() and spare.trusted.sum() == 2


def test_a_rank_that_is_too_low_is_not_trusted():
    u = noise(5000)
    y = respond(u) + 2 * lfilter([0, 1], [1, -1.0, 0.7], u)
    assert not jkoop.fit(y, inputs=u, delays=6, rank=2).trusted.any()
    assert jkoop.fit(y + 0.01 * noise(5000, 1), inputs=u, delays=10, rank=4).trusted.all()


@pytest.mark.parametrize("sensor", [0, 0.5])
def test_feedback_biases_only_the_subspace_estimate_which_says_so(sensor):
    (u, shake, error), y = noise((3, 5000)), np.zeros(5000)
    for k in range(2, 5000):
        y[k] = 1.5 * y[k - 1] - 0.7 * y[k - 2] + u[k - 1] + 0.5 * shake[k - 1]
        u[k] -= 0.3 * (y[k] + sensor * error[k])
    y, settings = y + sensor * error, dict(inputs=u, delays=10, rank=2)
    model = jkoop.fit(y, **settings)
    assert miss(model.eigenvalues, RATES) < 0.02 and model.trusted.all()
    with pytest.warns(jkoop.JkoopWarning, match="feedback"):
        assert not jkoop.fit(y, **settings, estimator=jkoop.Instrumental()).trusted.any()


def test_an_operating_point_changes_nothing():
    u, new = noise(600), noise(80, 1)
    model = jkoop.fit(respond(u) + 20, inputs=u + 3, delays=5, rank=2)
    assert miss(model.eigenvalues, RATES) < 1e-9 and model.trusted.all()
    for known in (30, 2):  # as many samples as the order are enough
        close(
            model.forecast(respond(new)[:known] + 20, 80 - known, inputs=new + 3),
            respond(new)[known:] + 20,
            1e-9,
        )


def test_an_integrator_with_a_drift():
    u = noise(400)
    y = np.cumsum(respond(u) + 0.3)
    model = jkoop.fit(y[:300], inputs=u[:300], delays=6, rank=3)
    close(model.forecast(y[:300], 100, inputs=u), y[300:], 1e-8)


def test_reconstruction_and_eigenfunctions_take_the_inputs():
    u = noise(600)
    y = respond(u) + 5
    model = jkoop.fit(y, inputs=u, delays=10, rank=2)
    close(model.reconstruct(y, inputs=u), y, 1e-9)
    psi = np.asarray(model.eigenfunctions(y, inputs=u))
    causes = np.column_stack([u, np.ones(600)])[: len(psi) - 1]
    pushes = psi[1:] - psi[:-1] * np.asarray(model.discrete_eigenvalues)
    close(causes @ np.linalg.lstsq(causes, pushes)[0], pushes, 1e-9)
    close(psi.std(0), 1, 0.02)
    noisy = y + 0.3 * noise(600, 1)
    assert rms(model.reconstruct(noisy, inputs=u) - y) < 0.15
    for method in (model.reconstruct, model.eigenfunctions):
        with pytest.raises(ValueError, match="inputs="):
            method(y)


def test_the_long_state_is_the_coordinates_and_the_last_inputs():
    u = 7 * noise(300)
    y = respond(u) / 40  # the largest sample is then under two, so the coordinates have the data's units
    model = jkoop.fit(y, inputs=u, delays=4, rank=2)
    start = np.append(model.coordinates(y[:100])[-1] / float(model.scaling.unit), u[96:100])
    close(dlsim((*map(np.asarray, model.state_space()), 1), u[100:], x0=start)[1][:, 0], y[100:], 1e-9)


def test_short_forecasts_err_by_the_process_noise_alone():
    y, u = shaken(8000)
    result = jkoop.backtest(
        jkoop.fit(y[:4000], inputs=u[:4000]), y, inputs=u, horizon=3, first=4000, refit=True
    )
    impulse = respond(np.eye(4)[0])[1:]
    close(np.std(result.errors, 0), 0.5 * np.sqrt(np.cumsum(impulse**2)), 0.04)


def test_no_settings_on_trajectories_with_gaps_and_unlike_units():
    y, u, rates, _ = planted_system(500)
    y = y * 1e3 ** np.arange(y.shape[1])
    y[np.random.default_rng(500).random(len(y)) < 0.005] = np.nan
    u[len(u) // 3] = np.nan
    ys, us = np.array_split(y, 2), np.array_split(u * 1e-4, 2)
    model = jkoop.fit(ys, inputs=us)
    near = is_near(model.eigenvalues, rates)
    assert near.any(0).all() and near[np.asarray(model.trusted)].any(1).all() and model.trusted.any()
    close(model.refit(ys, inputs=us).eigenvalues, model.eigenvalues, 1e-12)


def test_a_gap_in_the_history_is_bridged_under_the_inputs():
    u = noise(300)
    y = respond(u)
    history = np.where(np.isin(np.arange(200), [193, 199]), np.nan, y[:200])
    model = jkoop.fit(y, inputs=u, delays=10, rank=2)
    close(model.forecast(history, 100, inputs=u), y[200:], 1e-9)
    with pytest.raises(ValueError, match="inputs are missing"):
        model.forecast(y[:200], 100, inputs=np.where(np.arange(300) == 250, np.nan, u))


def test_a_history_that_barely_fixes_the_state_is_reported():
    u = noise(4000)
    y = lfilter([0, 1e-2], np.poly(np.exp([-0.01 + 0.03j, -0.01 - 0.03j])).real, u) + 0.1 * noise(4000, 1)
    with pytest.warns(jkoop.JkoopWarning, match="Pass 60 or more"):
        jkoop.fit(y, inputs=u, delays=60, rank=2).forecast(y[:2], 5, inputs=u[:7])


def test_a_record_too_short_for_instruments_still_fits():
    u = noise(40)
    model = jkoop.fit(respond(u), inputs=u, delays=10, rank=2)
    assert miss(model.eigenvalues, RATES) < 1e-9 and "too few windows" in model.notes[0]
    assert miss(jkoop.fit(respond(u), inputs=u).eigenvalues, RATES) < 1e-9


K = np.arange(2000)
POOR = {
    "a constant": np.ones(2000),
    "a tone, measured with noise": np.sin(0.3 * K) + 1e-4 * noise(2000, 2),
    "two inputs that are nearly one": noise(2000, 3)[:, None] + 1e-4 * noise((2000, 2), 4),
    "under the noise": 1e-3 * noise(2000, 5),
}


@pytest.mark.parametrize("settings", [{}, {"delays": 10, "rank": 2}], ids=["chosen", "given"])
@pytest.mark.parametrize("kind", POOR)
def test_inputs_too_poor_to_fix_the_response_are_reported(kind, settings):
    u = POOR[kind]
    y = respond(u.reshape(2000, -1).sum(1) + 0.1 * noise(2000, 6))
    with pytest.warns(jkoop.JkoopWarning, match="richer input"):
        assert jkoop.fit(y, inputs=u, **settings).status & jkoop.Status.WEAK_INPUT


def test_bootstrap_intervals_have_the_spread_of_repeated_experiments():
    estimates = [
        jkoop.fit(y, inputs=u, delays=5, rank=2).eigenvalues[0]
        for y, u in (shaken(1500, n) for n in range(40))
    ]
    y, u = shaken(1503, 99)
    model = jkoop.fit(y[:1500], inputs=u[:1500], delays=5, rank=2)
    intervals = jkoop.bootstrap(model, y[:1500], inputs=u, steps=3, draws=100).intervals
    widths = [
        np.ptp(intervals.growth_rates[0]),
        2 * np.pi * np.ptp(intervals.frequencies[0]),
        np.ptp(intervals.forecast[0]),
    ]
    close(
        np.array(widths) / (3.29 * np.array([np.std(np.real(estimates)), np.std(np.imag(estimates)), 0.5])),
        1,
        0.35,
    )


def test_compare_takes_models_with_and_without_inputs():
    u = noise(900)
    y = respond(u)
    models = {
        "with": jkoop.fit(y[:600], inputs=u[:600], delays=6, rank=2),
        "without": jkoop.fit(y[:600], delays=6, rank=2),
    }
    table = jkoop.compare(models, y[600:], inputs=u[600:], horizon=5).table()
    assert (table.loc["with", ["forecast_error", "closure_error", "reconstruction_error"]] < 1e-9).all()
    assert table.loc["without", "forecast_error"] > 1


def test_labels_are_kept_and_samples_are_paired_by_date():
    u = pd.Series(noise(220), pd.date_range("2020", periods=220, freq="h"))
    y = pd.Series(respond(u), u.index)
    model = jkoop.fit(y[:200], inputs=u[:200], delays=4, rank=2)
    pd.testing.assert_series_equal(model.forecast(y[:200], 20, inputs=u), y[200:], check_freq=False)
    assert jkoop.plot.forecast(model, y[:200], 20, inputs=u).lines and jkoop.plot.overview(model, y).axes
    later = jkoop.fit(y[:200], inputs=u[3:203])
    assert later.rank == 2 and miss(later.discrete_eigenvalues, np.exp(RATES)) < 1e-8 and later.trusted.all()


def test_complex_records_and_single_precision():
    u, pole = noise(300, complex_=True), 0.9 * np.exp(0.4j)
    y = lfilter([0.5, 1j], [1, -pole], u) + 2j
    model = jkoop.fit(y[:250], inputs=u[:250])
    close(model.discrete_eigenvalues, [pole], 1e-9)
    close(model.forecast(y[:250], 50, inputs=u), y[250:], 1e-9)
    close(model.reconstruct(y, inputs=u), y, 1e-9)
    y, u = (part.astype(np.float32) for part in shaken(5000))
    model = jkoop.fit(y, inputs=u)
    assert (
        miss(model.eigenvalues, RATES) < 0.02
        and model.forecast(y[:200], 5, inputs=u[:205]).dtype == np.float32
    )


@pytest.mark.parametrize(("estimator", "tolerance"), [(jkoop.Instrumental(), 1e-8), (None, 1e-6)])
def test_refits_and_bootstraps_in_a_batch(estimator, tolerance):
    """A draw of the prediction error is one step, in coordinates that round-off steers a little."""
    ys, us = np.moveaxis([shaken(600, seed) for seed in range(2)], 1, 0)
    model = jkoop.fit(ys[0], inputs=us[0], delays=4, rank=2, estimator=estimator)

    def rates(y, u):
        return jkoop.bootstrap(model.refit(y, inputs=u), y, inputs=u, draws=5).intervals.growth_rates

    close(jax.jit(jax.vmap(rates))(ys, us), [rates(*pair) for pair in zip(ys, us, strict=True)], tolerance)


@pytest.mark.parametrize("gain", [0, 2])
def test_a_record_with_no_dynamics_is_refused_by_that_name(gain):
    u = noise(300)
    with pytest.raises(ValueError, match="no dynamics"):
        jkoop.fit(3 + gain * u, inputs=u, delays=5, rank=2)
