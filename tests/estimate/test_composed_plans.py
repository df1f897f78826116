"""Selections and refinements on other records, and what models with inputs gain from plans that compose."""

import jax
import numpy as np
import pytest
from scipy.signal import dlsim, lfilter

import jkoop
from jkoop import Status

from ..support import close, miss, noise, paired, rms

K = np.arange(500)
U = 0.7 + noise(520, 1)
POLES = np.array([0.9, 0.9 * np.exp(0.9j)])
GENTLE = lfilter([0, 1], [1, -0.9], U)
SHARP = lfilter([0, 1], np.poly(paired(POLES[1:])).real, U)
RESPONSE = GENTLE + SHARP + 0.5 * U + 3


def two_tones(speed=0.3, size=1.0, seed=0):
    return size * np.cos(speed * K) + 0.6 * np.sin(0.8 * K) + 0.05 * noise(len(K), seed)


@pytest.fixture(scope="module")
def slow():
    return jkoop.fit(two_tones(), delays=30, rank=4, estimator=jkoop.Regression()).select([0])


@pytest.fixture(scope="module")
def plant():
    return jkoop.fit(RESPONSE[:500], inputs=U[:500], delays=8, rank=3)


def test_a_selection_follows_its_mode_when_another_becomes_the_strongest(slow):
    assert miss(paired([0.33j]), slow.refit(two_tones(0.33, size=0.2)).eigenvalues) < 1e-3


def test_a_selection_refits_under_jit_vmap_and_grad(slow):
    def speed(wanted):
        y = jax.numpy.cos(wanted * K) + two_tones(size=0)
        return slow.refit(y).eigenvalues[0].imag

    speeds, slopes = jax.jit(jax.vmap(jax.value_and_grad(speed)))(np.array([0.28, 0.33]))
    close(speeds, [0.28, 0.33], 1e-3)
    close(slopes, [1, 1], 0.03)


def test_a_selection_has_the_intervals_of_its_modes_in_the_whole_model(slow):
    whole = jkoop.fit(two_tones(), delays=30, rank=4, estimator=jkoop.Regression())
    own, every = (jkoop.bootstrap(one, two_tones(), draws=19, steps=3).intervals for one in (slow, whole))
    close(own.growth_rates, every.growth_rates[:2], 1e-6)
    close(np.diff(own.forecast), np.diff(every.forecast), 1e-9)
    close(own.forecast.mean(1), np.cos(0.3 * np.arange(500, 503)), 0.1)


def test_a_refinement_follows_a_mode_that_has_moved_by_many_cycles():
    refined = jkoop.refine(jkoop.fit(two_tones(), delays=30, rank=4), two_tones())
    assert miss(refined.refit(two_tones(0.42, seed=1)).eigenvalues, [0.42j, 0.8j]) < 1e-4


def test_a_selection_with_inputs_is_its_modes_response_with_the_direct_term(plant):
    sharp, wanted = plant.select(band=(0.1, 0.2)), SHARP + 0.5 * U + 3
    close(sharp.forecast(RESPONSE[:500], 20, inputs=U), wanted[500:], 1e-7)
    close(sharp.reconstruct(RESPONSE, inputs=U), wanted, 1e-7)
    for minimal in (False, True):
        close(dlsim((*map(np.asarray, sharp.state_space(minimal=minimal)), 1), U)[1][:, 0], wanted - 3, 1e-7)
    with pytest.raises(ValueError, match="needs 8 samples"):
        sharp.forecast(RESPONSE[:5], 2, inputs=U[:7])


def test_a_centred_selection_keeps_the_level_of_the_mean_input():
    model = jkoop.fit(RESPONSE, inputs=U, delays=8, rank=3, preprocess=jkoop.Preprocess(center=True))
    wanted = SHARP + 0.5 * U + 3 + U.mean() / (1 - 0.9)
    close(model.select(band=(0.1, 0.2)).reconstruct(RESPONSE, inputs=U), wanted, 1e-7)


def test_selecting_every_mode_keeps_the_noise_and_the_dead_time():
    y = np.append(np.zeros(7), RESPONSE[:-7] - 3) + lfilter([0.05], [1, -0.8], noise(520, 2))
    model = jkoop.fit(y[:500], inputs=U[:500], delays=8, rank=3)
    assert model.dead_time[0] >= 6
    close(model.select().forecast(y[:500], 20, inputs=U), model.forecast(y[:500], 20, inputs=U), 1e-9)


def test_the_parts_of_a_driven_record(plant):
    parts = plant.decompose(RESPONSE, {"trend": (0, 0.1), "sharp": (0.1, 0.2)}, inputs=U)
    for name, wanted in {"trend": GENTLE + 3, "sharp": SHARP, "remainder": 0.5 * U}.items():
        close(parts[name], wanted, 1e-7)
    with pytest.raises(ValueError, match="Pass inputs="):
        plant.decompose(RESPONSE)


def test_track_follows_a_plant_that_changes():
    u, poles, state, y = noise(1600), np.linspace(0.5, 0.9, 1600), 0, []
    for now, pole in zip(u, poles, strict=True):
        y.append(state)
        state = pole * state + now
    moving = jkoop.track(y + 0.05 * noise(1600, 1), inputs=u, segment=400, hop=400, delays=4, rank=1)
    close(moving.discrete_eigenvalues[:, 0].real, poles[200::400], 0.02)


def test_a_sweep_with_inputs_has_the_cells_of_single_fits_and_finds_the_order():
    y = RESPONSE + 0.1 * noise(520, 3)
    with pytest.warns(jkoop.JkoopWarning, match="do not fit"):
        grid = jkoop.sweep(
            y, inputs=U, delays=[8, 600], ranks=[1, 3], horizon=10, closures=[jkoop.LinearClosure()]
        )
    single = jkoop.fit(y, inputs=U, delays=8, rank=3)
    close(grid.eigenvalues[0, 1], single.eigenvalues, 1e-9)
    close(grid[0, 1].forecast(y[:500], 20, inputs=U), single.forecast(y[:500], 20, inputs=U), 1e-9)
    assert grid.best().rank == 3 and miss(grid.best().discrete_eigenvalues, POLES) < 0.01
    assert grid.forecast_error[0, 1] == pytest.approx(0.1, 0.2) and 0.1 < grid.closed_error[0, 1, 0] < 0.2
    assert (
        grid.mean_error == pytest.approx(rms(y[grid.cut + 8 :] - y[: grid.cut].mean()), 0.1)
        and grid.table().shape[0] == 4
    )
    assert np.isnan(grid.eigenvalues[1]).all() and (grid.status[1] & Status.TOO_FEW_WINDOWS.value).all()


def test_a_sweep_with_inputs_passes_through_jit():
    def errors(y):
        settings = dict(delays=[6], ranks=[3], horizon=5, estimator=jkoop.Instrumental())
        return jkoop.sweep(y, inputs=U, **settings).forecast_error

    y = RESPONSE + 0.1 * noise(520, 3)
    close(jax.jit(errors)(y), errors(y), 1e-7)
