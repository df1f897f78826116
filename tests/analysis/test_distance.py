"""The distance between spectra, against linear programming and closed forms."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jkoop
from jkoop._numerics.namespace import using_numpy
from jkoop._numerics.transport import transport_cost

from ..support import close, noise, tones

K = np.arange(400)


def by_linear_programming(costs, supply, demand):
    sources, sinks = costs.shape
    sums = np.vstack([np.kron(np.eye(sources), np.ones(sinks)), np.tile(np.eye(sinks), sources)])
    return linprog(
        costs.ravel(), A_eq=sums[1:], b_eq=np.append(supply, demand)[1:], options={"presolve": False}
    ).fun


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_transport_is_exact_also_with_ties_and_empty_points(dtype):
    rng = np.random.default_rng(0)
    for trial in range(60):
        sizes, tied = rng.integers(1, 25, 2), trial % 2
        first, second = (np.round(noise(n, rng, True), 0 if tied else 9) for n in sizes)
        weights = [np.append(rng.integers(0, 3, n - 1) if tied else rng.random(n - 1) ** 6, 1) for n in sizes]
        problem = np.abs(first[:, None] - second), *(one / one.sum() for one in weights)
        with using_numpy():
            found = transport_cost(*(part.astype(dtype) for part in problem))
        assert abs(found - by_linear_programming(*problem)) < (1e-5 if dtype is np.float32 else 1e-6)


def test_it_is_the_mean_move_of_the_energy():
    def two_tones(first, second):
        return jkoop.fit(2 * np.cos(first * K) + np.sin(second * K), delays=40, rank=4)

    close(jkoop.distance(two_tones(0.3, 1), two_tones(0.32, 0.9)), 0.8 * 0.02 + 0.2 * 0.1, 1e-6)


def test_the_same_dynamics_are_at_no_distance_whatever_the_window_step_rank_and_units():
    def record(t):
        return np.cos(3 * t) + 0.5 * np.sin(7 * t)

    model = jkoop.fit(record(0.05 * K), 0.05, delays=40, rank=4)
    assert jkoop.distance(model, model) < 1e-12
    assert jkoop.distance(model, jkoop.fit(1e3 * record(0.1 * K + 1), 0.1, delays=25, rank=4)) < 1e-8
    assert (
        jkoop.distance(model, jkoop.fit(record(0.02 * K) + 1e-3 * noise(400), 0.02, delays=150, rank=9))
        < 1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_it_is_symmetric_and_obeys_the_triangle_inequality(seed):
    rates = np.random.default_rng(seed).uniform(-0.1, 0.1, (3, 3)) + np.array([0.5, 1, 2])
    a, b, c = (
        jkoop.fit(tones(1j * row[:n] - 0.002, 400, seed=n), delays=40, rank=2 * n)
        for n, row in enumerate(rates, 1)
    )
    close(jkoop.distance(a, c), jkoop.distance(c, a), 1e-12)
    assert 0 < jkoop.distance(a, c) <= jkoop.distance(a, b) + jkoop.distance(b, c) + 1e-12


def test_a_matrix_under_vmap_whose_diagonal_has_a_finite_gradient():
    speeds = np.array([0.3, 0.35, 0.5])
    models = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(jkoop.fit(np.cos(w * K), delays=20, rank=2) for w in speeds)
    )
    both = jax.value_and_grad(jkoop.distance, allow_int=True)
    matrix, slopes = jax.jit(jax.vmap(jax.vmap(both, (None, 0)), (0, None)))(models, models)
    close(matrix, np.abs(speeds[:, None] - speeds), 1e-9)
    assert np.isfinite(slopes.step).all()
    with pytest.raises(ValueError, match="batch"):
        jkoop.distance(models, models)
