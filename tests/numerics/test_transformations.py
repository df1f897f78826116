"""Traced and changed values that a function hides, models as layers, and what a bare `grad` compiles."""

import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.linalg import expm

import jkoop
from jkoop import systems

from ..support import close, miss, noise, paired, tones

K = np.arange(300)
Y = tones([0.3j, -0.002 + 0.8j], 300) + 0.01 * noise(300)
SETTINGS = {"rate": 1.0}


class Decay(eqx.Module):
    rate: jax.Array

    def __call__(self, t, x):
        return -self.rate * x


class GlobalDecay(systems.System):
    def vector_field(self, t, x):
        return -SETTINGS["rate"] * x


class GlobalWaves(jkoop.AnalyticBasis):
    def functions(self, s, tau, count):
        return global_waves(s)


def global_waves(s):
    return jnp.cos(0.3 * SETTINGS["rate"] * s + jnp.arange(2))


def end(field, **settings):
    return jkoop.simulate(field, [1.0], 0.1, 5, **settings)[-1, 0]


@pytest.mark.parametrize("field", [lambda a: lambda t, x: -a * x, Decay], ids=["closure", "module"])
def test_a_traced_value_in_a_vector_field_keeps_its_derivative(field):
    slope = jax.grad(lambda a: end(field(a)))
    close([slope(1.0), jax.jit(slope)(1.0)], [-0.4 * np.exp(-0.4)] * 2, 1e-9)


def test_a_transient_of_zero_has_a_derivative():
    close(jax.grad(lambda time: end(Decay(jnp.array(1.0)), transient=time))(0.0), -np.exp(-0.4), 1e-9)


def inner_constant(t, x):
    return jax.jit(lambda x: -np.full((1, 1), SETTINGS["rate"]) @ x)(x)


@pytest.mark.parametrize("field", [lambda t, x: -SETTINGS["rate"] * x, GlobalDecay(), inner_constant])
def test_a_vector_field_sees_a_changed_global(field, monkeypatch):
    for rate in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "rate", rate)
        close(end(field, substeps=1), np.exp(-0.4 * rate), 1e-9)


@pytest.mark.parametrize("basis", [global_waves, GlobalWaves()], ids=["function", "subclass"])
def test_a_basis_sees_a_changed_global_and_its_model_does_not(basis, monkeypatch):
    first = jkoop.fit(Y, delays=20, rank=2, basis=basis)
    monkeypatch.setitem(SETTINGS, "rate", 2.0)
    second = jkoop.fit(Y, delays=20, rank=2, basis=basis)
    for model, speed in ((first, 0.3), (second, 0.6)):
        close(model.eigenvalues, paired([1j * speed]), 1e-9)
        assert miss(np.linalg.eigvals(model.basis.generator()), [1j * speed]) < 1e-9


def test_networks_losses_and_observables_see_a_changed_global(monkeypatch):
    class Network(eqx.Module):
        weights: jax.Array

        def __call__(self, x):
            return SETTINGS["rate"] * jnp.tanh(self.weights @ x)

    def loss(filters, examples):
        return SETTINGS["rate"] * jkoop.losses.forecast(filters, examples)

    def lift(x):
        return SETTINGS["rate"] * x

    closure = jkoop.NeuralClosure(Network(jnp.ones((1, 2))), steps=1, horizon=2)
    found, settings = [], {"delays": 8, "rank": 2}
    for rate in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "rate", rate)
        network = jkoop.fit(Y, **settings, closure=closure).closure.network
        run = jkoop.learn(Y, **settings, loss=loss, steps=1, optimizer=optax.sgd(0.0))
        found.append(
            [
                network(jnp.ones(2))[0],
                run.losses[0],
                *jkoop.baselines.edmd(Y, observables=lift).singular_values,
            ]
        )
    close(np.divide(*found), [0.5] * 3, 1e-6)


def test_training_moves_a_modules_parameters_and_not_what_it_closes_over():
    phases = jnp.arange(2.0)

    class Waves(eqx.Module):
        speed: jax.Array

        def __call__(self, s):
            return jnp.cos(self.speed * s + phases)

    run = jkoop.learn(np.cos(0.3 * K), delays=10, rank=2, basis=Waves(jnp.array(0.25)), steps=20)
    family = run.model.basis.family
    close(family.function.speed, 0.3, 1e-5)
    close(family.formula(0.0, 1.0), np.cos([0, 1]), 1e-15)


def compilations(call):
    names = []

    def listen(event, duration, fun_name="", **_):
        names.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.block_until_ready(call())
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return names


def test_a_new_function_with_the_same_trace_compiles_nothing():
    def run(matrix):
        return jkoop.simulate(lambda t, x: matrix @ x, [1.0, 0.0], 0.1, 3, substeps=1)

    run(np.eye(2))
    assert not compilations(lambda: run(-np.eye(2)))
    close(run(-np.eye(2))[-1, 0], np.exp(-0.2), 1e-12)


def test_a_bare_gradient_compiles_the_derivative_alone():
    def growth(a):
        return jkoop.fit(jnp.exp(-a * K) * np.cos(0.3 * K), delays=23, rank=2).growth_rates[0]

    names = compilations(lambda: close(jax.grad(growth)(0.005), -1, 1e-8))
    assert "jit(_pull_back)" in names and "jit(_on_data)" not in names


def test_a_bare_gradient_at_a_tie_and_the_transformations_of_it():
    """Both singular values of the tone are equal, so NumPy's filters and JAX's differ by a rotation."""

    def forecast(speed):
        y = jnp.cos(speed * K[:279])
        return jkoop.fit(y, delays=40, rank=2, estimator=jkoop.Regression()).forecast(y, 3)[-1]

    speed = np.pi / 10
    slope = -281 * np.sin(281 * speed)
    close(jax.grad(forecast)(speed), slope, 1e-7)
    close(jax.jacfwd(forecast)(speed), slope, 1e-7)
    close(jax.jit(jax.linearize(forecast, speed)[1])(1.0), slope, 1e-7)


def test_second_derivatives_of_a_bare_gradient():
    def frequency(a):
        return jkoop.fit(Y + a * noise(300, 1), delays=12, rank=4, estimator=jkoop.Regression()).frequencies[
            0
        ]

    slope = jax.grad(frequency)
    close(jax.jacfwd(slope)(0.0), (slope(1e-5) - slope(-1e-5)) / 2e-5, 1e-5)


@pytest.mark.parametrize("closure", [None, jkoop.LinearClosure(12)])
def test_a_bare_gradient_follows_a_forecast_over_gaps_and_from_pandas(closure):
    model = jkoop.fit(Y, delays=6, rank=4, closure=closure, estimator=jkoop.Regression())
    gaps = np.where(np.isin(K, range(297, 300) if closure is None else [293, 294]), np.nan, 0)

    def forecast(a):
        return model.forecast(Y + gaps + a * noise(300, 1), 2).sum()

    def from_pandas(a):
        return np.ones(2) @ eqx.tree_at(lambda m: m.step, model, (1 + a) * model.step).forecast(
            pd.Series(Y), 2
        )

    for function in (forecast, from_pandas):
        close(jax.grad(function)(0.0), (function(1e-6) - function(-1e-6)) / 2e-6, 1e-6)


def test_a_first_import_under_jit():
    program = """
import jax, numpy as np
def first(x):
    import jkoop
    return x
jax.jit(first)(1.0)
import jkoop
assert jkoop.fit(np.cos(np.arange(200, dtype="float32")), delays=9).rank == 2
assert not jkoop._numerics.tracing.is_tracing()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["forecast", "spectrum"])
def test_after_an_optimisers_step_the_spectrum_and_the_forecasts_agree(name):
    model = jkoop.fit(Y, 0.5, delays=12, rank=4)

    def loss(model):
        return (model.forecast(Y, 9) ** 2).sum() if name == "forecast" else model.growth_rates.sum()

    gradient, optimizer = eqx.filter_grad(loss)(model), optax.adam(1e-3)
    moved = eqx.apply_updates(model, optimizer.update(gradient, optimizer.init(gradient))[0])
    assert model.trusted.all() and not moved.trusted.any() and loss(moved) < loss(model)
    assert miss(moved.eigenvalues, model.eigenvalues) > 1e-4 < np.abs(moved.step - model.step).max()
    close(expm(np.asarray(moved.K * moved.dt)), moved.step, 1e-12)
    assert miss(moved.discrete_eigenvalues, np.linalg.eigvals(moved.step)) < 1e-12
    close(moved.forecast_at(Y, moved.dt * np.arange(1, 4)), moved.forecast(Y, 3), 1e-10)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), model, moved)
    close(batch.eigenvalues, [model.eigenvalues, moved.eigenvalues], 1e-14)
    assert batch.trusted.sum(1).tolist() == [4, 0]


def test_a_long_first_interval_is_not_the_first_step():
    start = [-8.0, 8.0, 27.0]
    assert np.abs(jkoop.simulate(systems.Lorenz(), start, 0.01, 9, transient=1000.0)).max() < 50
    with jax.enable_x64(False):
        assert np.abs(jkoop.simulate(systems.Lorenz(), start, 1.0, 9, transient=300.0)).max() < 50


def test_a_stiff_relaxation_oscillation_has_its_asymptotic_period():
    x = jkoop.simulate(systems.VanDerPol(1000), [2.0, 0.0], 2.0, 900, solver=diffrax.Kvaerno5())[:, 0]
    close(2.0 * np.flatnonzero(np.diff(np.sign(x))), (3 - 2 * np.log(2)) * 500 * np.arange(1, 3), 2e-3)


def test_a_float32_program_is_not_told_that_its_data_is_float64():
    with jax.enable_x64(False):
        model = jkoop.fit(Y.astype(np.float32))
        jkoop.bootstrap(model, Y.astype(np.float32), draws=3), jkoop.fit(Y.astype(np.float32), horizon=5)
    assert miss(model.eigenvalues, [0.3j, -0.002 + 0.8j]) < 1e-4


def test_select_says_that_it_drops_a_closure():
    with pytest.warns(jkoop.JkoopWarning, match="closure .* dropped"):
        assert jkoop.fit(Y, delays=12, rank=4, closure=jkoop.LinearClosure()).select([0]).closure is None


def test_lookahead_is_refused_by_name():
    with pytest.raises(ValueError, match="lookahead.*optimiser that it wraps"):
        jkoop.learn(Y, delays=8, rank=2, optimizer=optax.lookahead(optax.adam(1e-3), 5, 0.5))
