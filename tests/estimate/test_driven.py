"""With a window and a rank, the default estimator on records that bias the paper's K."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop
from experiments.driven import planted

from ..records import late_onset, oscillator
from ..support import close, miss, noise, paired

RATE = -0.02 + 0.6j
Y = oscillator(RATE, 20_000, np.random.default_rng(0))


@pytest.mark.parametrize("rank", [2, 6])
def test_a_driven_mode_has_its_own_damping(rank):
    model = jkoop.fit(Y, delays=20, rank=rank)
    assert miss(model.eigenvalues, paired([RATE])) < 0.003 and model.estimator == "Instrumental"
    assert model.growth_rates.max() < 0 and (rank > 2 or model.trusted.all())


@pytest.mark.parametrize(("rates", "delays"), [(paired([-0.1 + 0.45j]), 8), ([-0.02], 20)])
def test_so_has_a_broad_resonance_or_a_relaxation(rates, delays):
    y = lfilter([1], np.poly(np.exp(rates)).real, noise(20_000)) + 0.1 * noise(20_000, 1)
    close(jkoop.fit(y, delays=delays, rank=len(rates)).growth_rates, np.real(rates), 0.15)


def test_the_derivative_keeps_the_papers_generator():
    model = jkoop.fit(Y, delays=20, rank=2, estimator=jkoop.Derivative())
    close(model.K, model.basis.generator(), 1e-12)
    assert model.growth_rates[0] > -0.003 and not model.trusted.any()


@pytest.mark.parametrize(("stride", "delays", "rank"), [(1, 100, 15), (2, 50, 15), (20, 50, 5), (20, 20, 8)])
def test_clean_chaos_keeps_it_by_default(lorenz, stride, delays, rank):
    x = np.asarray(lorenz)[::stride]
    model = jkoop.fit(x, delays=delays, rank=rank)
    rule = {"Derivative": jkoop.Derivative(), "Regression": jkoop.Regression()}[model.estimator]
    close(model.step, jkoop.fit(x, delays=delays, rank=rank, estimator=rule).step, 1e-12)


def test_the_papers_lorenz_keeps_its_antisymmetric_generator():
    x = jkoop.simulate(jkoop.systems.Lorenz(), [-8.0, 8.0, 27.0], 1e-3, 100_001)[:, 0]
    model = jkoop.fit(x, 1e-3, delays=100, rank=15)
    assert model.estimator == "Derivative" and model.antisymmetry_defect < 0.02


def test_an_onset():
    case = late_onset(np.random.default_rng(0))
    model = jkoop.fit(case.y, case.dt, delays=100, rank=2)
    assert abs(model.growth_rates[0] / case.modes[0][1] - 1) < 0.05 and model.trusted.all()


def test_the_bridge_with_settings(data):
    from scipy.io import loadmat

    model = jkoop.fit(loadmat(data / "bridge.mat")["rz"].T, 1 / 15, delays=30, rank=12)
    assert model.trusted.all() and np.abs(model.damping_ratios - 0.005).max() < 0.002


def test_a_batch_corrects_only_the_members_that_need_it():
    batch = np.stack([Y[:4000], np.cos(0.6 * np.arange(4000)) + 0.1 * noise(4000)])
    models = jax.jit(jax.vmap(lambda y: jkoop.fit(y, delays=20, rank=2)))(batch)
    assert list(models.estimator) == ["Instrumental", "Regression"]
    close(models.eigenvalues, [jkoop.fit(y, delays=20, rank=2).eigenvalues for y in batch], 1e-10)


def test_the_corrected_rate_has_the_derivative_of_its_call():
    def growth(a):
        return jkoop.fit(Y[:4000] + a * noise(4000), delays=20, rank=2).growth_rates[0]

    close(jax.grad(growth)(0.0), (growth(1e-5) - growth(-1e-5)) / 2e-5, 1e-6)


def test_a_sweeps_model_is_corrected_as_a_fit_is():
    y, rates, delays, rank = planted("driven", 0)
    model = jkoop.sweep(y, delays=[delays], ranks=[rank]).model(delays=delays, rank=rank)
    close(model.eigenvalues, jkoop.fit(y, delays=delays, rank=rank).eigenvalues, 1e-6)
    assert miss(model.eigenvalues, rates) < 0.3 * -rates.real.max()


@pytest.mark.parametrize("length", [300, 3000])
@pytest.mark.parametrize("size", [0, 0.05])
def test_a_borrowed_basis_is_not_trusted_for_a_frequency_that_the_record_lacks(length, size):
    k = np.arange(length)
    basis = jkoop.fit(np.cos(0.3 * k), delays=30, rank=2).basis
    assert jkoop.fit(np.sin(0.3 * k) + size * noise(length), basis=basis).trusted.all()
    model = jkoop.fit(np.cos(0.303 * k) + size * noise(length), basis=basis)
    assert not model.trusted.any() or miss(model.eigenvalues, [0.303j]) < 3e-4
