"""With no settings, scattered gaps neither hide driven modes nor turn coloured noise into lines."""

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import jkoop
from jkoop._choose.search.imputation import autoregression_through_gaps, imputed
from jkoop._numerics.namespace import using_numpy

from .. import records
from ..support import miss, noise, paired, tones, trusted_rates

RATE = -0.02 + 0.6j
K = np.arange(5000)
GAPS = {
    "a fifth at random": np.random.default_rng(1).random(len(K)) < 0.2,
    "every ninth": K % 9 == 4,
    "runs of ten": np.repeat(np.random.default_rng(2).random(len(K) // 10) < 0.1, 10),
}


def driven(gaps):
    y = records.oscillator(RATE, len(K), np.random.default_rng(0))
    return np.where(GAPS[gaps], np.nan, y + 0.2 * y.std() * noise(len(K), seed=5))


@pytest.mark.parametrize("gaps", GAPS)
def test_a_driven_mode_is_found_alone(gaps):
    found = trusted_rates(jkoop.fit(driven(gaps)))
    assert len(found) == 2 and miss(found, paired([RATE])) < 3 * np.sqrt(-RATE.real / len(K))


@pytest.mark.parametrize("gaps", GAPS)
def test_a_tone_in_red_noise_is_found_alone(gaps):
    y = np.cos(0.9 * K[:1500]) + 0.3 * lfilter([1], [1, -0.97], noise(1500))
    found = trusted_rates(jkoop.fit(np.where(GAPS[gaps][:1500], np.nan, y)))
    assert len(found) == 2 and miss(found, paired([0.9j])) < 2e-4


@pytest.mark.parametrize("period, length", [(7, 1), (10, 3)])
def test_regular_gaps_give_a_clean_record_no_aliases(period, length):
    rates = paired([-0.004 + 0.58j, -0.002 + 0.98j, -0.006 + 1.48j])
    y = np.exp(np.outer(K[:600], rates)).sum(1).real
    found = trusted_rates(jkoop.fit(np.where(K[:600] % period < length, np.nan, y)))
    assert len(found) == 6 and miss(found, rates) < 1e-9


def test_the_interval_of_a_driven_mode_has_the_width_of_its_sampling_error():
    y = driven("a fifth at random")[:3000]
    low, high = jkoop.bootstrap(jkoop.fit(y), y, draws=29).intervals.growth_rates[0]
    assert high - low == pytest.approx(2 * 1.645 * np.sqrt(-RATE.real / len(y)), 0.5)


def test_the_spectral_density_keeps_its_peak_and_its_floor():
    y = np.where(GAPS["a fifth at random"], np.nan, lfilter([1], [1, -1.6, 0.9], noise(len(K))))
    frequencies = np.array([0.02, 0.09, 0.3])
    expected = np.abs(np.polyval([1, -1.6, 0.9], np.exp(2j * np.pi * frequencies))) ** -2
    assert np.asarray(jkoop.spectral_measure(y, 1.0, frequencies).density) == pytest.approx(expected, 0.25)


@pytest.mark.parametrize("memories", [[0.8, 0.8], [0.8, -0.7], [0.8 * np.exp(0.7j)]])
def test_imputation_is_the_conditional_mean(memories):
    white = noise((len(memories), 400), complex_=np.iscomplexobj(memories))
    y = np.column_stack([lfilter([1], [1, -m], x) for m, x in zip(memories, white, strict=True)])
    gaps = GAPS["a fifth at random"][:400] & (K[:400] > 5) & (K[:400] < 395)
    y[gaps] = np.nan
    with using_numpy():
        process = autoregression_through_gaps([y], np.zeros(len(memories)))
        banded = imputed(y, process)
    iterated = jax.jit(lambda y: imputed(y, process))(y)
    assert -process.taps[0] == pytest.approx(list(dict.fromkeys(memories)), abs=0.07)
    for channel, tap in enumerate(np.broadcast_to(process.taps[0], len(memories))):
        covariance = toeplitz((-tap) ** K[:400])[:, ~gaps]
        expected = covariance[gaps] @ np.linalg.solve(covariance[~gaps], y[~gaps, channel])
        for filled in (banded, np.asarray(iterated)):
            assert filled[gaps, channel] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("period, measured", [(1000, 300), (100, 30), (48, 36)])
def test_a_logger_that_is_often_off_gives_amplitudes_and_a_forecast(period, measured):
    waves = np.cos(0.3 * K) + 0.5 * np.cos(0.71 * K)
    end = 2000 // period * period + measured
    y = np.where(K % period < measured, waves + 0.1 * noise(len(K)), np.nan)[:end]
    model = jkoop.fit(y)
    assert np.asarray(model.amplitudes) == pytest.approx([0.5, 0.5, 0.25, 0.25], 0.05)
    assert np.asarray(model.forecast(y, 20)) == pytest.approx(waves[end : end + 20], abs=0.1)


@pytest.mark.parametrize("settings", [{}, {"rank": 2}])
@pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")
def test_the_chosen_window_fits_between_long_gaps(settings):
    y = np.where(K % 60 < 14, lfilter([1], [1, -0.9], noise(len(K))), np.nan)[:900]
    assert np.isfinite(jkoop.fit(y, **settings).eigenvalues).all()


@pytest.mark.parametrize(("delays", "missing"), [(3, [-1]), (4, [-3, -1]), (6, [-3, -2, -1])])
def test_a_forecast_predicts_the_gaps_that_leave_its_last_window_undetermined(delays, missing):
    # At a quarter of the sampling rate, every other sample says nothing of one of the two coordinates.
    rates = np.array([0.5j * np.pi] if delays < 6 else [0.3j, 0.5j])
    clean = tones(rates, 403)
    model, history = jkoop.fit(clean, delays=delays, rank=2 * len(rates)), clean[:400] + 1e-6 * noise(400)
    history[missing] = np.nan
    assert np.abs(model.forecast(history, 3) - clean[400:]).max() < 1e-3
    assert np.abs(model.forecast_at(history, 1.0) - clean[400]) < 1e-3 and np.isnan(history[missing]).all()


def test_a_forecast_warns_if_no_window_determines_the_state():
    clean = tones(np.array([0.5j * np.pi + 1e-3j]), 400)
    with pytest.warns(jkoop.JkoopWarning, match="barely determine"):
        jkoop.fit(clean, delays=4, rank=2).forecast(np.where(np.arange(400) % 2, np.nan, clean), 3)
