"""With no settings, a sensor that sticks, drops out, jumps or glitches neither damps nor hides a mode."""

import numpy as np
import pytest

import jkoop
from jkoop._search.dropouts import dropouts

from .support import miss, noise, paired, tones, trusted_rates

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
