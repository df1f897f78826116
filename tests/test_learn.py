import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkoop

from .support import close, hankel, noise, rms, tones


@pytest.fixture(scope="module")
def y(lorenz):
    return np.asarray(lorenz[::10]) + 0.1 * noise(10_001)


def learn(y, **settings):
    return jkoop.learn(y[:7000], 0.01, **{"delays": 50, "rank": 3, "horizon": 10, **settings})


@pytest.fixture(scope="module")
def run(y):
    return learn(y)


def test_learned_filters_forecast_better_than_the_svd(y, run):
    result = jkoop.compare({"svd": run.svd_model, "learned": run.model}, y[7000:], horizon=10)
    assert result.errors["learned"][-1] < 0.6 * result.errors["svd"][-1]
    table = result.table()
    assert table["forecast_error"]["learned"] < 0.6 * table["forecast_error"]["svd"]
    close(table["reconstruction_error"]["svd"], rms(run.svd_model.reconstruct(y[7000:]) - y[7000:]), 1e-10)
    assert len(jkoop.plot.comparison(result).axes) == 3 and len(jkoop.plot.losses(run).lines) == 3
    assert "1000 steps" in repr(run) and "<table" in run._repr_html_() and "learned" in repr(result)


def test_the_result_is_an_ordinary_model_with_k_tied_to_its_filters(y, run, tmp_path):
    s = np.linspace(-0.245, 0.245, 50)
    filters, slopes = run.model.basis(s)[..., 0], jax.vmap(jax.jacfwd(run.model.basis))(s)[..., 0]
    close(0.01 * filters.T @ filters, np.eye(3), 1e-10)
    close(run.model.K, 0.01 * filters.T @ slopes, 1e-9)
    jkoop.save(tmp_path / "model", run.model)
    assert (jkoop.load(tmp_path / "model").forecast(y, 10) == run.model.forecast(y, 10)).all()


def test_a_run_is_repeatable_and_resumes(y):
    settings = {"start": "random", "key": jax.random.key(3)}
    whole, half = learn(y, steps=100, **settings), learn(y, steps=50, **settings)
    close(learn(y, steps=50, resume=half).losses, whole.losses, 1e-12)
    assert learn(y, steps=50, start="random").losses[0] != half.losses[0]


def test_reconstruction_from_random_starts_finds_the_svd_subspace(y):
    def train(key):
        return learn(y, start="random", loss=jkoop.losses.reconstruction, key=key, steps=300).model

    left = np.linalg.svd(hankel(y[:7000], 50), full_matrices=False)[0][:, :3]
    for filters in jax.vmap(train)(jax.random.split(jax.random.key(0), 2)).basis.samples[:, :, 0]:
        assert np.linalg.norm(filters - left @ (left.T @ filters), 2) < 1e-3


def test_a_network_learns_complex_channels_with_the_closure_loss():
    y = tones(np.array([0.1j, -0.23j]), 400, channels=2, real=False)
    settings = {"basis": jkoop.Network(12), "start": jkoop.Legendre(), "loss": jkoop.losses.closure}
    run = jkoop.learn(y, delays=20, rank=2, steps=200, **settings)
    close(np.sort(run.model.eigenvalues.imag), [-0.23, 0.1], 1e-2)


class Wave(eqx.Module):
    speed: jax.Array

    def __call__(self, s):
        return jnp.stack([jnp.cos(self.speed * s), jnp.sin(self.speed * s)])


def test_a_users_module_loss_and_optimiser_on_trials_with_gaps():
    trials = [tones([0.3j], 150), tones([0.3j], 200, seed=1)]
    trials[0][70] = np.nan

    def loss(filters, examples):
        return jkoop.losses.forecast(filters, examples) + jkoop.losses.reconstruction(filters, examples)

    run = jkoop.learn(
        trials, delays=20, rank=2, basis=Wave(jnp.array(0.25)), loss=loss, optimizer=optax.lbfgs(), steps=50
    )
    close(run.model.eigenvalues, [0.3j, -0.3j], 1e-6)


def test_a_diverging_run_returns_its_best_model_and_says_so(y):
    with pytest.warns(jkoop.JkoopWarning, match="diverged"):
        run = learn(y, optimizer=optax.sgd(1e200), steps=50)
    assert run.diverged and np.isfinite(run.model.forecast(y, 10)).all()


def test_a_long_window_on_a_short_record_with_gaps():
    y = np.where(np.arange(365) % 30 == 29, np.nan, np.sin(0.3 * np.arange(365)))
    with pytest.warns(jkoop.JkoopWarning, match="filled") as caught:
        run = jkoop.learn(y, delays=183, rank=2)
    assert len(caught) == 1 and not run.diverged
    close(run.model.eigenvalues, [0.3j, -0.3j], 1e-6)


def test_a_series_too_short_for_the_signal_warns(y):
    with pytest.warns(jkoop.JkoopWarning, match="16 terms follow only"):
        learn(np.cos(2 * np.arange(7000)) + 0.01 * y[:7000], basis=jkoop.Polynomials(16), steps=50)
