import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop

from ..support import hankel, miss, noise, tones

RATES = np.array([0.3j, 0.71j, 1.4j])


def choice(y, delays, rule=None):
    matrix = hankel(y, delays)
    sigma = np.linalg.svd(matrix, compute_uv=False)
    return (rule or jkoop.GavishDonoho()).choose(sigma, (sigma**2).sum(), matrix.shape)


@pytest.mark.parametrize("level", [0, 1e-12, 1e-6, 0.1, 1])
@pytest.mark.parametrize("delays", [30, 200])
def test_the_threshold_finds_planted_tones(level, delays):
    assert choice(tones(RATES, 2000) + level * noise(2000), delays) == 6


@pytest.mark.parametrize("memory", [0.5, 0.9, 0.98])
def test_coloured_noise_is_not_taken_for_many_modes(memory):
    y = tones(RATES, 5000) + 0.05 * lfilter([1], [1, -memory], noise(5000))
    sigma = np.linalg.svd(hankel(y, 200), compute_uv=False)
    plain_threshold = (sigma > 1.5 * np.median(sigma)).sum()
    assert 6 <= choice(y, 200) <= plain_threshold / 3


@pytest.mark.parametrize("delays", [2, 3, 4, 8])
def test_a_tiny_window_keeps_its_tone(delays):
    assert choice(np.sin(0.5 * np.arange(300)), delays) == 2


def test_white_noise_gets_the_smallest_model():
    assert choice(noise(2000), 100) == 1


def test_energy_keeps_the_share_asked_for():
    y = 10 * np.sin(0.3 * np.arange(2000)) + np.sin(np.arange(2000))
    assert [choice(y, 100, jkoop.Energy(share)) for share in (0.4, 0.9, 0.999)] == [1, 2, 4]


def test_fit_applies_the_rule_and_says_so():
    y = tones(RATES, 2000) + 0.1 * noise(2000)
    model = jkoop.fit(y, delays=200)
    assert (model.rank, model.notes) == (6, ("rank 6 chosen by GavishDonoho",))
    assert miss(model.eigenvalues, RATES) < 1e-3
    assert jkoop.fit(y, delays=200, rank=jkoop.Energy(0.98)).rank == 6
