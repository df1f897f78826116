import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import jkoop

from ..support import close, hankel, miss, noise, paired, rms, tones

STANDING_STILL = optax.sgd(0.0)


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


def test_a_series_too_short_for_the_signal_warns(y):
    fast = np.cos(2 * np.arange(7000)) + 0.01 * y[:7000]
    with (
        pytest.warns(jkoop.JkoopWarning, match="miss part of the signal"),
        pytest.warns(jkoop.JkoopWarning, match="16 terms follow only"),
    ):
        learn(fast, basis=jkoop.Polynomials(16), steps=50)


@pytest.mark.parametrize("seed", range(3))
def test_spare_filters_of_pure_noise_do_not_spoil_the_start(seed):
    y = tones([(0.7 + seed) * 1j], 10_001, seed=seed) + 0.3 * noise(10_001, seed)
    run = learn(y, steps=50)
    assert run.losses[0] < 1
    assert jkoop.compare({"learned": run.model}, y[7000:], horizon=10).errors["learned"].max() < 0.33


def test_training_sees_nothing_after_the_cut():
    y = noise(2000, seed=3)
    y[(noise(2000, seed=4) > 1.2) & (np.arange(2000) % 1999 > 0)] = np.nan
    settings = {"delays": 20, "rank": 2, "steps": 50, "preprocess": jkoop.Preprocess(center=True, scale=True)}
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        run, other = (
            jkoop.learn(np.where(np.arange(2000) < 1600, y, z), **settings) for z in (y, 1.1 * y + 0.1)
        )
    close(other.losses, run.losses, 1e-12)
    assert abs(other.validation_losses[0] / run.validation_losses[0] - 1) > 0.1


def test_white_noise_is_forecast_no_better_than_by_the_mean():
    y = noise(10_001, seed=5)
    run = learn(y, steps=200)
    errors = jkoop.compare({"learned": run.model}, y[7000:], horizon=10).errors["learned"]
    assert 0.99 < rms(errors) / rms(y[7000:]) < 1.02


def test_a_mode_seen_only_in_the_last_trial_is_still_learned():
    trials = [tones([0.3j], 400), tones([0.8j], 60)]
    for validation in (None, 0.2):
        model = jkoop.learn(trials, delays=20, rank=4, steps=50, validation=validation).model
        assert miss(model.eigenvalues, paired([0.3j, 0.8j])) < 1e-11


def test_validation_that_would_hide_a_mode_is_refused():
    y = np.concatenate([tones([0.3j], 400), [np.nan], tones([0.8j], 59)])
    with pytest.raises(ValueError, match="only 2 of 4 coordinates.*validation=0"):
        jkoop.learn(y, delays=20, rank=4, validation=0.2)


@pytest.mark.parametrize("channels, real, level", [(None, True, 0.3), (3, False, 1e-4)])
def test_the_few_examples_of_a_long_window_give_the_losses_of_all_its_windows(channels, real, level):
    delays, horizon = 600 // (channels or 1), 7
    y = tones(np.array([0.3j, 1.1j - 1e-4]), 2500, channels, real=real)
    y = y + level * noise(y.shape, complex_=not real)
    y[1200] = np.nan
    matrix = hankel(y, delays + horizon)
    stacked = (matrix / rms(matrix) / np.sqrt(matrix.shape[1])).reshape(delays + horizon, channels or 1, -1)
    every = jkoop.losses.Examples(stacked[:delays], stacked[delays:])
    kinds = (jkoop.losses.forecast, jkoop.losses.closure, jkoop.losses.reconstruction)

    def total(filters, examples):
        assert examples.windows.shape[2] < 100 or examples is every
        return sum(kind(filters, examples) for kind in kinds)

    for start in (None, "random")[: 1 + real]:
        settings = {"loss": total, "start": start, "validation": 0, "steps": 1, "optimizer": STANDING_STILL}
        run = jkoop.learn(y, delays=delays, rank=2 + 2 * real, horizon=horizon, **settings)
        close(run.losses[0], total(run.model.basis, every), 1e-6)


def test_a_huge_window_is_refused_if_the_family_needs_every_example():
    y = np.cos(0.3 * np.arange(300_000))
    with pytest.raises(jkoop.TooLargeError, match="120,000 samples an example.*default basis"):
        jkoop.learn(y, delays=20, horizon=119_980, rank=2, basis=jkoop.Network(), validation=0)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"delays": None}, "needs a window"),
        ({"basis": jkoop.HankelSVD()}, "basis with parameters"),
        ({"loss": "forecast"}, "loss that is a function"),
        ({"validation": 1}, "share of the record"),
        ({"horizon": 7000}, "7050 samples.*7000 has none"),
        ({"horizon": 4000, "validation": 0.2}, "each need a whole stretch"),
    ],
)
def test_bad_arguments(y, settings, message):
    with pytest.raises(ValueError, match=message):
        learn(y, **settings)


def test_unlike_trajectories_are_each_validated():
    ys = list(np.cos(np.outer([0.1, 0.2, 0.3, 0.45, 0.7], np.arange(2000))))
    runs = [jkoop.learn(ys, delays=40, rank=6, steps=100, validation=share) for share in (None, 0)]
    errors = [rms(jkoop.backtest(run.model, ys, horizon=8).errors) for run in runs]
    assert np.argmin(runs[0].validation_losses) > 20 and errors[0] < 1.2 * errors[1]
    close(runs[0].validation_losses / runs[0].losses, 1, 0.1)


def through_a_sensor():
    """x′ = −x from 12 starts, through a nonlinear sensor with an offset."""
    return list(3 + np.sinh(2 * np.exp(-0.1 * np.arange(60))[:, None] * np.linspace(-1, 1, 12)).T)


@pytest.mark.parametrize(
    "others",
    [
        dict(closure=jkoop.NeuralClosure(width=4), preprocess=jkoop.Preprocess(center=True)),
        dict(
            closure=jkoop.KernelClosure(centres=20),
            loss=lambda *both: 0.1 * jkoop.losses.reconstruction(*both),
        ),
    ],
    ids=["a neural closure and centring", "a kernel and a loss"],
)
def test_an_observable_combines_with(others):
    trials = through_a_sensor()
    run = jkoop.learn(
        trials, delays=2, rank=3, horizon=4, observable=jkoop.Observable(2, width=8), steps=60, **others
    )
    assert run.validation_losses.min() < 0.7 * run.validation_losses[0]
    for model in (run.model, run.svd_model):
        assert type(model.closure) is type(others["closure"])
        assert rms(model.forecast(run.observable(trials[2][:6]), 4)[:, 0] - trials[2][6:10]) < 0.03


def test_a_state_space_step_starts_from_a_learned_family_and_resumes():
    y = np.cos(0.3 * np.arange(200)) + 0.01 * noise(200)
    closure = jkoop.StateSpaceClosure(width=2, starts=1, segments=30)
    settings = dict(
        delays=8, rank=2, horizon=3, steps=5, basis=jkoop.Polynomials(5), validation=0.3, closure=closure
    )
    first = jkoop.learn(y, **settings)
    run = jkoop.learn(y, **settings, resume=first)
    assert isinstance(run.model.basis.family, jkoop.Polynomials) and run.model.closure.validation == 0.3
    assert len(run.losses) == 10 and run.state.filters.steps_taken == 10
    close(run.model.forecast(y, 5), np.cos(0.3 * np.arange(200, 205)), 0.05)
    with pytest.raises(ValueError, match="no place for inputs"):
        jkoop.learn(y, **settings, inputs=noise(200, 1))


def test_with_inputs_any_closure_is_fitted_on_the_trained_filters():
    u = noise(305)
    y = lfilter([0, 0.5], [1, -1.5, 0.7], u)
    closure = jkoop.KernelClosure(centres=10)
    run = jkoop.learn(
        y[:300] + 0.01 * noise(300, 1), inputs=u[:300], delays=4, rank=2, horizon=3, steps=5, closure=closure
    )
    assert isinstance(run.model.closure, jkoop.KernelClosure)
    assert rms(run.model.forecast(y[:300], 5, inputs=u) - y[300:]) < 0.05
