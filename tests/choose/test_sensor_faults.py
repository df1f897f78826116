"""With no settings, a sensor that clips, sticks, jumps or glitches neither damps nor hides a mode."""

import numpy as np
import pytest

import jkoop
from jkoop._data.sensor_faults import dropouts, saturated

from ..support import miss, noise, paired, tones, trusted_rates

RATES = np.array([0.3j, -0.001 + 0.8j])
K = np.arange(1200)
WAVES = tones(RATES, len(K))


@pytest.mark.parametrize("kind", ["sticks", "reads zero", "one of two channels"])
def test_a_dropout_is_named_and_moves_nothing(kind):
    y = 40 + tones(RATES, len(K), channels=1 + (kind == "one of two channels"))
    y += 0.05 * noise(y.shape)
    whole = jkoop.fit(y)
    for first, last in [(200, 330), (900, 912)]:
        y[first:last, 0] = y[first, 0] if kind == "sticks" else 0
    with pytest.warns(jkoop.JkoopWarning, match="200 to 329, 900 to 911"):
        model = jkoop.fit(y)
    assert model.rank == 5 and model.trusted.all() and miss(model.eigenvalues, paired(RATES)) < 5e-5
    assert np.asarray(model.amplitudes) == pytest.approx(np.asarray(whole.amplitudes), 0.1)


@pytest.mark.parametrize("fault", ["jumps", "pulses"])
def test_jumps_and_pulses_hide_nothing(fault):
    times = K[:, None] - [310, 520, 1010]
    shapes = 30 * (times >= 0) if fault == "jumps" else np.exp(-((times / [4, 6, 9]) ** 2))
    rates = RATES - 0.002
    model = jkoop.fit(tones(rates, len(K)) + shapes @ [2, -3, 1.5] + 0.005 * noise(len(K)))
    found = trusted_rates(model)
    assert len(found) == 4 and miss(found, paired(rates)) < 5e-5


@pytest.mark.parametrize(
    "y",
    [
        np.round(30 * np.cos(0.02 * K)),
        np.clip(WAVES, -1, 1),
        np.maximum(np.cos(0.013 * K), 0),
        np.where(K % 100 < 70, 3 + noise(len(K)), 0),
        np.repeat(WAVES[:200], 6),
        np.random.default_rng(0).poisson(50 * np.exp(-0.01 * K)),
    ],
    ids=["rounded", "clipped", "rectified", "off by night", "held", "counts"],
)
def test_values_that_repeat_by_nature_are_signal(y):
    assert not dropouts(y[:, None].astype(float)).any()


@pytest.mark.parametrize("kind", ["both rails", "one rail", "unsigned counts", "complex"])
def test_clipping_is_named_and_biases_no_damping(kind):
    rates = RATES - 0.004
    y = tones(rates, len(K), real=kind != "complex") + 0.005 * noise(len(K), complex_=kind == "complex")
    clipped = {
        "both rails": np.clip(y.real, -0.7, 0.7),
        "one rail": np.minimum(y.real, 0.5),
        "unsigned counts": np.clip(np.round(512 + 700 * y.real), 0, 1023),
        "complex": np.clip(y.real, -0.7, 0.7) + 1j * np.clip(y.imag, -0.7, 0.7),
    }[kind]
    with pytest.warns(jkoop.JkoopWarning, match="clipped"):
        found = trusted_rates(jkoop.fit(clipped))
    wanted = rates if kind == "complex" else paired(rates)
    assert len(found) == len(wanted) and miss(found, wanted) < 5e-5


@pytest.mark.parametrize(
    "y",
    [
        np.clip(np.cos(0.3 * K), -0.8, 0.8),
        np.maximum(tones(RATES - 0.004, len(K)) + 0.3, 0),
        np.cos(np.pi * K / 10) * np.exp(-0.01 * np.maximum(K - 400, 0)),
        np.round(30 * np.cos(0.1 * K) * np.exp(-0.01 * np.maximum(K - 400, 0))),
        7 + np.random.default_rng(0).poisson(50 * np.exp(-0.004 * K)),
    ],
    ids=["throughout", "rectified", "periodic, then off", "rounded", "counts"],
)
def test_extremes_that_repeat_by_nature_are_not_clipping(y):
    assert not saturated(y[:, None].astype(float)).any()
