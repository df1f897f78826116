"""With no settings, a mode whose damping or frequency changes is one mode, and close modes are still two."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop

from ..support import miss, noise, paired, rms, trusted_rates

K = np.arange(1500)
T = K / len(K)
CARRIER = np.exp(0.4j * K + 1j)
ENVELOPES = {  # each with the least and the most that its rate is, in units of the record
    "dry friction": (1 - 0.8 * T, -5, -0.8),
    "friction that stops it": (np.maximum(1 - 1.1 * T, 0), -8, -1.1),
    "drag": (1 / (1 + 8 * T), -8, -0.8),
    "gaussian": (np.exp(-((4 * T) ** 2)), -16, 0),
}


def only_trusted_rate(model):
    found = trusted_rates(model)
    assert len(found) == 2
    return found[found.imag.argmax()]


@pytest.mark.parametrize("law", ENVELOPES)
def test_a_decay_that_is_not_exponential_is_one_mode_with_a_warning(law):
    envelope, fastest, slowest = ENVELOPES[law]
    with pytest.warns(jkoop.JkoopWarning, match="frequency 0.1273 changes its growth rate"):
        rate = only_trusted_rate(jkoop.fit((envelope * CARRIER).real + 0.005 * noise(len(K)), 0.5)) * 0.5
    assert abs(rate.imag - 0.4) < 2e-4 and fastest < rate.real * len(K) < slowest


def test_the_warning_gives_the_growth_rates_of_a_gaussian_early_and_late():
    with pytest.warns(jkoop.JkoopWarning):
        model = jkoop.fit((ENVELOPES["gaussian"][0] * CARRIER).real + 0.005 * noise(len(K)), 1 / len(K))
    *_, early, _, late = model.notes[-1].split()
    # The rate is -32 t, and 30% and 70% of the envelope's area lie before t = 0.068 and 0.183.
    assert -32 * 0.068 < float(early) < 0 and -32 * 0.4 < float(late) < -32 * 0.183


@pytest.mark.parametrize("form", ["real", "complex", "channels", "trajectories", "gaps"])
def test_a_stiffening_spring_gives_its_eigenvalue_at_small_amplitude(form):
    def ring(size):
        return size * np.exp(-4 * T + 2j * size**2 * (1 - np.exp(-8 * T))) * CARRIER

    y = {
        "real": ring(1).real + 0.005 * noise(len(K)),
        "complex": ring(1) + 0.005 * noise(len(K), complex_=True),
        "channels": (ring(1)[:, None] * [1, 0.5j, -0.7]).real + 0.005 * noise((len(K), 3)),
        "trajectories": [ring(size).real + 0.005 * noise(len(K), i) for i, size in enumerate([1, 0.8])],
        "gaps": np.where((K // 60 == 4) | (K % 97 == 5), np.nan, ring(1).real + 0.005 * noise(len(K))),
    }[form]
    with pytest.warns(jkoop.JkoopWarning, match="changes its frequency by -"):
        found = trusted_rates(jkoop.fit(y))
    assert len(found) == 1 + (form != "complex") and miss(found, [0.4j - 4 / len(K)]) < 0.5 / len(K)


def test_hum_that_wanders_is_one_mode_beside_a_ring_down():
    hum, rate = 0.5 * np.cos(1.1 * K + 0.8 * np.sin(5 * T)), -0.004 + 0.4j
    y = np.exp(rate * K).real + hum + 0.005 * noise(len(K))
    with pytest.warns(jkoop.JkoopWarning, match="changes its frequency"):
        model = jkoop.fit(y[:-30])
    found = trusted_rates(model)
    assert len(found) == 4 and miss(found, [rate]) < 2e-5 and miss(found, [1.1j]) < 4 / len(K)
    assert rms(model.forecast(y[:-30], 30) - y[-30:]) < 0.05


@pytest.mark.parametrize("rates", [[-7, -8 + 10j], [-3, -18 + 4j], [0, 4j], [0, -6 + 5j]], ids=str)
@pytest.mark.parametrize(("phase", "level"), [(0.5, 0.003), (3, 0.003), (3, 0.02)])
def test_overlapping_modes_stay_two(rates, phase, level):
    rates = 0.4j + np.array(rates) / len(K)
    y = (np.exp(np.outer(K, rates)) @ [1, 0.7 * np.exp(1j * phase)]).real + level * noise(len(K))
    found = trusted_rates(jkoop.fit(y))
    assert len(found) == 4 and miss(found, paired(rates)) < 50 * level / len(K)


@pytest.mark.parametrize(("at", "detuning", "level"), [(300, 0, 0.03), (700, 0, 0.03), (700, 0.002, 0.01)])
def test_a_resonator_whose_drive_is_switched_off_gives_its_damping(at, detuning, level):
    rate, times = -0.005 + 0.4j, np.arange(-4000, len(K))
    drive = np.exp(1j * (0.4 + detuning) * times) * (times < at)
    y = -rate.real * lfilter([1], [1, -np.exp(rate)], drive).real[-len(K) :] + level * noise(len(K))
    found = trusted_rates(jkoop.fit(y))
    assert len(found) == 4 and miss(found, [rate]) < 0.05 * -rate.real
    assert miss(found, [1j * (0.4 + detuning)]) < 1 / at


def test_a_record_of_few_decay_times_says_that_the_damping_is_rough():
    y = lfilter([1], [1, -np.exp(0.4j - 2 / len(K))], noise(5 * len(K), 2)).real[-len(K) :]
    with pytest.warns(jkoop.JkoopWarning, match="decay times"):
        assert abs(only_trusted_rate(jkoop.fit(y)).imag - 0.4) < 5 / len(K)


@pytest.mark.filterwarnings("ignore:Spectral crowding")
def test_a_clean_resonance_that_grows_linearly_is_a_repeated_eigenvalue():
    y = (T * CARRIER).real
    model = jkoop.fit(y[:500])
    assert model.rank == 4 and rms(model.forecast(y[:500], 100) - y[500:600]) < 1e-6
