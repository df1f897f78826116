"""Inputs, stability, choosing modes, refinement and intervals."""

import jax
import numpy as np
import pytest
from scipy import signal

import jkoop

from ..support import close, miss, noise, rms, tones


def respond(u):
    return signal.lfilter([0, 0.5], [1, -1.5, 0.7], u)


@pytest.mark.parametrize("delays", [2, 12])
def test_a_driven_system_is_recovered_from_one_output(delays, tmp_path):
    u, new = np.sin(np.arange(300.0) ** 2), noise(80)
    model = jkoop.fit(respond(u), delays=delays, inputs=u)
    assert model.rank == 2 and miss(model.discrete_eigenvalues, np.roots([1, -1.5, 0.7])) < 1e-9
    jkoop.save(tmp_path / "model", model)
    close(jkoop.load(tmp_path / "model").forecast(respond(new)[:30], 50, inputs=new), respond(new)[30:], 1e-9)
    for minimal in (False, True):
        system = map(np.asarray, model.state_space(minimal=minimal))
        close(signal.dlsim((*system, 1), new)[1][:, 0], respond(new), 1e-9)
    with pytest.raises(ValueError, match="cover the history"):
        model.forecast(respond(new)[:30], 50, inputs=new[:50])


def test_several_inputs_and_channels_under_jit_and_vmap():
    rotation = 0.95 * np.array([[np.cos(0.4), np.sin(0.4), 0], [-np.sin(0.4), np.cos(0.4), 0], [0, 0, 0.5]])
    system = (rotation, noise((3, 2), 1), noise((2, 3), 2), noise((2, 2), 3), 1)
    inputs = noise((2, 330, 2))
    outputs = np.stack([signal.dlsim(system, u, x0=[1, 2, 3])[1] for u in inputs])

    def forecast(y, u):
        return jkoop.fit(y[:300], delays=6, rank=3, inputs=u[:300]).forecast(y[:300], 30, inputs=u)

    close(jax.jit(jax.vmap(forecast))(outputs, inputs), outputs[:, 300:], 1e-9)


def test_a_poor_input_is_reported():
    u = np.sin(0.3 * np.arange(300))
    with pytest.warns(jkoop.JkoopWarning, match="richer input"):
        jkoop.fit(respond(u), delays=12, rank=2, inputs=u)


def fit(y, **settings):
    return jkoop.fit(y, delays=40, rank=4, **settings)


def test_constrained_estimators():
    rates = np.array([0.002 + 0.3j, -0.004 + 0.8j])
    y = tones(rates, 300)
    assert miss(fit(y).eigenvalues, rates) < 1e-9
    assert np.abs(fit(y).forecast(y, 2000)).max() > 20  # true growth is kept, with no warning
    assert miss(fit(y, estimator=jkoop.NonGrowing()).eigenvalues, [0.3j, rates[1]]) < 1e-9
    model = fit(y, estimator=jkoop.Antisymmetric())
    close(model.T, -model.T.T, 1e-12)
    assert np.abs(model.growth_rates).max() < 1e-13 and miss(model.eigenvalues, [0.3j, 0.8j]) < 1e-3
    assert np.abs(model.forecast(y, 2000)).max() < 2 * np.abs(y).max()


def test_spare_modes_do_not_grow_by_default_and_otherwise_warn():
    y = tones([0.3j], 300) + 0.1 * noise(300, 27)
    assert np.abs(jkoop.fit(y, delays=130, rank=20).forecast(y, 4000)).max() < 2
    model = jkoop.fit(y, delays=130, rank=20, estimator=jkoop.Regression())
    assert np.abs(model.forecast(y, 100)).max() < 2
    with pytest.warns(jkoop.JkoopWarning, match="spurious.*NonGrowing"):
        model.forecast(y, 4000)


def test_choosing_modes(tmp_path):
    k = np.arange(310)
    strong, weak = 2 * np.cos(0.3 * k), 0.5 * np.sin(0.8 * k)
    y = (strong + weak)[:300]
    model = fit(y)
    for chosen, part in [
        (model.select(min_amplitude=0.5), strong),
        (model.select(band=(0.1, 0.2)), weak),
        (model.select([0], invert=True), weak),
    ]:
        jkoop.save(tmp_path / "model", chosen)
        assert chosen.rank == 2
        close(jkoop.load(tmp_path / "model").forecast(y, 10), part[300:], 1e-9)
    masked = jax.jit(jax.vmap(lambda top: model.select(band=(0, top)).forecast(y, 10)))(np.array([0.1, 1]))
    close(masked, [strong[300:], (strong + weak)[300:]], 1e-9)
    assert miss(fit(strong[:300] + 0.01 * noise(300)).select(max_residual=0.01).eigenvalues, [0.3j]) < 1e-4
    with pytest.raises(ValueError, match="No mode"):
        model.select(min_amplitude=9)


def test_a_record_splits_into_trend_cycles_and_remainder():
    k = np.arange(300)
    trend, cycle = 3 + 0.02 * k, np.cos(0.5 * k)
    y = trend + cycle + 0.01 * noise(300)
    parts = fit(y).decompose(y)
    assert rms(parts["trend"] - trend) < 0.01 and rms(parts["cycles"] - cycle) < 0.01
    close(sum(parts.values()), y, 1e-13)


def test_refinement_reaches_the_cramer_rao_bound():
    draws = np.cos(0.5 * np.arange(300) + 1) + 0.3 * noise((200, 300))

    def speed(y):
        return jkoop.refine(jkoop.fit(y, delays=20, rank=2), y).eigenvalues[0].imag

    assert rms(jax.jit(jax.vmap(speed))(draws) - 0.5) < 1.3 * np.sqrt(24 * 0.3**2 / (300 * (300**2 - 1)))


@pytest.mark.parametrize("real", [True, False])
def test_a_refined_model_is_a_whole_model(real, tmp_path):
    rates = np.array([-0.002 + 0.3j, 0.8j])
    clean = tones(rates, 320, channels=2, real=real)
    y = clean[:300] + 0.1 * noise((300, 2))
    y[100] = np.nan
    jkoop.save(tmp_path / "model", jkoop.refine(jkoop.fit(y, delays=30, rank=4 if real else 2), y))
    model = jkoop.load(tmp_path / "model")
    assert model.estimator == "Refined" and miss(model.eigenvalues, rates) < 3e-4
    assert rms(model.forecast(y, 20) - clean[300:]) < 0.05


def test_intervals_cover_as_often_as_they_say(tmp_path):
    clean = np.cos(0.5 * np.arange(205) + 1)
    draws = clean + 0.3 * noise((200, 205), 1)

    def bounded(y, key):
        return jkoop.bootstrap(jkoop.fit(y[:200], delays=20, rank=2), y[:200], key=key, draws=100, steps=5)

    models = jax.lax.map(lambda pair: bounded(*pair), (draws, jax.random.split(jax.random.key(0), 200)))
    intervals = models.intervals
    for bounds, truth in [
        (intervals.frequencies[:, 0], 0.5 / (2 * np.pi)),
        (intervals.growth_rates[:, 0], 0),
        (intervals.forecast, draws[:, 200:]),
    ]:
        assert 0.85 <= np.mean((bounds[..., 0] < truth) & (truth < bounds[..., 1])) <= 0.95
    jkoop.save(tmp_path / "model", jax.tree.map(lambda x: x[0], models))
    model = jkoop.load(tmp_path / "model")
    assert (model.intervals.forecast == intervals.forecast[0]).all()
    assert len(jkoop.plot.forecast(model, draws[0, :200], 5, truth=draws[0, 200:]).collections) == 1
