"""With no settings, noise that changes its level adds no modes, and counts for less where it is loud."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jkoop
from experiments._planted import planted
from jkoop._estimate.modes.exponentials import LinearFit
from jkoop._numerics.namespace import using_numpy

from ..support import miss, noise, paired, trusted_rates

K = np.arange(1500)
RATES = np.array([-0.005 + 0.3j, -0.007 + 0.8j])
ENVELOPE = np.exp(-0.005 * K)
SPREADS = {
    "shot": 0.05 * np.sqrt(ENVELOPE + 0.003),
    "proportional": 0.05 * (ENVELOPE + 0.003),
    "burst at the start": np.where(K < 60, 0.1, 0.005),
    "burst at the end": np.where(K > 1400, 0.1, 0.005),
}


def ringing(rates=RATES):
    return np.exp(np.outer(K, rates)) @ [1, 0.6j]


def check_trusted(model, rates):
    found = trusted_rates(model)
    assert len(found) == len(rates) and miss(found, rates) < 0.1 * np.abs(np.real(rates)).min()


@pytest.mark.parametrize("kind", SPREADS)
def test_only_the_planted_modes_are_trusted(kind):
    check_trusted(jkoop.fit(ringing().real + SPREADS[kind] * noise(len(K))), paired(RATES))


@pytest.mark.parametrize("kind", ["complex", "channels", "gaps", "trajectories", "growing"])
def test_every_form_of_record_is_weighted(kind):
    spread, rates = SPREADS["proportional"], paired(RATES)
    y = ringing().real + spread * noise(len(K))
    if kind == "complex":
        y, rates = ringing() + spread * noise(len(K), complex_=True), RATES
    elif kind == "channels":
        y = np.column_stack([y, ringing().imag + spread * noise(len(K), 1)])
    elif kind == "gaps":
        y[200:230] = y[700] = np.nan
    elif kind == "trajectories":
        y = [y, ringing().imag[:300] + 0.2 * noise(300, 1)]
    else:
        y, rates = y[::-1], -rates
    check_trusted(jkoop.fit(y), rates)


@pytest.mark.parametrize("seed", [2, 282])
def test_kicks_are_not_taken_for_loud_noise(seed):
    taps = planted(seed)
    check_trusted(jkoop.fit(taps.y).select(band=(1e-6, 0.5)), paired(taps.rates))


def test_decaying_counts_give_the_estimate_that_knows_their_variance():
    k = np.arange(4000)
    mean = 2000 * np.exp(-0.004 * k) + 5
    y = np.random.default_rng(0).poisson(mean)
    best, covariance = curve_fit(
        lambda k, size, rate, level: size * np.exp(rate * k) + level, k, y, [2000, -0.004, 5], np.sqrt(mean)
    )
    model = jkoop.fit(y)
    assert model.rank == 2 and model.trusted.all()
    assert miss(model.eigenvalues, [best[1]]) < np.sqrt(covariance[1, 1])


def test_intervals_follow_the_noise():
    spread, wave = SPREADS["shot"], np.exp(RATES[0] * K)
    y = wave.real + spread * noise(len(K))
    # The Cramér–Rao bound, for the growth rate, the frequency and the amplitude's two parts.
    jacobian = np.stack([K * wave.real, K * wave.imag, wave.real, wave.imag]) / spread
    error = np.sqrt(np.linalg.inv(jacobian @ jacobian.T)[0, 0])
    intervals = jkoop.bootstrap(jkoop.fit(y), y, draws=99, steps=10).intervals
    assert np.diff(intervals.growth_rates[0]) == pytest.approx(2 * 1.645 * error, 0.3)
    assert np.diff(intervals.forecast).mean() == pytest.approx(2 * 1.645 * spread[-1], 0.3)


def test_intervals_of_a_record_full_of_gaps():
    y = np.cos(0.3 * K[:400]) + 0.1 * noise(400)
    y[::7] = np.nan
    low, high = jkoop.bootstrap(jkoop.fit(y), y, draws=99).intervals.growth_rates[0]
    error = 0.1 * np.sqrt(24 / 400**3 * 7 / 6)  # the Cramér–Rao bound
    assert high - low == pytest.approx(2 * 1.645 * error, 0.3)


def test_weighted_amplitudes_match_dense_least_squares():
    y, weights = noise((len(K), 2), complex_=True), 1 / SPREADS["burst at the start"] ** 2
    y[77] = np.nan
    roots = np.sqrt(weights[:, None]) * (K != 77)[:, None]
    expected, misfits = np.linalg.lstsq(roots * np.exp(np.outer(K, RATES)), roots * np.nan_to_num(y))[:2]
    with using_numpy():
        fit = LinearFit.of(y, RATES, weights)
    np.testing.assert_allclose(fit.amplitudes, expected, 1e-10)
    assert fit.misfit == pytest.approx(misfits.sum(), 1e-10)
