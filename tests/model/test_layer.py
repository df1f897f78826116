"""A model under an optimiser, and its methods as functions."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jkoop

from ..support import close, miss

DT = 1e-3
Y = 3 + np.cos(2 * np.pi * 31 * DT * np.arange(400))


def fit(y, dt=DT):
    settings = dict(preprocess=jkoop.Preprocess(center=True, scale=True), estimator=jkoop.Regression())
    return jkoop.fit(y, dt, delays=20, rank=3, **settings)


def loaded(tmp_path):
    jkoop.save(tmp_path / "model", fit(Y))
    return jkoop.load(tmp_path / "model")


SOURCES = {
    "a plain fit": lambda _: fit(Y),
    "a jitted fit": lambda _: jax.jit(fit)(Y),
    "a selection": lambda _: fit(Y).select(band=(10, 50)),
    "a file": loaded,
}


@pytest.mark.parametrize("source", SOURCES)
def test_an_optimiser_leaves_what_describes_the_record_alone(source, tmp_path):
    def loss(model):
        return (model.coordinates(Y) ** 2).mean() + model.reconstruct(Y).sum() + model.singular_values.sum()

    model, adam = SOURCES[source](tmp_path), optax.adam(1e-4)
    gradient = eqx.filter_jit(eqx.filter_grad(loss))(model)
    moved = eqx.apply_updates(model, adam.update(gradient, adam.init(gradient))[0])
    assert moved.dt == model.dt and eqx.tree_equal(
        (moved.scaling, moved.moments), (model.scaling, model.moments)
    )
    assert (moved.basis.samples != model.basis.samples).any()
    assert miss(moved.frequencies, [31]) < 1e-6


def test_a_fit_still_has_its_derivative_in_the_step_and_the_samples_across_a_jit():
    def results(a):
        model = jax.jit(fit)((1 + a) * Y, (1 + a) * DT)
        return model.frequencies.max() + model.amplitudes[0]

    close(jax.grad(results)(0.0), -31 + 0.5, 1e-3)


def test_another_models_step_brings_its_eigenvalues():
    a, b = (jkoop.fit(np.cos(speed * np.arange(200)), delays=20, rank=2) for speed in (0.3, 0.35))
    mixed = eqx.tree_at(lambda model: model.step, a, b.step)
    assert miss(mixed.eigenvalues, b.eigenvalues) < 1e-10 and not mixed.trusted.any()
    assert miss(a.eigenvalues, [0.3j]) < 1e-10 and a.trusted.all() and b.trusted.all()


def test_bound_methods_pass_through_jit():
    first, second = fit(Y), fit(Y[::2])
    for model in (first, second):
        close(jax.jit(model.coordinates)(Y), model.coordinates(Y), 1e-10)
    close(jax.jit(first.refit)(Y[::2]).eigenvalues[:2], second.eigenvalues[:2], 1e-6)
    close(jax.jit(first.basis)(0.001), first.basis(0.001), 1e-12)
