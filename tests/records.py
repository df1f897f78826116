"""Small records of the kinds that people measure, each with its modes as (frequency, growth rate)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

TWO_PI = 2 * np.pi


class Case(NamedTuple):
    y: np.ndarray
    dt: float
    modes: list[tuple[float, float]]
    driven: bool = False


def oscillator(rate, length, rng):
    """A second-order autoregression with the poles exp(rate) and its conjugate, of unit spread."""
    y = lfilter([1], np.poly(np.exp([rate, np.conj(rate)])).real, rng.normal(size=length + 5000))[5000:]
    return y / y.std()


def ring_down(rng):
    t, modes = np.arange(2000) * 1e-3, [(31, -6), (83, -9), (170, -14)]
    waves = [np.exp(g * t) * np.cos(TWO_PI * f * t + phase) for phase, (f, g) in enumerate(modes)]
    return Case([1, 0.6, 0.3] @ np.array(waves) + 0.01 * rng.normal(size=2000), 1e-3, modes)


def late_onset(rng):
    t = np.arange(1800) * 1e-3
    y = np.append(np.zeros(200), np.exp(-1.5 * t) * np.cos(TWO_PI * 31 * t))
    return Case(y + 0.001 * rng.normal(size=2000), 1e-3, [(31, -1.5)])


def taps(rng):
    t = np.maximum(np.arange(2000)[:, None] - [0, 430, 900, 1510], 0) * 1e-3
    y = (np.exp(-12 * t) * np.sin(TWO_PI * 60 * t)).sum(1)
    return Case(y + 0.005 * rng.normal(size=2000), 1e-3, [(60, -12)])


def _free_induction_decay(rng):
    modes, t = [(120, -3), (-210, -5)], np.arange(2000) * 1e-3
    y = np.exp(np.outer(t, [g + 1j * TWO_PI * f for f, g in modes])) @ [1, 0.5]
    return Case(y + 0.005 * rng.normal(size=(2000, 2)) @ [1, 1j], 1e-3, modes)


def padded_after(rng):
    case = _free_induction_decay(rng)
    return case._replace(y=case.y * (np.arange(2000) < 1000))


def padded_before(rng):
    case = _free_induction_decay(rng)
    return case._replace(y=np.append(np.zeros(70), case.y))


def ambient(rng):
    return Case(oscillator((-0.377 + 6j * np.pi) * 0.01, 60_000, rng), 0.01, [(3, -0.377)], True)


def ambient_in_noise(rng):
    y = oscillator(-0.02 + 0.6j, 20_000, rng) + 0.3 * rng.normal(size=20_000)
    return Case(y, 1.0, [(0.6 / TWO_PI, -0.02)], True)


def driven_state(rng):
    step, states = expm(np.array([[-0.2, 2], [-2, -0.2]]) * 0.05), [np.zeros(2)]
    for kick in rng.normal(size=(20_000, 2)) * np.sqrt(0.05):
        states.append(step @ states[-1] + kick)
    return Case(np.array(states[1:]), 0.05, [(2 / TWO_PI, -0.2)], True)


def square_wave(rng):
    y = 3 + 2 * np.sign(np.sin(TWO_PI * 0.25 * np.arange(2500) * 0.004 - 3))
    return Case(y + 0.04 * rng.normal(size=2500), 0.004, [(0.25 * n, 0) for n in range(1, 500, 2)])


def _tones():
    return np.sin(TWO_PI * np.outer(np.arange(1000) * 0.01, [3, 7.3]))


def huge_offset(rng):
    return Case(1e6 + _tones() @ [1, 0.5] + 0.2 * rng.normal(size=1000), 0.01, [(3, 0), (7.3, 0)])


def spike(rng):
    y = _tones() @ [1, 0.5] + 0.05 * rng.normal(size=1000) + 50 * (np.arange(1000) == 995)
    return Case(y, 0.01, [(3, 0), (7.3, 0)])


def unlike_units(rng):
    return Case(
        [1e5, 0] + (_tones() + 0.1 * rng.normal(size=(1000, 2))) * [300, 0.01], 0.01, [(3, 0), (7.3, 0)]
    )
