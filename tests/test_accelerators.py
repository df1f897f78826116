"""What can be shown about GPUs without one: the lowered programs, and the absence of transfers."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkoop

from .support import tones


def fit(y):
    model = jkoop.fit(y, delays=200, rank=6)
    return model.frequencies[0] + model.forecast(y, 5).sum()


def sweep(y):
    grid = jkoop.sweep(y, delays=[50, 200], ranks=[2, 6])
    return grid.frequencies[..., 0].sum() + grid.forecast_error.sum()


def learn(y):
    return jkoop.learn(y, delays=20, rank=3, steps=1).losses[0]


def simulate(y):
    return jkoop.simulate(jkoop.systems.Linear(y[:4].reshape(2, 2)), y[4:6], 0.1, 10).sum()


@pytest.mark.parametrize("function", [fit, sweep, learn, simulate])
def test_float32_programs_and_their_gradients_lower_for_cuda(function, monkeypatch):
    """A learning step holds its own gradient."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # Diffrax's own run-time checks are host callbacks, unless EQX_ON_ERROR=nan.
    monkeypatch.setattr(eqx._errors, "EQX_ON_ERROR", "nan")
    with jax.enable_x64(False):
        program = jax.jit(function if function is learn else jax.value_and_grad(function))
        text = program.trace(jnp.zeros(5000)).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in calls if re.search("lapack|callback|cpu", name)]
    products = re.findall(r"stablehlo\.(?:dot_general|convolution) .*", text)
    assert products and not [line for line in products if "HIGHEST" not in line]
    assert "f64" not in text


def test_a_warm_call_moves_nothing_to_or_from_the_host():
    program, y = jax.jit(fit), jnp.asarray(tones(np.array([0.1j, 0.3j, 0.7j]), 500))
    warm = program(y)
    with jax.transfer_guard("disallow"):
        again = program(y).block_until_ready()
    assert again == warm


def test_forecasts_need_no_eigensolve():
    def forecast(y):
        return jkoop.fit(y, delays=20, rank=2).forecast(y, 5)

    assert "geev" not in jax.jit(forecast).trace(jnp.zeros(100)).lower().as_text()
