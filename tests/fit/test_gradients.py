"""Derivatives against central differences, above all where singular values tie or vanish."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jkoop

from ..support import close, hankel, noise, tones

K = np.arange(279)
# With whole periods in the window and in the record, the tone's two singular values are equal.
TIED = np.cos(2 * np.pi * K / 20)
NOISY = tones(np.array([0.2j, -0.003 + 0.5j]), 279) + 0.2 * noise(279)
COMPLEX = tones(np.array([0.2j, -0.5j]), 279, real=False) + 0.2 * noise(279, complex_=True)


def difference(function, at, along, step=1e-6):
    return (function(at + step * along) - function(at - step * along)) / (2 * step)


def check(function, *points, along=None, step=1e-6):
    """One compiled program gives values and gradients, so that differences cost no second one."""
    both = jax.jit(jax.value_and_grad(function))
    for at in points:
        direction = noise(np.shape(at), 1, np.iscomplexobj(at)) if along is None else along
        slope = np.sum(both(at)[1] * direction).real
        close(slope, difference(lambda x: both(x)[0], at, direction, step), 1e-5)


def score(model, y):
    forecast = model.forecast(y, 7).sum()
    return jnp.abs(model.frequencies).sum() + model.growth_rates.sum() + forecast.real + forecast.imag


@pytest.mark.parametrize(
    "solver, estimator",
    [
        (jkoop.Dense(), jkoop.Derivative()),
        (jkoop.Randomized(), jkoop.Shift()),
        (jkoop.Autocorrelation(), jkoop.Regression()),
        (jkoop.Taylor(), jkoop.Antisymmetric()),
    ],
    ids=type,
)
def test_gradients_on_noisy_tied_and_complex_data(solver, estimator):
    def loss(y):
        return score(jkoop.fit(y, delays=40, rank=2, solver=solver, estimator=estimator), y)

    check(loss, NOISY, TIED)
    check(loss, COMPLEX)


def test_gradients_of_filters_matrices_and_error_measures():
    def loss(y):
        model = jkoop.fit(y, delays=40, rank=5, estimator=jkoop.NonGrowing(jkoop.Shift()))
        parts = (model.K, model.T, model.singular_values, model.amplitudes, model.residuals, model.basis(0.3))
        weighted = sum((part * noise(part.shape)).sum() for part in parts)
        return weighted + model.closure_error + model.antisymmetry_defect

    check(loss, NOISY)


def test_gradients_of_singular_values_are_those_of_a_dense_svd():
    """Their right-hand sides are round-off, much of it inside the kept subspace."""
    windows = hankel(K, 12)
    own = jax.jit(jax.jacrev(lambda y: jnp.log(jkoop.fit(y, delays=12, rank=2).singular_values)))
    dense = jax.jit(jax.jacrev(lambda y: jnp.log(jnp.linalg.svd(y[windows], compute_uv=False)[:2])))
    for seed in range(30):
        y = np.cos(0.5 * K) + 0.4 * np.sin(1.1 * K) + 0.02 * noise(len(K), seed)
        close(own(y), dense(y), 1e-10)


def test_a_masked_rank_has_the_gradient_of_the_smaller_model():
    def frequency(y):
        return jkoop.fit(y, delays=40, rank=5).eigenvalues[0].imag

    # The tone's derivative with respect to its own angular frequency.
    slope = jax.jit(jax.grad(frequency))(TIED) @ (-K * np.sin(2 * np.pi * K / 20))
    close(slope, 1.0, 1e-7)


def test_forward_mode_under_vmap_reaches_the_samples_and_dt():
    def rates(y, dt):
        return jkoop.fit(y, dt, delays=40, rank=4).eigenvalues

    along = noise((2, 279), 4)
    values, slopes = jax.jit(jax.vmap(lambda d, e: jax.jvp(rates, (NOISY, 0.5), (d, e))))(
        along * [[1], [0]], np.array([0.0, 1.0])
    )
    close(slopes[0], difference(lambda y: rates(y, 0.5), NOISY, along[0]), 1e-5)
    close(slopes[1], -values[1] / 0.5, 1e-10)


def test_gradients_reach_tau_and_a_basiss_parameters():
    def loss(p):
        def basis(s):
            return jnp.stack([jnp.cos(p[1] * s), jnp.sin(p[1] * s), s])

        model = jkoop.fit(NOISY, delays=21, tau=p[0], basis=basis)
        return model.forecast(NOISY, 4).sum() + model.closure_error

    check(loss, np.array([10.2, 0.21]))


def test_gradients_pass_through_a_sweep():
    def loss(y):
        grid = jkoop.sweep(y, delays=[20, 130], ranks=[2, 4])
        return grid.eigenvalues[:, :, 0].imag.sum() + grid.forecast_error.sum() + grid.closure_error.sum()

    check(loss, np.tile(NOISY, 2) + 0.2 * noise(558, 5))


def test_the_backward_pass_never_forms_the_hankel_matrix():
    gradient = jax.jit(jax.grad(lambda y: jkoop.fit(y, delays=2000, rank=4).frequencies[0]))
    shapes = gradient.trace(jax.ShapeDtypeStruct((200_000,), float)).lower().as_text()
    sizes = [
        np.prod([int(n) for n in shape.split("x")]) for shape in set(re.findall(r"<([\dx]+)x[a-z]", shapes))
    ]
    assert 200_000 <= max(sizes) < 2000 * 200_000 / 50


def driven_score(y, u, **settings):
    model = jkoop.fit(y, inputs=u, delays=8, rank=2, **settings)
    first = (y[0], u[0]) if isinstance(y, list) else (y, u)
    forecast = model.forecast(first[0][:30], 7, inputs=first[1][:37]).sum()
    return jnp.abs(model.frequencies).sum() + model.growth_rates.sum() + forecast.real + forecast.imag


def test_gradients_reach_the_outputs_and_inputs_of_a_driven_system():
    u = noise(279, 7)
    clean = signal.lfilter([0, 0.5], [1, -1.5, 0.7], u)
    outputs = (clean, clean + 0.1 * noise(279, 8), np.cos(2 * np.pi * K / 8) + u)
    check(lambda both: driven_score(*both), *(np.stack([y, u]) for y in outputs))


def test_gradients_of_driven_trajectories_with_complex_channels_and_a_gap():
    u = noise((279, 2), 7, complex_=True)
    y = signal.lfilter([0, 0.5], [1, -1.5, 0.7], u[:, 0] - u[:, 1])[:, None] * [1, 2j] + 0.1 * noise((279, 2))

    def loss(both):
        y, u = both[0].at[100, 0].set(jnp.nan), both[1]
        preprocess = jkoop.Preprocess(center=True, scale=True)
        return driven_score([y[:170], y[170:]], [u[:170], u[170:]], preprocess=preprocess)

    check(loss, np.stack([y, u]))


def test_gradients_pass_through_refinement():
    def loss(y):
        return score(jkoop.refine(jkoop.fit(y, delays=40, rank=5), y), y)

    # The optimiser stops at 5e-7, which a shorter step would magnify.
    check(loss, NOISY + 2, step=1e-4)
