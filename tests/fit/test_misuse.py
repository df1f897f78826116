"""Uses of a model that once gave a wrong number in silence."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jkoop

from ..support import close, noise, tones

TONE = np.cos(0.3 * np.arange(600))
DETREND = dict(delays=40, rank=4, preprocess=jkoop.Preprocess(detrend=True))


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(600), np.arange(600) / 4 + 7, pd.date_range("2001", periods=600, freq="MS")]
)
def test_a_rolling_forecast_finds_its_place_from_an_index(index, tmp_path):
    y = pd.Series(TONE + 0.1 * np.arange(600), index)
    jkoop.save(tmp_path / "model", jkoop.fit(y.iloc[:400], **DETREND))
    for first in (100, 450):
        close(jkoop.load(tmp_path / "model").forecast(y.iloc[first:500], 20), y.iloc[500:520], 1e-6)


def test_a_rolling_forecast_with_no_index_asks_for_its_start():
    y = TONE + 0.1 * np.arange(600)
    model = jkoop.fit(y[:400], **DETREND)
    for history in (y[100:500], pd.Series(y[100:500])):
        with pytest.raises(ValueError, match="start="):
            model.forecast(history, 20)
    with pytest.warns(jkoop.JkoopWarning, match="start="):
        model.forecast(y[1:401], 20)
    close(model.forecast(y[100:500], 20, start=100), y[500:520], 1e-6)
    close(model.forecast(y[:500], 20), y[500:520], 1e-6)


def test_another_step_is_refused_unless_the_fit_overrode_it():
    y = pd.Series(TONE, np.arange(600) * 0.2)
    with pytest.raises(ValueError, match="0.1 and the data's 0.2"):
        jkoop.fit(TONE, 0.1, delays=10, rank=2).forecast(y, 5)
    close(jkoop.fit(y, 0.1, delays=10, rank=2).forecast(y.iloc[:590], 10), TONE[590:], 1e-9)
    close(jkoop.fit(TONE, 0.1, delays=10, rank=2).forecast(pd.Series(TONE[:590]), 10), TONE[590:], 1e-9)


def test_notes_are_no_part_of_a_models_structure():
    models = [jkoop.fit(TONE + 0.01 * noise(600), delays=30, rank=rank) for rank in (2, jkoop.Energy(0.99))]
    assert len({jax.tree.structure(model) for model in models}) == 1
    identity, batch = jax.jit(lambda model: model), jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    assert (
        [identity(m).notes for m in models] == [m.notes for m in batch] == [(), ("rank 2 chosen by Energy",)]
    )


def test_a_solver_that_is_not_used_says_so():
    with pytest.warns(jkoop.JkoopWarning, match="solver is not used"):
        jkoop.fit(TONE, delays=4, rank=2, inputs=noise(600), solver=jkoop.Dense())
    with pytest.warns(jkoop.JkoopWarning, match="solver of its own"):
        jkoop.sweep(TONE, delays=[10], ranks=[2], basis=jkoop.HankelSVD(jkoop.Dense()))


def test_an_invalid_cell_is_not_the_best():
    def error(tau):
        return jkoop.fit(TONE, delays=11, tau=tau, rank=4, basis=jkoop.Legendre()).closure_error

    assert np.isnan(jax.jit(jax.vmap(error))(np.array([5.0, 9.0]))).tolist() == [False, True]


def test_new_dynamics_keep_everything_in_step():
    model = jkoop.fit(TONE[:500], 0.5, delays=20, rank=2)
    for damped in (
        model.with_dynamics(K=model.K - 0.02 * np.eye(2)),
        model.with_dynamics(step=model.step / np.exp(0.01)),
    ):
        wanted = TONE[500:510] * np.exp(-0.01 * np.arange(1, 11))
        close(damped.eigenvalues, [-0.02 + 0.6j, -0.02 - 0.6j], 1e-9)
        close(damped.forecast(TONE[:500], 10), wanted, 1e-9)
        close(damped.forecast_at(TONE[:500], 0.5 * np.arange(1, 11)), wanted, 1e-9)
        assert not damped.trusted.any()


def test_a_short_trajectory_is_reconstructed_as_nan():
    with pytest.warns(jkoop.JkoopWarning, match="shorter"):
        model = jkoop.fit([TONE, TONE[:5]], delays=20, rank=2)
    long, short = model.reconstruct([TONE, TONE[:5]])
    close(long, TONE, 1e-9)
    assert (
        short.shape == (5,)
        and np.isnan(short).all()
        and model.coordinates([TONE, TONE[:5]])[1].shape == (0, 2)
    )


@pytest.mark.parametrize(("size", "tolerance"), [(np.float64(1e-9), 1e-8), (np.float32(1e-3), 1e-3)])
def test_a_small_state_is_simulated_as_accurately_as_a_large_one(size, tolerance):
    states = jkoop.simulate(
        lambda t, x: x[::-1] * np.array([1, -1], x.dtype), np.array([1, 0], size.dtype) * size, 10, 100
    )
    close(states[:, 0] / size, np.cos(10 * np.arange(100)), tolerance)


def test_strict_jax():
    y = tones([0.3j], 300, 2)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for fit in (
            lambda y: jkoop.fit(y, delays=10, rank=2),
            jax.jit(lambda y: jkoop.fit(y, delays=10, rank=2)),
        ):
            close(jax.jit(lambda m, y: m.select(band=(0, 1)).forecast(y, 5))(fit(y), y[:-5]), y[-5:], 1e-8)
        close(
            jkoop.sweep(y, delays=[10], ranks=[2], progress=False).best().periods, [2 * np.pi / 0.3] * 2, 1e-8
        )


def test_fits_in_threads_leave_blas_as_it_was():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda n: jkoop.fit(TONE, delays=10 + n, rank=2), range(24)))
        assert threadpool_info() == before


def test_a_warning_from_a_method_points_at_the_users_line():
    model = jkoop.fit(TONE[:500], delays=20, rank=2)
    with pytest.warns(jkoop.JkoopWarning) as caught:
        model.with_dynamics(step=50 * model.step).forecast(TONE, 400)
    assert {warning.filename for warning in caught} == {__file__}
