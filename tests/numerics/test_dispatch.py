"""Plain calls run on NumPy and compile nothing, and a user cannot tell them from compiled ones."""

import contextlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jkoop
from jkoop._numerics.dispatch import should_compile
from jkoop._numerics.interpolation import MARGIN, derivative_stencils, lagrange_weights

from ..support import close, miss, noise, paired, projector, tones

RATES = np.array([0.05j, -0.001 + 0.13j])
Y = tones(RATES, 900) + 0.01 * noise(900)
SOLVERS = [jkoop.Dense(), jkoop.Randomized(), jkoop.Autocorrelation()]
DTYPES = [np.float64, np.complex128, np.float32, np.complex64]
ESTIMATORS = [
    jkoop.AutoEstimator(),
    jkoop.Derivative(),
    jkoop.Shift(),
    jkoop.Regression(),
    jkoop.Antisymmetric(),
    jkoop.NonGrowing(),
]


@contextlib.contextmanager
def nothing_compiles():
    seen = []

    def listen(event, duration, **details):
        if "jaxpr_trace" in event or "backend_compile" in event:
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not seen


def test_the_listener_notices_a_compilation():
    with pytest.raises(AssertionError), nothing_compiles():
        jnp.sin(np.ones(1234))


@pytest.mark.parametrize("kind", ["numpy", "jax", "pandas", "gaps", "trajectories", "complex channels"])
def test_exploring_a_record_compiles_nothing(kind, tmp_path):
    y = {
        "numpy": Y,
        "jax": jax.device_put(Y),
        "pandas": pd.Series(Y, pd.date_range("2020", periods=900, freq="h")),
        "gaps": np.where(np.arange(900) % 300 == 100, np.nan, Y),
        "trajectories": [Y[:500], Y[500:]],
        "complex channels": tones(paired(RATES), 900, 3, real=False) + 0.01 * noise((900, 3)),
    }[kind]
    with nothing_compiles():
        model = jkoop.fit(y, delays=61, preprocess=jkoop.Preprocess(scale=True))
        names = "K T eigenvalues frequencies periods growth_rates discrete_eigenvalues amplitudes modes tau"
        results = [getattr(model, name) for name in (*names.split(), "singular_values", "residuals")]
        results += [
            model.basis(0.3),
            model.basis.generator(),
            model.basis.shift(2.5),
            model.eigenfilters(0.0),
        ]
        results += [model.coordinates(y), model.eigenfunctions(y), model.forecast_at(y, [0.5, 2])]
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((model, results)))
        strongest = model.select([0], max_residual=0.5, band=(0, 1))
        model.forecast(y, 20), model.reconstruct(y), model.decompose(y), strongest.forecast(y, 5)
        repr(model), model.table(), repr(strongest)
        jkoop.save(tmp_path / "model", strongest)
        jkoop.load(tmp_path / "model").forecast(y, 5)
        jkoop.fit(y, basis=model.basis, estimator=jkoop.NonGrowing())
    assert miss(model.eigenvalues, RATES) < 1e-3


def test_plots_inputs_filling_and_automatic_settings_compile_nothing():
    u = noise(400)
    driven = lfilter([0, 0.5], [1, -1.5, 0.7], u)
    with nothing_compiles():
        model = jkoop.fit(Y)
        jkoop.plot.overview(model, Y), jkoop.plot.forcing(model, Y), jkoop.plot.modes(model)
        jkoop.plot.forecast(model, Y[:800], 100, truth=Y[800:])
        system = jkoop.fit(driven, inputs=u, delays=8)
        forecast = system.forecast(driven[:300], 100, inputs=u)
        system.state_space(minimal=True)
        filled = jkoop.fill_gaps(np.where(np.arange(900) % 17 == 5, np.nan, Y), delays=60)
    plt.close("all")
    close(forecast, driven[300:], 1e-9)
    close(filled, Y, 0.05)


@pytest.mark.parametrize(("solver", "dtype"), list(zip(2 * SOLVERS, 2 * DTYPES, strict=False)))
def test_numpy_and_jax_agree(solver, dtype):
    real = np.dtype(dtype).kind == "f"
    y = (tones(RATES if real else paired(RATES), 900, real=real) + 0.01 * noise(900)).astype(dtype)

    def results(y):
        first = jkoop.fit(y, 0.5, delays=60, rank=4, solver=solver)
        # Every estimator reads the same filters and moments, so one solve serves them all.
        dynamics = [each.estimate(first.basis, first.moments, first.active) for each in ESTIMATORS]
        return first, dynamics, first.forecast(y, 9)

    tolerance = np.finfo(dtype).eps ** 0.5
    compiled, dynamics, forecast = jax.jit(results)(y)
    plain = jkoop.fit(y, 0.5, delays=60, rank=4, solver=solver)
    assert jax.tree.map(jax.typeof, plain) == jax.tree.map(jax.typeof, compiled)
    for name in ("eigenvalues", "singular_values", "K", "amplitudes", "modes"):
        close(getattr(plain, name), getattr(compiled, name), 10 * tolerance)
    close(plain.forecast(y, 9), forecast, 10 * tolerance)
    assert plain.forecast(y, 9).dtype == forecast.dtype
    for estimator, found in zip(ESTIMATORS, dynamics, strict=True):
        model = jkoop.fit(y, 0.5, delays=60, rank=4, solver=solver, estimator=estimator)
        assert model.step.dtype == dtype
        close(model.step if found.discrete else 0.5 * model.K, found.matrix, 10 * tolerance)


def test_single_precision_stays_single_in_every_plain_call():
    y = np.where(np.arange(900)[:, None] == 300, np.nan, tones(RATES, 900, 2) + 0.01 * noise((900, 2)))
    y, u = y.astype(np.float32), noise(900, 3).astype(np.float32)
    model = jkoop.fit([y[:500], y[500:]], delays=300, preprocess=jkoop.Preprocess(detrend=True, scale=True))
    driven = jkoop.fit(y, inputs=u, delays=20, rank=4)
    results = [model, jkoop.fit(y), driven, driven.state_space(minimal=True), model.select([0])]
    results += [model.decompose(y), model.reconstruct(y), model.eigenfunctions(y), model.forecast_at(y, 1.5)]
    results += [
        model.basis(0.5),
        model.basis.shift(20),
        model.periods,
        driven.forecast(y[:800], 100, inputs=u),
    ]
    assert not {leaf.dtype.name for leaf in jax.tree.leaves(results)} & {"float64", "complex128"}


@pytest.mark.parametrize("real", [True, False])
def test_a_long_record_on_a_cpu_compiles_nothing_and_its_threads_miss_no_window(real):
    y = tones(RATES, 600_000, real=real) + noise(600_000)
    y[[7, 250_000]] = np.nan
    with jax.default_device(jax.devices("cpu")[0]), nothing_compiles():
        model, again = (jkoop.fit(y, delays=12, rank=2, estimator=jkoop.Shift()) for _ in range(2))
        coordinates = np.asarray(model.coordinates(y))
    windows = np.lib.stride_tricks.sliding_window_view(y, 12)
    w = windows @ np.asarray(model.basis.weights)[:, 0].conj()
    close(np.nan_to_num(coordinates), np.nan_to_num(w), 1e-12)
    w = np.nan_to_num(w).T / float(model.scaling.unit)
    close(model.moments.cross, w[:, 1:] @ w[:, :-1].conj().T, 1e-12)
    assert np.array_equal(model.K, again.K)


@pytest.mark.parametrize(("backend", "samples"), [("cpu", 4_000_000), ("gpu", 500_000)])
def test_an_accelerator_repays_compiling_sooner(backend, samples, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert should_compile(np.empty((samples, 1))) and not should_compile(np.empty((samples - 1, 1)))


def test_a_slightly_longer_record_reuses_the_program(monkeypatch):
    monkeypatch.setattr("jkoop._numerics.dispatch.LARGE_SAMPLES_ON_CPU", 500_000)
    y = tones(RATES, 601_000) + noise(601_000)
    jkoop.fit(y[:600_000], delays=50, rank=4, estimator=jkoop.Shift()).reconstruct(y[:600_000])
    with nothing_compiles():
        model = jkoop.fit(y, delays=50, rank=4, estimator=jkoop.Shift())
        smooth = model.reconstruct(y)
    w = np.asarray(model.coordinates(y)).T / float(model.scaling.unit)
    close(model.moments.cross, w[:, 1:] @ w[:, :-1].T, 1e-12)
    close(model.moments.counts, [600_951, 600_950, 600_935], 0)
    close(smooth[-1000:], model.reconstruct(y[-2000:])[1000:], 1e-12)


def test_a_record_put_on_a_device_is_fitted_there():
    device = jax.devices("cpu")[2]
    model = jkoop.fit(jax.device_put(Y, device), delays=60, rank=4)
    assert model.eigenvalues.devices() == {device} and miss(model.eigenvalues, RATES) < 1e-3


def test_the_slope_stencil_is_the_interpolants_autodiff_derivative():
    slope = jax.jacfwd(lambda x: lagrange_weights(x, 2 * MARGIN + 1))(jnp.asarray(MARGIN, float))
    close(derivative_stencils(1)[1], slope, 1e-14)


class PowerSteps(jkoop.Solver):
    def solve(self, hankel, rank):
        columns = hankel.sketch(rank).at[0].add(1)  # `.at` is JAX's alone
        columns = jax.lax.fori_loop(0, 8, lambda _, x: jnp.linalg.qr(hankel.normal(x))[0], columns)
        return jkoop.SubspaceEstimate.exact(columns)


class Sinusoids(jkoop.Basis):
    speeds: jax.Array

    def project(self, windows, frame, rank):
        angles = frame.offsets[:, None] * self.speeds
        waves = jnp.stack([jnp.cos(angles), jnp.sin(angles)], 2).reshape(frame.span, -1)[:, :rank]
        return jkoop.Projection.of_columns(jnp.linalg.qr(frame.used[:, None] * waves)[0], windows, frame)


def test_a_users_own_solver():
    model = jkoop.fit(Y, delays=60, rank=4, solver=PowerSteps())
    close(projector(model), projector(jkoop.fit(Y, delays=60, rank=4)), 1e-9)


def test_a_users_own_basis():
    y = tones(np.array([0.05j, 0.13j]), 900)
    model = jkoop.fit(y, delays=60, rank=4, basis=Sinusoids(jnp.array([0.05, 0.13])))
    assert miss(model.eigenvalues, paired([0.05j, 0.13j])) < 1e-10
    close(model.forecast(y[:800], 100), y[800:], 1e-8)
