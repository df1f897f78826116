import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jkoop
from experiments._waits import least_waits
from jkoop import systems

from ..support import close, miss


def reference(field, start, times):
    return solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-13).y.T


@pytest.mark.parametrize(
    "system, field, start, duration",
    [
        (systems.VanDerPol(), lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], 150),
        (systems.VanDerPol(3), lambda t, x: [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0]], [0.1, 0], 150),
        (
            systems.Lorenz(),
            lambda t, x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
            [-8, 8, 27],
            5,
        ),
        (
            systems.Rossler(),
            lambda t, x: [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)],
            [1, 1, 0],
            30,
        ),
        (
            systems.Duffing(),
            lambda t, x: [x[1], 0.5 * np.cos(1.2 * t) - 0.3 * x[1] + x[0] - x[0] ** 3],
            [1, 0],
            30,
        ),
    ],
    ids=["van der pol", "stiffer van der pol", "lorenz", "rossler", "duffing"],
)
def test_systems_match_scipy(system, field, start, duration):
    states = jkoop.simulate(system, start, duration / 300, 301)
    assert np.abs(states - reference(field, start, np.linspace(0, duration, 301))).max() < 1e-6


def test_a_transient_is_dropped_with_time_running_on():
    states = jkoop.simulate(lambda t, x: jnp.cos(t) + 0 * x, [0.0], 0.1, 20, transient=3.3)
    close(states[:, 0], np.sin(3.3 + 0.1 * np.arange(20)), 1e-10)


def test_linear_systems_have_the_spectrum_asked_for():
    system = systems.Linear.with_spectrum([-0.1 + 2j, -0.1 - 2j, -0.5])
    assert miss(system.eigenvalues, [-0.1 + 2j, -0.1 - 2j, -0.5]) < 1e-12
    close(jkoop.simulate(system, [1, 2, 3], 1.0, 4)[3], expm(3 * np.asarray(system.matrix)) @ [1, 2, 3], 1e-9)
    values = systems.Linear.random(jax.random.key(1), 3, band=(2, 4)).eigenvalues
    assert np.abs(values.real).max() < 1e-12 and (np.abs(np.abs(values) - 3) <= 1).all()


def test_schrodinger_follows_its_exact_solution():
    system = systems.NonlinearSchrodinger(points=768, length=44)
    times = np.linspace(0, np.pi / 2, 9)
    close(system.breather(0), 2 / np.cosh(system.grid), 1e-14)
    close(jkoop.simulate(system, system.breather(0), times[1], 9), system.breather(times), 1e-6)


def test_vmap_and_grad_reach_the_parameters():
    def end(rate, start):
        return jkoop.simulate(systems.VectorField(lambda t, x, p: p * x, rate), [start], 0.5, 3)[-1, 0]

    rates = np.array([-1.0, 0.5])
    slopes = jax.vmap(jax.grad(end, (0, 1)), (0, None))(rates, 2.0)
    close(np.array(slopes), [2 * np.exp(rates), np.exp(rates)], 1e-9)


def test_a_failed_solve_is_reported():
    def explode(start):
        return jkoop.simulate(lambda t, x: x**2, start, 0.3, 6, max_steps=200)

    with pytest.raises(RuntimeError, match="failed before sample 4"):
        explode(np.ones(1))
    states = jax.vmap(explode)(np.array([[1.0], [-1.0]]))[..., 0]
    assert np.isnan(states[0, 4:]).all()
    close(states[1], -1 / (1 + 0.3 * np.arange(6)), 1e-9)


@pytest.mark.parametrize(
    "start, dt, samples, message",
    [([1, 2], 0.1, 5, "vector of 3"), ([1, 2, 3], 0, 5, "positive"), ([1, 2, 3], 0.1, 10**13, "GB")],
)
def test_bad_arguments(start, dt, samples, message):
    with pytest.raises(ValueError, match=message):
        jkoop.simulate(systems.Lorenz(), start, dt, samples)


@pytest.mark.parametrize(
    "solver", [diffrax.Heun(), diffrax.Bosh3(), diffrax.Tsit5(), diffrax.Euler()], ids=type
)
def test_fixed_steps_are_diffraxs_own(solver):
    def field(t, x, _=None):
        return jnp.stack([x[1], jnp.cos(t) - x[0] ** 3])

    start = jnp.array([1.0, 0.5])
    wanted = diffrax.diffeqsolve(diffrax.ODETerm(field), solver, 0, 0.875, 1 / 32, start).ys[0]
    close(
        jkoop.simulate(field, start, 0.125, 5, transient=0.375, substeps=4, solver=solver)[-1], wanted, 1e-13
    )


def test_fixed_steps_that_are_too_long_fail():
    with pytest.raises(RuntimeError, match="more substeps"):
        jkoop.simulate(systems.VanDerPol(), [2.0, 0.0], 1.0, 9, substeps=1, solver=diffrax.Bosh3())


@pytest.mark.parametrize(("substeps", "most"), [(None, 4), (2, 0)])
def test_a_sample_seldom_waits_for_the_host(substeps, most):
    def run(start):
        return jkoop.simulate(systems.Lorenz(), start, 0.01, 101, substeps=substeps)

    assert least_waits(run, np.ones(3)) <= 100 * most


def test_kuramoto_sivashinsky_under_vmap_matches_an_implicit_solver():
    from scipy.integrate import solve_ivp

    k, angles = 2 * np.pi / 22 * np.arange(17), 2.6 * np.linspace(0, 2 * np.pi, 32)
    start = np.cos(angles) * (1 + np.sin(angles))  # it is not periodic, so every wavenumber is in it

    def run(nu):
        return jkoop.simulate(jkoop.systems.KuramotoSivashinsky(nu, 32), start, 1.0, 11)

    def slope(t, u, nu):
        return np.fft.irfft((k**2 - nu * k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    for nu, found in zip((1.0, 2.0), jax.vmap(run)(np.array([1.0, 2.0])), strict=True):
        wanted = solve_ivp(slope, (0, 10), start, "Radau", np.arange(11), args=(nu,), rtol=1e-9, atol=1e-11)
        close(found, wanted.y.T, 1e-5)
    close(jkoop.systems.KuramotoSivashinsky(2.0, 32).vector_field(0, start), slope(0, start, 2.0), 1e-12)


KEYS = jax.random.split(jax.random.key(0), 200)


def ornstein_uhlenbeck(key, sigma=0.7, samples=200):
    drift = systems.Linear(np.array([[-2.0]]))
    return jkoop.simulate(drift, 0.0, 0.5, samples, diffusion=lambda t, x: sigma, key=key, transient=5.0)[
        :, 0
    ]


def test_ornstein_uhlenbeck_has_its_variance_and_autocorrelation():
    x = np.asarray(jax.vmap(ornstein_uhlenbeck)(KEYS))
    covariances = [np.mean(x[:, lag:] * x[:, : 200 - lag]) for lag in range(4)]
    close(covariances, 0.7**2 / 4 * np.exp(-np.arange(4)), 0.02)
    assert (ornstein_uhlenbeck(KEYS[0]) == ornstein_uhlenbeck(KEYS[0])).all() and (x[0] != x[1]).all()
    close(ornstein_uhlenbeck(KEYS[0], samples=50), x[0, :50], 1e-12)
    close(jax.grad(lambda sigma: ornstein_uhlenbeck(KEYS[0], sigma)[-1])(0.7), x[0, -1] / 0.7, 1e-10)


def test_noise_is_itos_and_a_state_has_any_shape():
    x = jkoop.simulate(lambda t, x: -x, np.ones((200, 100)), 0.2, 6, diffusion=lambda t, x: x, key=KEYS[0])
    assert x.shape == (6, 200, 100)
    close(x.mean((1, 2)), np.exp(-0.2 * np.arange(6)), 0.01)
    close(jkoop.simulate(lambda t, x: 1j * x.T, np.eye(2) + 0j, 1.0, 2)[1], np.exp(1j) * np.eye(2), 1e-9)


def test_a_matrix_of_gains_correlates_the_noise():
    gains = np.array([[1.0, 0, 0.5], [-1, 2, 0]])
    x = jkoop.simulate(lambda t, x: 0 * x, [0.0, 0.0], 0.1, 20_000, diffusion=gains, key=KEYS[0], substeps=3)
    close(np.cov(np.diff(x, axis=0).T), 0.1 * gains @ gains.T, 0.03)


@pytest.mark.parametrize(
    "settings, message",
    [
        (dict(diffusion=1.0), "key="),
        (dict(key=KEYS[0]), "diffusion="),
        (dict(diffusion=np.ones(2), key=KEYS[0]), r"shape \(2,\)"),
        (dict(diffusion=1.0, key=KEYS[0], solver=diffrax.ShARK()), "drift alone"),
        (dict(diffusion=1.0, key=KEYS[0], substeps=1), "more substeps"),
    ],
)
def test_bad_noise(settings, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        jkoop.simulate(systems.Lorenz(), [1.0, 2, 3], 0.2, 5, **settings)
