"""What jkoop gains from JAX, on Van der Pol oscillators: a batch, a sweep, a gradient and trained filters."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import jkoop

_MUS, _DT = np.array([0.5, 1.0, 1.5, 2.0]), 0.1


def _orbit(mu: Float[ArrayLike, ""]) -> Float[Array, "time 2"]:
    return jkoop.simulate(jkoop.systems.VanDerPol(mu), [2.0, 0.0], dt=_DT, samples=2000, transient=30.0)


def _frequency(mu: Float[ArrayLike, ""]) -> Float[Array, ""]:
    return jkoop.fit(_orbit(mu)[:400, 0], _DT, delays=70, rank=14, estimator=jkoop.Regression()).frequencies[
        0
    ]


def tour() -> Any:
    """Print each step's result as it comes, and return the figure of them all."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplot_mosaic("abc;def", figsize=(13.2, 7.2), layout="constrained")

    print(f"1. Diffrax integrates Van der Pol at μ = {_MUS.tolist()} as one batch. Each step compiles first.")
    orbits = jax.vmap(_orbit)(_MUS)
    for mu, orbit in zip(_MUS, orbits, strict=True):
        axes["a"].plot(*orbit[:100].T, label=f"μ = {mu}")
    axes["a"].set(title="A Diffrax ensemble", xlabel="x", ylabel="x′")
    axes["a"].legend()

    print("\n2. One sweep fits 5 windows × 8 ranks to the last one's x, with noise. The best model:")
    y = np.asarray(orbits[-1, :, 0]) + 0.1 * np.random.default_rng(0).normal(size=orbits.shape[1])
    grid = jkoop.sweep(y, _DT, delays=range(20, 101, 20), ranks=range(2, 17, 2), progress=False)
    print(grid.best())
    jkoop.plot.error_map(grid, ax=axes["b"]).set_title("A τ × r sweep")

    print("\n3. The fitted frequency is differentiated through the fit and the integrator.")
    frequencies, slopes = jax.jit(jax.vmap(jax.value_and_grad(_frequency)))(_MUS)
    for mu, frequency, slope in zip(_MUS, frequencies, slopes, strict=True):
        print(f"μ = {mu}: f = {frequency:.5f}, df/dμ = {slope:.5f}")
        steps = np.array([-0.2, 0, 0.2])
        axes["c"].plot(mu + steps, frequency + slope * steps, "o-", markevery=[1])
    axes["c"].set(title="The fitted frequency, and its gradient", xlabel="μ", ylabel="frequency")

    print("\n4. Optax trains four filters to forecast 10 samples. On samples that neither basis saw:")
    run = jkoop.learn(y[:1500], _DT, delays=50, rank=4, horizon=10, progress=False)
    models = {"SVD": run.svd_model, "learned": run.model}
    errors = jkoop.compare(models, y[1500:], horizon=10).errors
    for (name, model), panel in zip(models.items(), "de", strict=True):
        print(f"{name} filters: RMS error {errors[name][-1]:.3f} at the tenth sample")
        jkoop.plot.filters(model, ax=axes[panel]).set_title(f"The {name} filters")
        axes["f"].plot(np.arange(1, 11), errors[name], "o-", label=name)
    axes["f"].set(title="Held-out forecasts", xlabel="samples ahead", ylabel="RMS error", ylim=0)
    axes["f"].legend()
    return figure
