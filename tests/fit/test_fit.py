import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkoop

from ..support import close, dense_dmd, hankel, miss, noise, paired, tones

RATES = np.array([0.3j, -0.004 + 0.71j])


@pytest.fixture(scope="module")
def y():
    return tones(RATES, 400)


def fit(y, dt=1.0, **settings):
    return jkoop.fit(y, dt, **{"delays": 40, "rank": 4, **settings})


@pytest.mark.parametrize("samples_a_period", [100, 30, 12, 8, 5, 3])
@pytest.mark.parametrize("damping", [0, 0.002])
def test_clean_tones_are_exact_at_any_sampling_rate(samples_a_period, damping):
    rates = 2j * np.pi / samples_a_period * np.array([1, 0.61, 0.29]) - damping * np.array([1, 0.5, 0])
    y = tones(rates, 1300)
    model = jkoop.fit(y[:1200], 0.1, delays=250, rank=6)
    assert miss(model.eigenvalues, paired(rates) / 0.1) < 1e-9 * np.abs(rates).min() / 0.1
    close(model.forecast(y[:1200], 100), y[1200:], 1e-7)
    if samples_a_period >= 30 or samples_a_period <= 5:
        assert model.estimator == ("Derivative" if samples_a_period >= 30 else "Regression")


@pytest.mark.parametrize("estimator", [jkoop.Derivative(), jkoop.Shift(), jkoop.Regression()], ids=type)
def test_each_estimator_recovers_a_fine_spectrum(estimator):
    model = fit(tones(RATES / 3, 400), estimator=estimator)
    assert miss(model.eigenvalues, paired(RATES / 3)) < 1e-10
    assert model.estimator == type(estimator).__name__


def test_regression_equals_dense_dmd_on_noisy_data(y):
    noisy = y + 0.3 * noise(400)
    assert miss(fit(noisy, estimator=jkoop.Regression()).eigenvalues, dense_dmd(noisy, 40, 4)) < 1e-10


def test_members_follow_the_conventions(y):
    model, matrix = fit(y, 0.5), hankel(y, 40)
    assert (model.dt, model.delays, model.tau, model.rank) == (0.5, 40, 9.75, 4)
    close(model.singular_values, np.linalg.svd(matrix, compute_uv=False)[:4], 1e-12)
    sigma = np.asarray(model.singular_values)
    close(model.T, model.K * sigma / sigma[:, None], 1e-12)
    filters = model.basis(np.linspace(-9.75, 9.75, 40))[..., 0]
    close(0.5 * filters.T @ filters, np.eye(4), 1e-12)
    close(model.coordinates(y), 0.5 * matrix.T @ filters, 1e-12)
    close(model.windows(model.coordinates(y))[..., 0], matrix.T, 1e-11)
    close(model.reconstruct(y), y, 1e-11)
    close(model.frequencies * 2 * np.pi, model.eigenvalues.imag, 1e-14)
    close(model.periods, 1 / np.abs(model.frequencies), 1e-14)
    close(model.discrete_eigenvalues, np.exp(0.5 * model.eigenvalues), 1e-14)


def test_the_basis_is_differentiable_and_gives_k():
    model = fit(tones(RATES / 3, 400), 0.5)
    s = np.linspace(-9.75, 9.75, 40)
    slopes = jax.vmap(jax.jacfwd(model.basis))(s)[..., 0]
    close(model.K, 0.5 * model.basis(s)[..., 0].T @ slopes, 1e-11)


def test_eigenfunctions_advance_by_their_eigenvalues_and_sum_to_the_signal(y):
    model = fit(y, 0.5, delays=41)
    psi = model.eigenfunctions(y)
    close(psi[1:], psi[:-1] * np.exp(0.5 * model.eigenvalues), 1e-10)
    close((psi @ model.modes)[:, 0], y[20:-20], 1e-10)
    filters = model.eigenfilters(np.linspace(-10, 10, 41))[..., 0]
    close(0.5 * hankel(y, 41).T @ filters.conj(), psi, 1e-10)


def test_modes_come_strongest_first_with_their_amplitudes():
    k = np.arange(400)
    model = fit(np.cos(0.3 * k) + 3 * np.sin(0.9 * k))
    close(model.eigenvalues, [0.9j, -0.9j, 0.3j, -0.3j], 1e-10)
    close(model.amplitudes, [1.5, 1.5, 0.5, 0.5], 1e-9)
    close(model.table()["amplitude"], [3, 1], 1e-9)


def test_residuals_tell_true_modes_from_spurious_ones(y):
    model = fit(y + 0.01 * noise(400), rank=8)
    assert miss(model.eigenvalues[:4], paired(RATES)) < 1e-3
    assert model.residuals[:4].max() < 0.02 * model.residuals[4:].min()


def test_forecasts_start_from_any_history(y):
    other = tones(RATES, 70, seed=5)
    forecast = fit(y).forecast(other[:50], 20)
    assert forecast.dtype == float
    close(forecast, other[50:], 1e-9)


@pytest.mark.parametrize("real", [True, False])
def test_many_channels(real):
    y = tones(RATES, 220, channels=3, real=real)
    model = jkoop.fit(y[:200], delays=12, rank=4 if real else 2)
    assert miss(model.eigenvalues, paired(RATES) if real else RATES) < 1e-9
    close(model.forecast(y[:200], 20), y[200:], 1e-8)
    close(model.reconstruct(y), y, 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_stays_single(dtype):
    real = dtype == np.float32
    y = tones(RATES, 400, real=real).astype(dtype)
    model = fit(y, rank=4 if real else 2)
    assert (model.eigenvalues.dtype, model.forecast(y, 3).dtype) == (np.complex64, dtype)
    assert miss(model.eigenvalues, RATES) < 1e-5


def test_jit_and_vmap_agree_with_the_plain_call(y):
    batch = np.stack([y + 0.1 * noise(400, seed) for seed in range(3)])
    plain = [fit(row) for row in batch]
    close(jax.jit(fit)(batch[0]).eigenvalues, plain[0].eigenvalues, 1e-11)
    models = jax.vmap(fit)(batch)
    close(models.eigenvalues, [model.eigenvalues for model in plain], 1e-11)
    close(models.K, [model.K for model in plain], 1e-9)
    forecasts = jax.vmap(lambda model, row: model.forecast(row, 5))(models, batch)
    close(forecasts[2], plain[2].forecast(batch[2], 5), 1e-10)


def test_trouble_under_jit_is_a_mask_and_a_status(y):
    jitted = jax.jit(lambda y, dt: fit(y, dt))
    model = jitted(np.sin(0.3 * np.arange(400)), 1.0)
    assert jkoop.Status(int(model.status)) == jkoop.Status.RANK_REDUCED
    close(model.eigenvalues[:2], [0.3j, -0.3j], 1e-10)
    assert np.isnan(model.eigenvalues[2:]).all()
    for model in (jitted(y, -1.0), jitted(np.where(np.arange(400) == 7, np.inf, y), 1.0)):
        assert jkoop.Status.BAD_INPUT in jkoop.Status(int(model.status))
        assert np.isnan(model.eigenvalues).all()


def test_a_second_call_compiles_nothing(y, caplog):
    fit(y).eigenvalues.block_until_ready()
    with jax.log_compiles():
        fit(2 * y + noise(400), 0.3).eigenvalues.block_until_ready()
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "values, settings, message",
    [
        (np.ones(50), {"dt": 0}, "dt must be positive"),
        (np.ones(50), {"dt": -1}, "dt must be positive"),
        (np.ones(50), {"dt": np.arange(50)}, r"t\[1\] - t\[0\]"),
        ([], {}, "empty"),
        (np.array([1, np.inf] * 30), {}, "Sample 1 is infinite.*NaN"),
        (np.ones((3, 500)), {}, "transposed.*y.T"),
        (np.full(50, np.nan), {}, "Every sample is missing"),
        (np.zeros(400), {}, "zero throughout"),
        (np.array(["a"] * 50), {}, "must be numbers"),
        (np.ones(50), {"rank": 0}, "rank must be at least 1"),
        (np.ones(50), {"rank": 0.9}, "Energy"),
        (np.ones(50), {"delays": 2.5}, "whole number"),
        (np.ones(50), {"tau": 3}, "7 delays, not 40"),
        (np.broadcast_to(1.0, 10**7), {"delays": 5 * 10**6, "rank": 10**5}, "GB.*fewer delays"),
    ],
)
def test_bad_input_names_the_cause(values, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(values, **settings)


def test_float64_data_without_x64_warns_only_where_jax_does_the_work(y):
    with jax.enable_x64(False):
        assert fit(y).eigenvalues.dtype == jnp.complex64
        with pytest.warns(jkoop.JkoopWarning, match="jax_enable_x64"):
            fit(y, basis=jkoop.Fourier(), rank=3)


def test_a_model_does_not_grow_with_the_record(y):
    def size(length):
        return [
            leaf.shape
            for leaf in jax.tree.leaves(jax.eval_shape(fit, jax.ShapeDtypeStruct((length,), float)))
        ]

    assert size(400) == size(400_000)


def test_a_users_own_estimator(y):
    class Frozen(jkoop.Estimator):
        def estimate(self, filters, moments, active):
            return jkoop.Dynamics(moments.regression() / 2, discrete=True)

    model = fit(y, estimator=Frozen())
    assert model.estimator == "Frozen"
    assert miss(model.eigenvalues, RATES - np.log(2)) < 1e-10
