"""The paper's theorems, each against an independent answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, subspace_angles
from scipy.signal import lfilter, lsim

import jkoop
from jkoop import theory

from ..support import close, hankel, miss, noise, paired, tones

SPEEDS = np.array([0.7, 1.9])
Y = tones(0.02j * SPEEDS, 2000)


@pytest.mark.parametrize("basis", [jkoop.Legendre(), jkoop.Fourier()], ids=type)
def test_k_equals_the_closed_form_for_every_system(basis):
    j, k = np.ogrid[:7, :7]
    legendre = np.sqrt((2 * j + 1) * (2 * k + 1)) * ((k > j) & ((j + k) % 2 == 1))
    wanted = (
        legendre if basis == jkoop.Legendre() else np.diag([0, 1, -1, 2, -2, 3, -3]) * 1j * np.pi
    ) / 0.503
    close(basis.closed_form(7, 0.503), wanted, 1e-14)
    for y in (Y, noise(2000)):
        close(jkoop.fit(y, 0.02, tau=0.503, rank=7, basis=basis).K, wanted, 1e-11)


def test_other_polynomials_are_orthonormalised_into_legendre():
    wanted = jkoop.Legendre().closed_form(7, 0.5)
    close(jkoop.fit(Y, 0.02, delays=51, rank=7, basis=jkoop.Chebyshev()).K, wanted, 1e-10)
    close(jkoop.fit(Y, 0.02, delays=51, basis=lambda s: jnp.stack([s**n for n in range(7)])).K, wanted, 1e-10)


def test_analytic_coordinates_are_integrals_on_each_channel():
    t = 0.02 * np.arange(300)
    y = np.stack([np.sin(t), np.cos(2 * t)], 1)
    model = jkoop.fit(y, 0.02, delays=51, rank=6, basis=jkoop.Legendre())
    close(model.K, np.kron(jkoop.Legendre().closed_form(3, 0.5), np.eye(2)), 1e-11)
    s, weights = np.polynomial.legendre.leggauss(30)
    filters = np.polynomial.legendre.legvander(s, 2) * np.sqrt([1, 3, 5])
    window = np.stack([np.sin(0.5 + s / 2), np.cos(1 + s)], 1)
    close(model.coordinates(y)[0], (filters.T * weights / 2 @ window).ravel(), 1e-11)


def test_a_users_basis_that_spans_the_signal_gives_its_spectrum():
    model = jkoop.fit(
        Y, 0.02, delays=51, basis=lambda s: jnp.append(jnp.cos(SPEEDS * s), jnp.sin(SPEEDS * s))
    )
    assert miss(model.eigenvalues, paired(1j * SPEEDS)) < 1e-8
    close(model.forecast(Y[:1000], 50), Y[1000:1050], 1e-7)


def test_bad_bases_are_refused():
    with pytest.raises(ValueError, match="function 2 .* depends on those before"):
        jkoop.fit(Y, 0.02, delays=51, basis=lambda s: jnp.stack([s, 2 * s]))
    with pytest.raises(TypeError, match="jax.numpy"):
        jkoop.fit(Y, 0.02, delays=51, basis=lambda s: np.array([np.sin(s)]))


@pytest.fixture(scope="module")
def model():
    return jkoop.fit(Y, 0.02, delays=151, rank=4)


def test_a_basis_carries_over_to_another_system(model):
    other = tones(0.02j * np.array([1.1, 2.3]), 2000)
    close(jkoop.fit(other, 0.02, basis=model.basis).K, model.K, 1e-11)
    regressed = jkoop.fit(other, 0.02, basis=model.basis, estimator=jkoop.Regression())
    assert miss(regressed.eigenvalues, [1.1j, 2.3j]) < 1e-8
    close(jkoop.fit(other, 0.04, basis=model.basis).K, model.K, 2e-2)


@pytest.mark.parametrize("duration", [0.0, 0.007, 0.02, -0.13, 1.0, 12.345])
def test_theorem_2_for_any_step(model, duration):
    close(model.basis.shift(duration), expm(duration * np.asarray(model.K)), 1e-8)
    fourier = jkoop.fit(Y, 0.02, tau=0.503, rank=7, basis=jkoop.Fourier()).basis
    close(fourier.shift(duration), expm(duration * np.asarray(jkoop.Fourier().closed_form(7, 0.503))), 1e-10)


def test_theorem_4_t_is_the_generator_of_the_right_singular_vectors(model):
    left, _, right = np.linalg.svd(hankel(Y, 151), full_matrices=False)
    v = right[:4] * np.sign(left[-1, :4, None])
    close(expm(0.02 * np.asarray(model.T)) @ v[:, :-1], v[:, 1:], 1e-10)


def test_a_finite_spectrum_is_recovered_with_its_eigenfunctions():
    system = jkoop.systems.Linear.with_spectrum([-0.02 + 0.7j, 1.9j])
    states = jkoop.simulate(system, [1.0, 0.5, -1, 0.3], 0.02, 2000)
    model = jkoop.fit(states[:, 0], 0.02, delays=151, rank=4)
    values, vectors = np.linalg.eig(np.asarray(system.matrix).T)
    for value, psi in zip(model.eigenvalues, model.eigenfunctions(states[:, 0]).T, strict=True):
        assert miss(values, [value]) < 1e-9
        ratio = psi / (states[75:-75] @ vectors[:, np.abs(values - value).argmin()])
        close(ratio, ratio[0], 1e-8)


def test_t_becomes_antisymmetric_as_the_record_grows():
    y = tones(0.02j * SPEEDS, 100_000)
    short, long = (jkoop.fit(y[:n], 0.02, delays=151, rank=4) for n in (2000, 100_000))
    close(short.antisymmetry_defect, np.linalg.norm(short.T + short.T.T) / np.linalg.norm(short.T), 1e-10)
    close(theory.antisymmetry_defect(short.T), short.antisymmetry_defect, 1e-10)
    assert long.antisymmetry_defect < min(short.antisymmetry_defect / 10, 1e-3)


def test_lorenz_reproduces_published_values(lorenz):
    model = jkoop.fit(lorenz, 1e-3, delays=100, rank=15)
    np.testing.assert_allclose(np.abs(np.diag(model.T, 1)), 5 * np.arange(1, 15), rtol=0.1)

    # Interlacing: Cauchy's theorem on the leading blocks, to within T's defect.
    speeds = [np.sort(np.linalg.eigvals(model.T[:r, :r]).imag) for r in range(2, 12)]
    for lower, higher in zip(speeds, speeds[1:], strict=False):
        assert (higher[:-1] < lower).all() and (lower < higher[1:]).all()

    # The closure formula against the residual itself.
    w = np.asarray(model.coordinates(lorenz)) / np.sqrt(1e-3)
    slope = (w[:-4] - 8 * w[1:-3] + 8 * w[3:-1] - w[4:]) / 12e-3
    residual = slope[:, :4] - w[2:-2, :4] @ model.K[:4, :4].T
    close(theory.closure_error(model, 4), np.sqrt((residual**2).sum(1).mean()), 1e-3)

    # A short window's filters are Legendre's.
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, 100), 3)
    assert subspace_angles(legendre, np.asarray(model.basis.samples[:, 0, :4])).max() < 0.05

    # The forced model follows the coordinates, and its forcing is active around lobe switches.
    forced = theory.forced_model(model, 10)
    v = forced.coordinates(lorenz)
    forcing, times = np.asarray(forced.forcing(lorenz)[:5000]), 1e-3 * np.arange(5000)
    path, system = (
        forced.simulate(v[0], forcing),
        (forced.A, forced.B[:, None], np.eye(10), np.zeros((10, 1))),
    )
    close(path, lsim(tuple(map(np.asarray, system)), forcing, times, np.asarray(v[0]))[1], 1e-9)
    assert np.corrcoef(path[:, 0], v[:5000, 0])[0, 1] > 0.99
    bursts = forced.active_intervals(lorenz)
    switches = 1e-3 * np.flatnonzero(np.diff(np.sign(lorenz)))
    assert np.mean([np.abs(bursts.mean(1) - time).min() < 0.5 for time in switches]) > 0.7
    assert np.diff(bursts).sum() < 25


def test_published_curvatures():
    """Hirsh et al. 2021 subtract H's middle row, so each row of what is left is a channel here."""
    t = 1e-3 * np.arange(10_001)
    matrix = hankel(np.sin(t) + np.sin(2 * t), 41)
    with pytest.warns(jkoop.JkoopWarning, match="crowding"):
        model = jkoop.fit((matrix - matrix[20]).T, 1e-3, delays=2, rank=4)
    np.testing.assert_allclose(np.abs(np.diag(model.T, 1)) / 153.88, [1.205e-2, 4.46e-3, 6.62e-3], 1e-2)


def test_a_long_windows_filters_are_fourier_modes():
    y = lfilter([1], [1, -1.9 * np.cos(0.5), 0.9025], noise(100_000))
    filters = np.asarray(jkoop.fit(y, delays=151, rank=4, estimator=jkoop.Derivative()).basis.samples[:, 0])
    power = np.abs(np.fft.rfft(filters, axis=0)) ** 2
    assert (np.sort(power, 0)[-3:].sum(0) > 0.85 * power.sum(0)).all()


def test_universal_operators():
    t = 0.1 * np.arange(200)
    derivatives = theory.derivative_coordinates(np.sin(t), 0.1, 4)
    close(derivatives, np.sin(t[8:-8, None] + np.pi / 2 * np.arange(4)), 1e-10)
    slopes = np.cos(t[8:-8, None] + np.pi / 2 * np.arange(3))
    close((derivatives @ theory.universal_operator(4).T)[:, :3], slopes, 1e-10)
    shifts = theory.shift_coordinates(np.sin(t), 5)
    close((shifts[:-1] @ theory.universal_operator(5).T)[:, :4], shifts[1:, :4], 0)


def test_overlap_is_the_inner_product_of_tones():
    s, weights = np.polynomial.legendre.leggauss(40)
    waves = np.exp(1.5j * np.outer(SPEEDS, s))
    close(theory.overlap(SPEEDS, 1.5), waves * weights / 2 @ waves.conj().T, 1e-13)


def test_crowding_warns_with_the_remedy(model):
    assert not theory.check_crowding(model)
    with pytest.warns(jkoop.JkoopWarning, match="crowding.*longer window .about 6283 delays"):
        jkoop.fit(tones(0.02j * np.array([2, 2.05]), 2000), 0.02, delays=151, rank=4)


def test_a_polynomial_basis_forecasts_but_has_no_modes():
    y = (0.02 * np.arange(2010)) ** 3
    model = jkoop.fit(y[:2000], 0.02, tau=0.503, rank=7, basis=jkoop.Legendre())
    close(jax.jit(lambda m: m.forecast(y[:2000], 10))(model), y[2000:], 1e-9)
    with pytest.warns(jkoop.JkoopWarning, match="no full set of eigenvectors"):
        _ = model.modes
