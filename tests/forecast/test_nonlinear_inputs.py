"""Closures on records with inputs."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy.signal import lfilter

import jkoop
from jkoop._forecast.held_out import HeldOut
from jkoop._forecast.state_space.normal_equations import normal_equations
from jkoop._forecast.state_space.segments import Segments

from ..support import close, noise, rms

SIZES = {"delays": 4, "rank": 2}
SMALL = jkoop.StateSpaceClosure(width=6, starts=2, steps=30, horizon=15)


def saturating(u):
    """A second-order system with a nonlinear spring."""
    y = np.zeros(len(u))
    for k in range(2, len(u)):
        y[k] = (
            1.2 * y[k - 1]
            - 0.5 * y[k - 2]
            - 0.8 * np.tanh(y[k - 1])
            + 0.7 * u[k - 1]
            + 0.3 * np.tanh(u[k - 1]) ** 2
        )
    return y


U, NEW = noise(1000), noise(300, 1)
Y, TRUTH = saturating(U) + 0.01 * noise(1000, 2), saturating(NEW)


def error(model):
    return rms(model.forecast(TRUTH[:20], 280, inputs=NEW) - TRUTH[20:]) / TRUTH.std()


@pytest.fixture(scope="module")
def linear_error():
    return error(jkoop.fit(Y, inputs=U, **SIZES))


def test_the_normal_equations_are_those_of_the_whole_jacobian():
    values = np.column_stack([np.where(np.arange(1000) % 37, Y, np.nan), U])

    @jax.jit
    def both(values):
        segments = Segments.of(
            noise((8, 2)),
            values,
            HeldOut.among(values, True, reach=4, leads=6, origins=20, inputs=1),
            1,
            True,
        )
        flat, rebuild = ravel_pytree(segments.first_parameters(jax.random.key(0), 3))
        flat, origins = flat + 0.1 * noise(len(flat)), segments.segments

        def residuals(flat):
            misses = (origins.forecasts(segments.step(rebuild(flat))) - origins.targets) / segments.units[-1]
            return (misses[..., 0] * origins.scored).ravel() / origins.scored.sum() ** 0.5

        jacobian = jax.jacfwd(residuals)(flat)
        return normal_equations(segments, rebuild(flat)), (jacobian.T @ jacobian, residuals(flat) @ jacobian)

    for found, wanted in zip(*both(values), strict=True):
        close(found, wanted, 1e-10)


def test_learn_trains_saves_refits_and_resumes(linear_error, tmp_path):
    gappy = np.where(np.arange(1000) % 97 == 50, np.nan, Y)
    settings = dict(inputs=U, closure=SMALL, key=jax.random.key(1), **SIZES)
    run = jkoop.learn(gappy, **settings)
    assert max(error(run.model), error(run.svd_model)) < min(0.05, linear_error / 4) and not run.diverged
    assert run.losses.shape == (30,) and run.validation_losses[-1] < (linear_error / 4) ** 2
    jkoop.save(tmp_path / "model", run.model)
    assert error(jkoop.load(tmp_path / "model").refit(gappy, inputs=U)) == pytest.approx(
        error(run.model), 1e-9
    )
    resumed = jkoop.learn(gappy, steps=15, resume=jkoop.learn(gappy, steps=15, **settings), **settings)
    close(resumed.losses[-1], run.losses[-1], 1e-9)

    def simulated(u):
        return jax.lax.scan(
            lambda state, now: run.model.advance(state, now), run.model.state(Y[:20], inputs=U[:20]), u
        )[1]

    close(jax.jit(simulated)(U[20:60]), run.model.forecast(Y[:20], 40, inputs=U[:60]), 1e-12)
    assert jkoop.lyapunov_exponents(run.model, Y, inputs=U)[0] < 0


def test_an_optax_optimiser_trains_it_too(linear_error):
    closure = dataclasses.replace(SMALL, starts=1, steps=600, optimizer=optax.adam(1e-2))
    assert error(jkoop.fit(Y, inputs=U, closure=closure, **SIZES)) < linear_error / 2


def test_a_horizon_chooses_between_linear_and_nonlinear(linear_error, monkeypatch, capsys):
    monkeypatch.setattr("jkoop._choose.inputs.choice._NONLINEAR", dataclasses.replace(SMALL, horizon=None))
    model = jkoop.fit(Y, inputs=U, horizon=15, progress=True, **SIZES)
    assert error(model) < linear_error / 4 and "training" in capsys.readouterr().err
    y = lfilter([0, 1], [1, -1.5, 0.7], U) + 0.3 * noise(1000, 3)
    assert jkoop.fit(y, inputs=U, horizon=15, **SIZES).closure is None
    slope = jax.grad(lambda dt: jkoop.fit(y, dt, inputs=U, horizon=15, **SIZES).eigenvalues[0].imag)(1.0)
    assert slope == pytest.approx(-0.459, abs=0.01)


def test_a_model_that_diverges_on_held_out_samples_warns():
    """Only feedback kept this unstable plant in range, so no simulation of it stays there."""
    y, u = np.zeros(1000), noise(1000)
    for k, shake in enumerate(0.05 * noise(999, 1)):
        u[k] -= 0.8 * y[k]
        y[k + 1] = 1.3 * y[k] + u[k] + shake
    with pytest.warns(jkoop.JkoopWarning) as warned:
        model = jkoop.fit(
            y, inputs=u, delays=4, rank=1, closure=dataclasses.replace(SMALL, width=0, steps=1, horizon=1)
        )
    assert model.status & jkoop.Status.DIVERGED and any("diverged" in str(one.message) for one in warned)


def test_a_kernel_closure_sees_the_inputs(linear_error, tmp_path):
    u = noise(4000, 3)
    y = saturating(u)
    model = jkoop.fit(y, inputs=u, closure=jkoop.KernelClosure(), **SIZES)
    jkoop.save(tmp_path / "model", model)
    assert error(jkoop.load(tmp_path / "model").refit(y, inputs=u)) == pytest.approx(error(model))
    assert error(model) < linear_error / 2


def test_a_neural_closure_sees_the_inputs(linear_error):
    closure = jkoop.NeuralClosure()
    assert error(jkoop.fit(Y, inputs=U, closure=closure, **SIZES)) < linear_error / 2


@pytest.mark.parametrize("differenced", [False, True])
def test_a_linear_closure_is_an_arx_model(differenced):
    def respond(u):
        return lfilter([0.3, 1, 0, 0, -0.5], np.polymul([1, -1.5, 0.7], [1, -1.0 * differenced]), u) + 4

    model = jkoop.fit(
        respond(U), inputs=U, closure=jkoop.LinearClosure(differenced=differenced), delays=8, rank=2
    )
    close(model.forecast(respond(NEW)[:20], 280, inputs=NEW), respond(NEW)[20:], 1e-8)


def test_misuse():
    model, closure = jkoop.fit(Y, inputs=U, **SIZES), jkoop.StateSpaceClosure()
    for call, message in [
        (lambda: jkoop.fit(Y, inputs=U[1:]), "a sample for each"),
        (lambda: jkoop.fit(Y[:30], inputs=U[:30], horizon=5), "Leave horizon out"),
        (lambda: jkoop.fit(Y, inputs=U, closure=jkoop.KernelClosure(stride=2), **SIZES), "Leave stride out"),
        (lambda: jkoop.fit(Y + 0j, inputs=U, closure=closure, **SIZES), "real and imaginary"),
        (lambda: jkoop.fit(Y[:14], closure=closure, **SIZES), "Use fewer delays"),
        (lambda: jkoop.learn(Y, inputs=U, basis=jkoop.Waves(), **SIZES), "with inputs leave basis"),
        (lambda: jkoop.StateSpaceClosure(starts=0), "starts must be at least 1"),
        (lambda: jkoop.backtest(model, Y, horizon=3), "Pass inputs="),
        (lambda: jkoop.track(Y, segment=200, model=model), "Pass inputs="),
        (lambda: model.advance(model.state(Y, inputs=U)), "Pass 1 for this step"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
