"""Records that are struck, with no settings: the modes keep their rates between the breaks."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop
from experiments._planted import planted
from jkoop._choose.search.segmentation import _misfits, _optimal_partition
from jkoop._numerics.namespace import using_numpy

from ..support import close, noise, trusted_rates

RATES = np.array([-0.004 + 0.23j, -0.009 + 0.61j])
SEEDS = range(2)


def response(force, seed, level=0.03):
    waves = [lfilter([1], [1, -factor], force).imag for factor in np.exp(RATES)]
    return waves[0] + 0.6 * waves[1] + level * noise(len(force), seed)


def impulses(length, samples, rng):
    return np.bincount(samples, rng.uniform(0.4, 1.5, len(samples)), length)


def check_rates(model):
    found = trusted_rates(model)
    found = np.array(sorted(found[found.imag > 0], key=np.imag))
    assert found.imag == pytest.approx(RATES.imag, 0.002) and found.real == pytest.approx(RATES.real, 0.1)
    return next(note for note in model.notes if "struck" in note)


@pytest.mark.parametrize("seed", SEEDS)
def test_many_taps_each_before_the_last_has_died(seed):
    rng = np.random.default_rng(seed)
    force = impulses(4000, 250 * np.arange(16) + rng.integers(0, 120, 16), rng)
    assert "…" in check_rates(jkoop.fit(response(force, seed)))


@pytest.mark.parametrize("seed", SEEDS)
def test_hammer_trials_that_start_before_the_hit(seed):
    rng = np.random.default_rng(seed)
    trials = [response(impulses(800, [hit], rng), seed + hit) for hit in (60, 150, 95)]
    assert "of trajectory 2" in check_rates(jkoop.fit(trials))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_burst_of_noise_is_left_out_and_its_ring_down_is_fitted(seed):
    check_rates(jkoop.fit(response(noise(2000, 10 + seed) * (np.arange(2000) < 600), seed, level=0.05)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_load_that_never_stops_is_not_taken_for_taps(seed):
    model = jkoop.fit(response(noise(4000, 10 + seed), seed))
    assert len(trusted_rates(model)) == 4 and not any("struck" in note for note in model.notes)


def test_a_ring_down_that_dies_at_once_is_not_left_out_as_a_burst():
    record = planted(2103)
    found = trusted_rates(jkoop.fit(record.y))
    assert len(found) == 6
    cramer_rao = np.hypot(record.frequency_error, record.growth_error)
    assert (np.abs(np.subtract.outer(found, record.rates)).min(0) < 2 * cramer_rao).all()


def test_the_misfit_of_every_piece_is_that_of_dense_least_squares():
    blocks, rates = noise((7, 5, 2), complex_=True), np.array([0, 0.02 + 1j, -0.1 - 0.4j])
    blocks[-1] = np.nan
    with using_numpy():
        misfits = _misfits(blocks, rates, 6)
    for start, stop in itertools.combinations(range(7), 2):
        piece = np.concatenate(blocks[start:stop])
        squares = np.linalg.lstsq(np.exp(np.outer(np.arange(len(piece)), rates)), piece)[1].sum()
        close(misfits[stop, stop - start], squares, 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_no_partition_costs_less_than_the_one_found(seed):
    misfits = np.random.default_rng(seed).uniform(0, 2, (9, 9)) * np.arange(9)

    def cost(left_out):
        blocks = np.flatnonzero(left_out)
        return misfits[blocks, np.diff(blocks, prepend=-1) - 1].sum() + 1.0 * len(blocks)

    least = min(cost([*choice, True]) for choice in itertools.product([False, True], repeat=8))
    close(cost(_optimal_partition(misfits, 1.0)), least, 1e-12)
