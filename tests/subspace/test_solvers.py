import jax
import numpy as np
import pytest

import jkoop
from jkoop._data.source import Gaps, InMemory
from jkoop._numerics.factorisations import chosen_eigenvectors
from jkoop._numerics.namespace import using_numpy
from jkoop._subspace.hankel.hankel import Hankel

from ..support import close, hankel, miss, noise, projector, tones

SOLVERS = [jkoop.Dense(), jkoop.Randomized(), jkoop.Autocorrelation()]
RATES = np.array([0.05j, 0.21j, -0.0005 + 0.4j])


def check_against_dense(model, y, tolerance):
    left, sigma, _ = np.linalg.svd(hankel(y, model.delays), full_matrices=False)
    np.testing.assert_allclose(model.singular_values, sigma[: model.rank], rtol=tolerance)
    kept = left[:, : model.rank]
    close(projector(model), kept @ kept.conj().T, tolerance**0.5)


@pytest.mark.parametrize("solver", SOLVERS, ids=type)
def test_solvers_match_a_dense_svd_on_clean_and_noisy_data(solver):
    for level in (0, 1e-6, 1, 30):
        y = tones(RATES, 3000) + level * noise(3000)
        check_against_dense(jkoop.fit(y, delays=80, rank=6, solver=solver), y, 1e-9)


@pytest.mark.parametrize("solver", SOLVERS, ids=type)
def test_solvers_match_a_dense_svd_on_complex_channels_with_gaps(solver):
    y = tones(RATES, 1500, channels=2, real=False) + noise((1500, 2), complex_=True)
    y[[100, 700, 701, 1450], [0, 1, 1, 0]] = np.nan
    check_against_dense(jkoop.fit(y, delays=30, rank=5, solver=solver), y, 1e-9)


@pytest.mark.parametrize("on_numpy", [True, False])
@pytest.mark.parametrize(("real", "gaps"), [(True, False), (True, True), (False, True)])
def test_the_sketch_of_a_long_record_spans_all_its_whole_windows_and_no_others(real, gaps, on_numpy):
    y = tones(RATES[:2], 10_000, channels=2, real=real)
    y[-1] += 1  # only the last window has this direction
    if gaps:  # and only a few windows between two gaps have these
        y[4000:4040] = tones(np.array([0.9j]), 40, channels=2, real=real)
        y[[3999, 4040, 7000], [0, 1, 1]] = np.nan
    left, sigma, _ = np.linalg.svd(hankel(y, 20), full_matrices=False)
    wanted = left[:, sigma > 1e-9 * sigma[0]]

    def sketch(values):
        return Hankel.of(InMemory(values, 20), 20, Gaps(4, absent=not gaps), 2**12).sketch(12)

    with using_numpy(on_numpy):
        found, sizes, _ = np.linalg.svd((sketch if on_numpy else jax.jit(sketch))(y), full_matrices=False)
    found = found[:, sizes > 1e-9 * sizes[0]]
    close(found @ found.conj().T, wanted @ wanted.conj().T, 1e-8)


def test_lorenz_at_rank_15_matches_a_dense_svd_and_a_high_order_regression(lorenz):
    model = jkoop.fit(lorenz, 1e-3, delays=100, rank=15)
    left, sigma, right = np.linalg.svd(hankel(lorenz, 100), full_matrices=False)
    np.testing.assert_allclose(model.singular_values, sigma[:15], rtol=1e-3)
    v = right[:15].T * np.sign(left[-1, :15])
    weights = [1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280]
    slope = sum(weight * v[i : len(v) - 8 + i] for i, weight in enumerate(weights)) / 1e-3
    assert model.estimator == "Derivative"
    close(model.T, np.linalg.lstsq(v[4:-4], slope)[0].T, 2e-2)

    noisy = lorenz + noise(len(lorenz))
    matrix = hankel(noisy, 100)
    wanted = np.sqrt(np.linalg.eigvalsh(matrix @ matrix.T)[::-1][:15])
    np.testing.assert_allclose(jkoop.fit(noisy, 1e-3, delays=100, rank=15).singular_values, wanted, rtol=1e-6)


@pytest.mark.parametrize("real", [True, False])
def test_a_long_noisy_record_needs_no_pass_for_its_moments(real, monkeypatch):
    monkeypatch.setattr(
        "jkoop._subspace.hankel.hankel.Hankel.moments", lambda *_: pytest.fail("It made a pass.")
    )
    y = tones(RATES, 200_000, channels=2, real=real) + noise((200_000, 2), complex_=not real)
    model = jkoop.fit(y, delays=30, rank=9, estimator=jkoop.Regression())
    w, moments = model.coordinates(y).T / model.scaling.unit, model.moments
    close(moments.current, w[:, :-1] @ w[:, :-1].conj().T, 1e-13)
    close(moments.cross, w[:, 1:] @ w[:, :-1].conj().T, 1e-13)
    close(moments.following, w[:, 1:] @ w[:, 1:].conj().T, 1e-13)
    close(moments.margins[-2:], y[45:].T / model.scaling.unit @ w[:, 8:-8].conj().T, 1e-13)
    check_against_dense(model, y, 1e-9)


def test_a_window_too_long_for_a_full_eigensolve():
    y = tones(RATES, 4000) + noise(4000)
    matrix = hankel(y, 1100)
    wanted = np.sqrt(np.linalg.eigvalsh(matrix @ matrix.T)[::-1][:10])
    np.testing.assert_allclose(jkoop.fit(y, delays=1100, rank=10).singular_values, wanted, rtol=1e-6)


def test_many_channels_with_few_snapshots():
    y = tones(RATES, 150, channels=64, real=False)
    noisy = y + noise(y.shape, complex_=True)
    check_against_dense(jkoop.fit(noisy, delays=12, rank=3), noisy, 1e-9)
    assert miss(jkoop.fit(y, delays=12, rank=3).eigenvalues, RATES) < 1e-10


def test_both_block_plans_give_the_same_answer():
    y = tones(RATES, 20_000) + noise(20_000)
    results = []
    for plan in ("cpu", "gpu"):
        with jkoop.block_plan(plan):
            model = jkoop.fit(y, delays=60, rank=6)
            results.append((model.eigenvalues, model.singular_values, model.reconstruct(y)))
    jax.tree.map(lambda a, b: close(a, b, 1e-10), *results)


@pytest.mark.parametrize("channels", [None, 2])
def test_the_taylor_route_holds_for_short_windows_and_is_refused_for_long_ones(channels):
    y = tones(np.array([0.02j, 0.047j]), 60_000, channels)
    series, error = jkoop.theory.taylor_autocovariance(y, 40)
    matrix = hankel(y, 40)
    assert error < 1e-6
    close(series, matrix @ matrix.T / matrix.shape[1], 2e-3)
    if channels is None:
        check_against_dense(jkoop.fit(y, delays=40, rank=4, solver=jkoop.Taylor()), y, 1e-9)
        with pytest.raises(ValueError, match="does not converge.*Autocorrelation"):
            jkoop.fit(y + noise(y.shape), delays=40, rank=4, solver=jkoop.Taylor())


def test_the_default_solver_falls_back_on_a_dense_svd(monkeypatch):
    def one_step(self, hankel, rank):
        return jkoop.Randomized(max_steps=1).solve(hankel, rank)

    monkeypatch.setattr(jkoop.AutoSolver, "solve", one_step)
    y = noise(3000)
    model = jkoop.fit(y, delays=80, rank=6)
    leading = np.linalg.svd(hankel(y, 80), full_matrices=False)[0][:, :6]
    close(projector(model), leading @ leading.T, 1e-9)


def test_an_unconverged_solver_says_so():
    with pytest.warns(jkoop.JkoopWarning, match="did not converge"):
        jkoop.fit(noise(3000), delays=80, rank=6, solver=jkoop.Randomized(max_steps=1))


@pytest.mark.parametrize("complex_", [False, True])
def test_chosen_eigenvectors_of_graded_and_tied_spectra(complex_):
    rng = np.random.default_rng(0)
    for size in [2, 3, *rng.integers(30, 90, 40)]:
        basis = np.linalg.qr(noise((size, size), complex_=complex_))[0]
        for planted in (np.logspace(0, -18, size), np.ones(size)):
            matrix, count = basis * planted @ basis.conj().T, int(rng.integers(size // 4 + 2))

            def how_many(values, planted=planted, count=count):
                close(values, planted, 1e-13)
                return count

            vectors = chosen_eigenvectors(matrix, how_many)
            assert np.abs(matrix @ vectors - vectors * planted[:count]).max(initial=0) < 1e-13
            assert np.abs(vectors.conj().T @ vectors - np.eye(count)).max(initial=0) < 1e-13
