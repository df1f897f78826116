"""Seeded records whose modes are close, slow, brief or absent, and what may be trusted on each."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import butter, firwin, lfilter, sosfilt

from ._misleading import TWO_PI, Case, K


def _phases(rng, count):
    return np.exp(1j * TWO_PI * rng.random(count))


def _driven(rng, rate, shape):
    """Of unit variance, along the last axis."""
    factor = np.exp(rate)
    kicks = rng.normal(size=(*shape, 2)) @ [1, 1j]
    kicks[..., 1:] *= np.sqrt(1 - abs(factor) ** 2)
    return lfilter([1], [1, -factor], kicks).real


def _modes(rates):
    return [(rate.imag / TWO_PI, rate.real) for rate in rates]


def close_free_modes(rng):
    rates = np.array([0.3j - 0.004, 0.304j - 0.004])
    y = (np.exp(np.outer(K, rates)) @ _phases(rng, 2)).real
    return Case(y + 0.02 * rng.normal(size=len(K)), 1, _modes(rates), errors=(1e-4, 0))


def close_driven_modes(rng):
    rates = [0.6j - 0.02, 0.66j - 0.02]
    y = sum(_driven(rng, rate, (20_000,)) for rate in rates)
    return Case(y + 0.3 * rng.normal(size=len(y)), 1, _modes(rates), errors=(2e-3, 4e-3))


def critical_damping(rng):
    y = (1 + 0.02 * K[:600]) * np.exp(-0.02 * K[:600])
    return Case(y + 0.005 * rng.normal(size=len(y)), 1, [(0, -0.02)], errors=(1e-3, 1e-3), cancels=True)


def start_up(rng):
    """A Stuart–Landau oscillator, whose frequency rises from 0.125 to 0.165 as it saturates at −0.2."""
    t = 0.1 * K
    growth = 1 + 1e-4 * np.expm1(0.2 * t)
    phase = TWO_PI * (0.125 * t + 0.04 * np.log(growth) / 0.2 + rng.random())
    y = 0.01 * np.exp(0.1 * t) / np.sqrt(growth) * np.cos(phase)
    return Case(
        y + 0.01 * rng.normal(size=len(t)), 0.1, [(0.165, 0)], [(0.125, 0.1), (0.165, -0.2)], (1e-3, 2e-3)
    )


def pulse_and_ringing(rng):
    """Four resonators are struck by a burst, some of which reaches the sensor directly."""
    rates = np.array([0.25j - 0.003, 0.33j - 0.002, 0.41j - 0.004, 0.5j - 0.003])
    burst = np.exp(-(((K - 100) / 15) ** 2)) * np.cos(0.38 * K + TWO_PI * rng.random())
    waves = [lfilter([1], [1, -np.exp(rate)], burst).imag for rate in rates]
    y = 0.3 * burst + sum(0.3 * wave / np.abs(wave).max() for wave in waves)
    return Case(y + 0.002 * rng.normal(size=len(K)), 1, _modes(rates), errors=(1e-4, 0))


def filtered_multiplets(rng):
    """A free induction decay of eight doublets, whose start a spectrometer's filter delays and spreads."""
    centres = rng.uniform(0.1, 0.3) + 0.06 * np.arange(8) + rng.uniform(0, 0.03, 8)
    rates = 1j * np.append(centres, centres + 0.006) - rng.uniform(1e-3, 2e-3, 16)
    fine = np.exp(np.outer(np.arange(8 * len(K)) / 4, rates)) @ rng.uniform(0.3, 1, 16)
    y = lfilter(firwin(481, 0.24, window="blackman"), 1, fine)[::4]
    return Case(y + 1e-3 * (rng.normal(size=(len(y), 2)) @ [1, 1j]), 1, _modes(rates), errors=(5e-5, 0))


def band_passed_noise(rng):
    low = rng.uniform(0.05, 0.4)
    band = butter(4, [low, low * rng.uniform(1.1, 1.6)], "bandpass", output="sos")
    y = sosfilt(band, rng.normal(size=9000))[1000:]
    return Case(y / y.std() + 0.03 * rng.normal(size=len(y)), 1, [])


def wave_packet(rng):
    y = np.exp(-(((K - rng.uniform(700, 1300)) / 200) ** 2)) * np.cos(0.4 * K + TWO_PI * rng.random())
    return Case(y + 0.02 * rng.normal(size=len(K)), 1, [])


def every_other_sample(rng):
    """The samples cannot tell 2.2 from π − 2.2."""
    y = np.cos(2.2 * K + TWO_PI * rng.random()) + 0.1 * rng.normal(size=len(K))
    return Case(np.where(K % 2, np.nan, y), 1, [])


def rossler(rng):
    """A short stretch can be nearly periodic, so steady lines may be trusted, but no growth or decay."""

    def field(t, x):
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)]

    y = solve_ivp(field, (0, 300), rng.uniform(0, 3, 3), t_eval=100 + 0.1 * K, rtol=1e-8).y[0]
    return Case(y, 0.1, [], [(0, 0)], (5, 0.0025))


def ornstein_uhlenbeck(rng):
    return Case(list(_driven(rng, -0.05, (100, 1000))), 0.1, [(0, -0.5)])


def double_well(rng):
    """dx = (x − x³) dt + √0.3 dW. Its next rate, of the motion within a well, is −2.12."""
    x, samples = rng.choice([-1.0, 1.0], 200), []
    for _ in range(2000):
        for kick in np.sqrt(0.3 * 0.025) * rng.normal(size=(10, 200)):
            x = x + 0.025 * (x - x**3) + kick
        samples.append(x)
    return Case(list(np.transpose(samples)), 0.25, [(0, -0.082)], [(0, -2.12)])


def three_states(rng):
    """Jumps of a Markov chain, seen through two noisy features."""
    generator = np.array([[-0.04, 0.04, 0], [0.04, -0.044, 0.004], [0, 0.004, -0.004]])
    thresholds, states = np.cumsum(expm(generator), 1), [rng.integers(3, size=10)]
    for draws in rng.random((4999, 10, 1)):
        states.append((draws > thresholds[states[-1], :2]).sum(1))
    y = np.array([[1.0, 0], [-1, 0], [0, 2]])[np.transpose(states)] + rng.normal(size=(10, 5000, 2))
    return Case(list(y), 1, _modes(np.linalg.eigvalsh(generator)[:2] + 0j), errors=(0, 5e-4))


HARD = {
    "close free modes": close_free_modes,
    "close driven modes": close_driven_modes,
    "critical damping": critical_damping,
    "a start-up": start_up,
    "a pulse and its ringing": pulse_and_ringing,
    "filtered multiplets": filtered_multiplets,
    "band-passed noise": band_passed_noise,
    "a wave packet": wave_packet,
    "every other sample": every_other_sample,
    "a stretch of Rössler": rossler,
    "Ornstein–Uhlenbeck runs": ornstein_uhlenbeck,
    "a double well": double_well,
    "jumps among three states": three_states,
}
