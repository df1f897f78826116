"""Standard errors against closed forms and repeated experiments, and wherever they are shown."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop
from experiments.standard_errors import KINDS, scores
from jkoop._reporting.text import rounded_to

from ..support import close, noise

K = np.arange(600)
Y = np.cos(0.3 * K) + 0.5 * np.sin(0.8 * K) + 0.1 * noise(600)
SIZES = dict(delays=50, rank=4)


@pytest.mark.parametrize("kind", ["tones", "ring-downs", "close tones", "trajectories", "driven", "inputs"])
def test_errors_have_the_size_of_the_scatter(kind):
    """The RMS of n scores itself scatters by 1 / √(2n)."""
    found = scores(KINDS[kind], range(25))[:, :2]
    assert np.sqrt(np.mean(found**2)) == pytest.approx(1, abs=3.5 / np.sqrt(2 * found.size))


@pytest.mark.parametrize("make", [jkoop.fit, lambda y, dt: jkoop.refine(jkoop.fit(y, dt, **SIZES), y)])
def test_a_line_is_at_the_cramer_rao_bound(make):
    errors, bound = make(Y, 0.5).standard_errors, 0.1 * np.sqrt(24 / 600**3) / np.array([1, 1, 0.5, 0.5])
    np.testing.assert_allclose(errors.growth_rates * 0.5, bound, 0.25)
    np.testing.assert_allclose(errors.frequencies * np.pi, bound, 0.25)
    np.testing.assert_allclose(errors.damping_ratios, bound / [0.3, 0.3, 0.8, 0.8], 0.25)
    np.testing.assert_allclose(errors.amplitudes, 0.1 / np.sqrt(2 * 600), 0.25)


def test_the_error_of_a_long_record_falls_as_its_length():
    """Only the record's ends move a regression's tone, each by the mean of a window of noise."""
    k = np.arange(50_000)
    errors = jkoop.fit(np.cos(0.05 * k) + 1e-4 * noise(len(k)), delays=120, rank=2).standard_errors
    np.testing.assert_allclose(2 * np.pi * errors.frequencies, 2e-4 / np.sqrt(120) / len(k), 0.3)


@pytest.mark.parametrize("delays", [10, 40, 80])
def test_a_driven_modes_amplitude_is_its_rms(delays):
    y = lfilter([1], [1, -np.exp(-0.02 + 0.6j)], noise(20_000, complex_=True)).real
    close(jkoop.fit(y, delays=delays, rank=2).amplitudes, y.std() / np.sqrt(2), 0.03)


def test_a_compiled_batch_agrees_with_a_loop():
    def errors(y):
        return jkoop.fit(y, **SIZES, estimator=jkoop.Regression()).standard_errors

    records = np.stack([Y, Y[::-1] + 0.1 * noise(600, 1)])
    close(np.stack(jax.jit(jax.vmap(errors))(records), 1), list(map(errors, records)), 1e-6)


def test_a_selection_keeps_errors_and_intervals():
    model = jkoop.bootstrap(jkoop.fit(Y, **SIZES), Y, draws=9, steps=2)
    fast = model.select(band=(0.1, 0.2))
    close(fast.standard_errors, np.array(model.standard_errors)[:, 2:], 1e-9)
    close(fast.intervals.frequencies, model.intervals.frequencies[2:], 0)
    low, high = fast.intervals.growth_rates[0]
    assert fast.table()[["growth_rate_low", "growth_rate_high"]].values.tolist() == [[low, high]]
    assert fast.intervals.forecast is None and "90% intervals" in repr(fast)


def test_dynamics_that_no_record_gave_have_no_errors():
    model = jkoop.fit(Y, **SIZES)
    changed = model.with_dynamics(step=0.9 * model.step)
    assert np.isnan(changed.standard_errors).all() and "±" not in repr(changed)


def test_the_table_the_text_and_the_plot_show_them():
    model = jkoop.fit(Y, 0.5, **SIZES)
    errors, row = model.standard_errors, model.table().iloc[0]
    close(
        [row.frequency_error, row.amplitude_error], [errors.frequencies[0], 2 * errors.amplitudes[0]], 1e-12
    )
    assert f"{row.amplitude:.4f} ± {row.amplitude_error:.4f}" in repr(model)
    across = jkoop.plot.eigenvalues(model).collections[-1].get_segments()[0]
    close(across[:, 0], row.frequency + np.array([-1, 1]) * row.frequency_error, 1e-12)
    plt.close("all")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.012, "1.235"),
        (1.5, 0.0034, "1.5000"),
        (12345.6, 250.0, "12350"),
        (-3.2109e-7, 2e-9, "-3.211e-07"),
        (1e-9, 0.1, "0"),
        (np.pi, 1e-15, "3.141593"),
        (np.pi, np.nan, "3.141593"),
    ],
)
def test_a_number_shows_the_digits_that_its_error_allows(value, error, text):
    assert rounded_to(value, error, 7) == text


def test_an_offset_has_the_error_of_a_mean():
    assert jkoop.fit(3 + Y).standard_errors.amplitudes[0] == pytest.approx(0.1 / np.sqrt(600), 0.25)


@pytest.mark.parametrize("settings", [{}, {"delays": 4, "rank": 2, "basis": jkoop.CanonicalVariates()}])
def test_a_driven_mode_that_outlasts_many_windows_has_errors_at_the_cramer_rao_bound(settings):
    length, decay = 30_000, 1e-3
    y = lfilter([1], [1, -np.exp(0.9j - decay)], noise(length, complex_=True)).real + 0.1 * noise(length, 1)
    model = jkoop.fit(y, **settings)
    errors, decay_times = model.standard_errors, -model.growth_rates[0] * length
    assert errors.growth_rates[0] * length == pytest.approx(np.sqrt(decay_times), 0.35)
    assert errors.amplitudes[0] / model.amplitudes[0] == pytest.approx(0.5 / np.sqrt(decay_times), 0.35)
