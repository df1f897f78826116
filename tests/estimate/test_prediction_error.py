"""Feedback, coloured noise, dead time and outliers bias no plant."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop
from experiments._systems import is_near

from ..support import close, miss, noise, rms
from .test_inputs import RATES, respond

LENGTH, GAIN = 1500, 5
SIZES = dict(delays=10, rank=2)


def gain_of(model):
    A, B, C, D = map(np.asarray, model.state_space(minimal=True))
    return (C @ np.linalg.solve(np.eye(len(A)) - A, B) + D).item()


def delayed(u, samples):
    return np.append(np.zeros(samples), u[:-samples])


def coloured(seed):
    return lfilter([1], [1, -0.7], noise(LENGTH, 100 + seed))


def closed_loop(reference, seed):
    u, y, errors = reference * noise(LENGTH, seed), np.zeros(LENGTH), coloured(seed)
    u[:2] -= 0.2 * errors[:2]
    for k in range(2, LENGTH):
        y[k] = 1.5 * y[k - 1] - 0.7 * y[k - 2] + u[k - 1]
        u[k] -= 0.2 * (y[k] + errors[k])
    return y + errors, u


def test_feedback_biases_neither_the_poles_nor_the_gain():
    records = [closed_loop(0.3, seed) for seed in range(9)]
    models = [jkoop.fit(y, inputs=u, **SIZES) for y, u in records]
    close(jkoop.fit(records[0][0], inputs=records[0][1]).eigenvalues, models[0].eigenvalues, 0.01)
    assert np.median([gain_of(model) for model in models]) == pytest.approx(GAIN, 0.15)
    assert np.median([model.growth_rates[0] for model in models]) == pytest.approx(RATES[0].real, 0.15)


@pytest.mark.filterwarnings("ignore:The input does not vary enough")
@pytest.mark.parametrize("settings", [{}, SIZES], ids=str)
def test_with_a_weak_reference_nothing_wrong_is_trusted(settings):
    for seed in range(6 if settings else 1):
        y, u = closed_loop(0.1, seed)
        model = jkoop.fit(y, inputs=u, **settings)
        assert (is_near(model.eigenvalues, RATES).any(1) | ~np.asarray(model.trusted)).all()


def test_the_poles_of_coloured_noise_are_not_the_plants():
    records = [(respond(u) + coloured(seed), u) for seed, u in enumerate(0.3 * noise((6, LENGTH)))]
    models = [jkoop.fit(y, inputs=u, **SIZES) for y, u in records[1:]]
    models.append(jkoop.fit(records[0][0], inputs=records[0][1]))
    assert all(model.rank == 2 and is_near(model.eigenvalues, RATES).any(0).all() for model in models)
    assert np.median([model.growth_rates[0] for model in models]) == pytest.approx(RATES[0].real, 0.15)


@pytest.mark.parametrize("samples", [5, 30, 100])
def test_a_dead_time_is_reported_and_adds_no_pole(samples):
    u, new = noise(LENGTH, samples), noise(400, 1)
    model = jkoop.fit(respond(delayed(u, samples)) + 0.2 * noise(LENGTH), 0.5, inputs=u)
    assert model.rank == 2 and miss(model.eigenvalues / 2, RATES) < 0.005 and model.trusted.all()
    close(model.dead_time, [0.5 * samples], 1e-12)
    truth = respond(delayed(new, samples))
    close(model.forecast(truth[:150], 250, inputs=new), truth[150:], 0.02)


def test_each_input_has_its_own_dead_time_in_every_trajectory():
    us = noise((2, 800, 2))
    ys = [np.outer(respond(delayed(u[:, 0], 12) + u[:, 1]), [1, 2]) for u in us]
    model = jkoop.fit(list(ys + 0.1 * noise((2, 800, 2), 1)), inputs=list(us), **SIZES)
    assert model.dead_time.tolist() == [12, 0] and miss(model.eigenvalues, RATES) < 0.005


def test_a_slow_lag_after_a_long_delay_is_simulated():
    def process(seed):
        u, pole = np.repeat(np.sign(noise(150, seed)), 20), np.exp(-1 / 15)
        return lfilter([0, 1 - pole], [1, -pole], delayed(u, 100)), u

    (y, u), (truth, new) = process(0), process(1)
    model = jkoop.fit(y + 0.05 * noise(len(y), 2), inputs=u)
    assert rms(model.forecast(truth[:200], 2800, inputs=new) - truth[200:]) < 0.05 * truth.std()


def test_an_outlier_changes_nothing():
    u = noise(LENGTH)
    y = respond(u) + 0.2 * noise(LENGTH, 1)
    clean, spoilt = jkoop.fit(y, inputs=u, **SIZES), jkoop.fit(y + 300 * (np.arange(LENGTH) == 500), inputs=u)
    assert spoilt.rank == 2 and miss(spoilt.eigenvalues, clean.eigenvalues) < 5e-4 and spoilt.trusted.all()
    assert "outliers left out: sample 500" in spoilt.notes


def test_the_gradient_under_feedback_is_that_of_differences():
    (y, u), direction = (part[:400] for part in closed_loop(1.0, 0)), noise((2, 400), 3)

    def growth(a):
        return jkoop.fit(y + a * direction[0], inputs=u + a * direction[1], delays=4, rank=2).growth_rates[0]

    close(jax.grad(growth)(0.0), (growth(1e-3) - growth(-1e-3)) / 2e-3, 1e-3)


def test_a_complex_plant_in_coloured_noise():
    u, pole = noise(LENGTH, complex_=True), 0.9 * np.exp(0.4j)
    model = jkoop.fit(lfilter([0, 1], [1, -pole], u) + coloured(0) + 1j * coloured(1), inputs=u, delays=5)
    close(model.discrete_eigenvalues, [pole], 0.01)
