"""Closures, `fit` with a horizon, and `backtest`."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg

import jkoop
from jkoop._forecast.kalman import causally_filled

from ..support import close, miss, noise, rms, tones, worst_period

CLOSURES = {
    "linear": jkoop.LinearClosure(),
    "kernel": jkoop.KernelClosure(),
    "neural": jkoop.NeuralClosure(width=16, steps=600, horizon=2),
}
EVERY = ["linear", "kernel", "neural"]


def henon(length, start=0.1):
    x = [start, 0.1]
    for _ in range(length + 98):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    return np.array(x[100:])


def test_the_linear_closure_is_burgs_autoregression():
    y = 5 + lfilter([1], [1, -1.2, 0.5], noise(500))
    model = jkoop.fit(y, delays=10, rank=2, closure=jkoop.LinearClosure((3, 6)), estimator=jkoop.Regression())
    forecasts = []
    for order in (3, 6):
        values, taps = list(y - y.mean()), burg(y, order)[0]
        for _ in range(8):
            values.append(taps @ values[: -order - 1 : -1])
        forecasts.append(values[-8:])
    close(model.forecast(y, 8), np.mean(forecasts, 0) + y.mean(), 1e-10)


def test_a_closure_changes_forecasts_and_not_the_spectrum():
    y = henon(1000)
    plain = jkoop.fit(y[:900], delays=3, rank=2)
    model = jkoop.fit(y[:900], delays=3, rank=2, closure=jkoop.KernelClosure())
    close(model.eigenvalues, plain.eigenvalues, 0)
    errors = [jkoop.backtest(one, y, horizon=1, first=900).errors for one in (model, plain)]
    assert plain.closure is None and rms(errors[0]) < 0.3 * rms(errors[1]) and "KernelClosure" in repr(model)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("kind", ["channels", "complex", "trajectories", "gaps", "float32"])
def test_closures_continue_tones_in_any_layout(name, kind):
    channels = 3 if kind == "channels" else None
    y = tones([0.37j], 640, channels, real=kind != "complex") + 0.002 * noise((640, 3) if channels else 640)
    y = y.astype(np.float32) if kind == "float32" else y
    past = y[:600].copy()
    if kind == "gaps":
        past[[200, 201, 597]] = np.nan
    record = [past[:250], past[300:]] if kind == "trajectories" else past
    model = jkoop.fit(record, delays=12, rank=1 if kind == "complex" else 2, closure=CLOSURES[name])
    forecast = model.forecast(past, 40)
    assert forecast.dtype == y.dtype
    close(forecast, y[600:], 0.03)


@pytest.mark.parametrize("name", EVERY)
def test_a_closed_model_is_saved_and_stays_bounded(name, tmp_path):
    y = henon(800)
    model = jkoop.fit(y, delays=3, rank=2, closure=CLOSURES[name])
    jkoop.save(tmp_path / "model", model)
    close(jkoop.load(tmp_path / "model").forecast(y, 10), model.forecast(y, 10), 0)
    assert np.abs(model.forecast(y, 2000)).max() < 1.11 * np.abs(y).max()


@pytest.mark.parametrize("name", CLOSURES)
def test_a_closed_model_forecasts_under_jit_vmap_and_grad(name):
    y, other, direction = henon(600), henon(600, 0.2), noise(600)
    model = jkoop.fit(y, delays=3, rank=2, closure=CLOSURES[name])
    forecasts = jax.jit(jax.vmap(lambda m, y: m.forecast(y, 3), (None, 0)))(model, np.stack([y, other]))
    close(forecasts, [model.forecast(y, 3), model.forecast(other, 3)], 1e-6)
    slope = (model.forecast(y + 1e-4 * direction, 2) - model.forecast(y - 1e-4 * direction, 2))[1] / 2e-4
    close(jax.grad(lambda y: model.forecast(y, 2)[1])(y) @ direction, slope, 1e-3)


@pytest.mark.parametrize("closure", [jkoop.LinearClosure(5), jkoop.KernelClosure(1.0, 1e-4, 30)])
def test_closures_are_fitted_under_jit_and_grad(closure):
    y, direction = henon(300), noise(300)

    def ahead(y):
        return jkoop.fit(y, delays=3, rank=2, closure=closure).forecast(y, 2)[1]

    value, gradient = jax.jit(jax.value_and_grad(ahead))(y)
    close(value, ahead(y), 1e-8)
    close(gradient @ direction, (ahead(y + 1e-6 * direction) - ahead(y - 1e-6 * direction)) / 2e-6, 1e-5)


def test_your_own_network_closes_a_model():
    y, network = henon(1000), eqx.nn.MLP(2, 1, 32, 2, jax.nn.tanh, key=jax.random.key(0))
    model = jkoop.fit(y[:900], delays=3, rank=2, closure=jkoop.NeuralClosure(network, horizon=1, steps=800))
    assert rms(jkoop.backtest(model, y, horizon=1, first=900).errors) < 0.25 * y.std()
    close(jax.jit(lambda m: m.forecast(y, 2))(model), model.forecast(y, 2), 1e-10)
    with pytest.raises(ValueError, match=r"must take \(3,\) to \(1,\)"):
        jkoop.fit(y, delays=4, rank=3, closure=jkoop.NeuralClosure(network))


def test_a_horizon_forecasts_chaos_and_says_how():
    y = henon(1200)
    model = jkoop.fit(y[:1000], horizon=5)
    table = jkoop.backtest(model, y, horizon=5, first=1000).table()
    assert (table["model"] < 0.02 * table["mean"]).all() and "KernelClosure" in " ".join(model.notes)


def test_a_horizon_leaves_exact_records_unclosed():
    y = 3 + tones([0.3j, -0.002 + 0.8j], 500)
    model = jkoop.fit(y[:400], horizon=100)
    assert model.closure is None
    close(model.forecast(y[:400], 100), y[400:], 1e-8)


def test_a_horizon_follows_a_trend_keeps_labels_and_is_saved(tmp_path):
    k = np.arange(424)
    y = 0.05 * k + np.sin(np.pi * k / 6) + 0.02 * np.cumsum(noise(424)) + 0.05 * noise(424, 1)
    y = pd.Series(y, pd.date_range("1980", periods=424, freq="MS"))
    y.iloc[[100, 390]] = np.nan
    jkoop.save(tmp_path / "model", jkoop.fit(y[:400], horizon=24))
    model = jkoop.load(tmp_path / "model")
    assert rms((model.forecast(y[:400], 24) - y[400:]).to_numpy()) < 0.25  # the last season misses by 0.9
    assert model.intervals.forecast.shape == (24, 2)


def test_a_horizon_says_when_it_has_no_skill():
    with pytest.warns(jkoop.JkoopWarning, match="no better than the mean"):
        assert jkoop.fit(noise(3000), horizon=20).status == jkoop.Status.NO_SKILL


def test_backtest_matches_forecasts_one_by_one_and_intervals_match_the_closed_form():
    y = lfilter([1], [1, -0.8], noise(12_000))
    model = jkoop.fit(y[:2000], delays=4, rank=2, closure=jkoop.LinearClosure(1))
    result = jkoop.backtest(model, y, horizon=6, first=2000, season=3)
    assert result.origins.tolist() == list(range(2000, 11_995))
    close(result.forecasts[500], model.forecast(y[:2500], 6), 1e-12)
    close(result.errors[500], result.forecasts[500] - y[2500:2506], 1e-12)
    close(result.naive_errors["last season"][0], np.tile(y[1997:2000], 2) - y[2000:2006], 1e-12)
    close(result.naive_errors["mean"][9], y[:2000].mean() - y[2009:2015], 1e-12)
    widths = np.diff(result.interval(model.forecast(y, 6)))[:, 0]
    close(widths, 2 * 1.645 * np.sqrt(np.cumsum(0.64 ** np.arange(6))), 0.03)


def test_backtest_finds_the_season_and_knows_a_detrended_models_place():
    y = 0.1 * np.arange(300) + np.cos(np.pi * np.arange(300) / 6)
    model = jkoop.fit(y[:200], delays=24, rank=4, preprocess=jkoop.Preprocess(detrend=True))
    result = jkoop.backtest(model, y[100:], horizon=12, start=100)
    assert result.season == 12 and np.abs(result.errors).max() < 1e-4


def test_bad_uses_of_closures_name_the_remedy():
    y = henon(300)
    model = jkoop.fit(y, delays=3, rank=2, closure=jkoop.KernelClosure())
    for call, error, remedy in [
        (lambda: jkoop.fit(y, closure="kernel"), TypeError, "KernelClosure()"),
        (lambda: jkoop.fit(y[:10], horizon=2), ValueError, "at least 16"),
        (lambda: jkoop.fit(y, horizon=0), ValueError, "horizon"),
        (lambda: jkoop.fit(y, horizon=2, max_rank=3), ValueError, "leave horizon"),
        (lambda: model.forecast_at(y, 0.5), ValueError, r"forecast\(\)"),
        (lambda: jkoop.bootstrap(model, y, steps=3), ValueError, "backtest"),
        (lambda: jkoop.KernelClosure(ridge=-1.0), ValueError, "positive"),
    ]:
        with pytest.raises(error, match=remedy):
            call()


def test_a_sweep_scores_closures_over_a_batch_in_one_call():
    records, closures = (
        np.stack([henon(600), henon(600, 0.2)]),
        [jkoop.LinearClosure(4), jkoop.KernelClosure(centres=60)],
    )

    def swept(y):
        return jkoop.sweep(y, delays=[4, 2], ranks=[1, 2], horizon=2, closures=closures, progress=False)

    errors, grid = jax.jit(jax.vmap(lambda y: swept(y).closed_error))(records), swept(records[0])
    close(errors[0], grid.closed_error, 1e-3)
    assert errors.shape == (2, 2, 2, 2) and (errors[:, 1, 1, 1] < 0.05 * errors[:, 1, 1, 0]).all()
    with pytest.warns(jkoop.JkoopWarning, match="More delays"):
        assert isinstance(grid.best().closure, jkoop.KernelClosure)


def test_filters_and_a_network_are_trained_together_resumed_and_mapped(lorenz):
    x = np.asarray(lorenz[::20])
    settings = dict(delays=12, rank=4, horizon=8, closure=jkoop.NeuralClosure(width=24), progress=False)
    run = jkoop.learn(x[:4000], steps=400, **settings)
    models = {"learned": run.model, "SVD": run.svd_model, "linear": jkoop.fit(x[:4000], delays=12, rank=4)}
    errors = jkoop.compare(models, x[4000:], horizon=8).table()["forecast_error"]
    assert max(errors["learned"], errors["SVD"]) < 0.2 * errors["linear"]
    assert jkoop.principal_angles(run.model, run.svd_model)[0] > 1e-3
    resumed = jkoop.learn(
        x[:4000], steps=200, resume=jkoop.learn(x[:4000], steps=200, **settings), **settings
    )
    close(resumed.losses, run.losses, 1e-9)
    keys = jax.vmap(jax.random.key)(np.arange(2))
    losses = jax.vmap(lambda key: jkoop.learn(x[:4000], steps=5, key=key, **settings).losses)(keys)
    close(losses[0], run.losses[:5], 1e-6)
    assert abs(losses[1, 0] / losses[0, 0] - 1) > 1e-3


def test_second_derivatives_through_fit_match_differences():
    y, direction = tones([0.3j, 0.9j], 200) + 0.1 * noise(200), noise(200, 1)

    def frequency(size):
        model = jkoop.fit(y + size * direction, delays=16, rank=4, estimator=jkoop.Regression())
        return model.frequencies.max()

    second = (frequency(1e-3) - 2 * frequency(0.0) + frequency(-1e-3)) / 1e-6
    close(jax.jit(jax.jacfwd(jax.grad(frequency)))(0.0), second, 1e-4)


def slow_manifold(start):
    """x′ = −0.2x and y′ = x² − y, in closed form. With x², it is linear, with rates −0.2, −0.4 and −1."""
    t, curve = 0.1 * np.arange(40), start[0] ** 2 / 0.6
    fast = (start[1] - curve) * np.exp(-t) + curve * np.exp(-0.4 * t)
    return np.stack([start[0] * np.exp(-0.2 * t), fast], 1)


def test_a_learned_observable_finds_the_slow_manifold_and_is_saved(tmp_path):
    held_out, *trials = map(slow_manifold, np.random.default_rng(0).uniform(-1, 1, (61, 2)))
    run = jkoop.learn(trials, 0.1, delays=2, rank=3, horizon=10, observable=jkoop.Observable(1))
    assert miss(run.model.eigenvalues, [-0.2, -0.4, -1]) < 0.01
    jkoop.save(tmp_path / "observable", run.observable)
    lifted = jkoop.load(tmp_path / "observable")(held_out[:2])
    close(run.model.forecast(lifted, 38)[:, :2], held_out[2:], 0.01)
    with pytest.raises(ValueError, match="channels"):
        run.model.forecast(held_out, 5)


def test_a_loss_that_forecasts_the_tides_better_and_keeps_their_periods(data):
    past, future = (jkoop.read(data / f"tides_la_jolla_{n}.csv", "Verified (ft)") for n in (2018, 2019))
    run = jkoop.learn(past, delays=720, rank=24, loss=jkoop.losses.forecast_and_closure, steps=200)
    assert worst_period(np.abs(run.model.periods)) < 1e-3
    table = jkoop.compare({"learned": run.model, "SVD": run.svd_model}, future, horizon=144).table()
    assert table["forecast_error"].idxmin() == "learned"


@pytest.mark.parametrize("complex_", [False, True])
def test_a_gap_is_filled_with_its_mean_given_the_past(complex_):
    pole, y = 0.9 * np.exp(0.5j * complex_), noise((12, 1), complex_=complex_)
    pole, y[[0, 3, 4, 8]] = pole if complex_ else pole.real, np.nan
    reflections = np.array([[pole], [0], [0]])  # of a first-order process, whose last sample says all
    filled = causally_filled(y, np.isin(np.arange(12), [0, 8]), reflections)
    close(filled[np.array([0, 2, 3, 4, 8])], [[0], y[2], pole * y[2], pole**2 * y[2], [0]], 1e-12)
