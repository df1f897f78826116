"""Seeded records that many exponentials can fit, though few of those are modes, and what may be trusted."""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

TWO_PI = 2 * np.pi
K = np.arange(2000)


class Case(NamedTuple):
    """Modes are (frequency, growth rate). The `wanted` must be trusted, and the `allowed` may be."""

    y: Any
    dt: float
    wanted: list[tuple[float, float]]
    allowed: list[tuple[float, float]] = []
    errors: tuple[float, float] = (0, 0)
    """How far off a frequency and a growth rate may be, beyond a fifth of the growth rate."""
    settings: dict[str, int] = {}
    cancels: bool = False
    """Whether its true modes are several times its size, as the terms of a repeated eigenvalue are."""


def step_after_baseline(rng):
    y = 1 - np.exp(-0.6 * np.maximum(0.005 * K - 2, 0))
    return Case(y + 0.01 * rng.normal(size=len(K)), 0.005, [(0, -0.6)])


def rise_and_decay(rng):
    s = np.maximum(0.05 * K - 10, 0)
    return Case(np.exp(-s / 8) - np.exp(-s) + 0.01 * rng.normal(size=len(K)), 0.05, [(0, -0.125), (0, -1)])


def bump(rng):
    return Case(np.exp(-((K / 200 - 5) ** 2)) + 0.02 * rng.normal(size=len(K)), 1, [])


def line(rng):
    return Case(K / 2000 + 0.05 * rng.normal(size=len(K)), 1, [], [(0, 0)], (0, 1e-3))


def _periodic(shape, period):
    """Seed 0 has no noise, and starts at the start of a cycle."""

    def case(rng):
        plain = rng.bit_generator.seed_seq.entropy == 0
        y = shape((K + (0 if plain else rng.integers(period))) % period) * 1.0
        y += (0 if plain else rng.choice([0, 1e-3, 1e-2])) * rng.normal(size=len(K))
        harmonics = [(n / period, 0) for n in range(1, period // 2 + 1)]
        # These are three standard errors of a harmonic that is just significant.
        return Case(y, 1, harmonics[:1], harmonics, (0.3 / len(K), 2 / len(K)))

    return case


rectified_sine = _periodic(lambda k: np.maximum(0, np.sin(TWO_PI * k / 400)), 400)
pulse_train = _periodic(lambda k: k < 15, 150)
sawtooth = _periodic(lambda k: k / 400, 400)
wide_pulses = _periodic(lambda k: k < 40, 400)
impulses = _periodic(lambda k: k == 0, 400)


def drifting_pair(rng):
    s = np.maximum(np.arange(4096) / 1024 - 0.08, 0)
    y = sum(np.exp(-0.3 * s) * np.sin(TWO_PI * f * (s + np.expm1(-0.6 * s) / 600)) for f in (20, 21.4))
    return Case(y + 0.003 * rng.normal(size=len(s)), 1 / 1024, [(20, -0.3), (21.4, -0.3)], errors=(0.05, 0))


def knock_at_the_end(rng):
    y = rng.normal(size=(25_000, 3)) * [0.1, 0.1, 0.2]
    mode = lfilter([1], np.poly(np.exp([-0.01 + 0.26j, -0.01 - 0.26j])).real, rng.normal(size=27_000))[2000:]
    y[:, 2] += mode / mode.std()
    k = np.arange(90)[:, None]
    y[-90:] += 6 * (k / 89) ** 2 * np.sin(k * rng.uniform(0.3, 2, 3) + rng.uniform(0, TWO_PI, 3))
    return Case(y, 1, [(0.26 / TWO_PI, -0.01)], errors=(5e-4, 1e-3))


def trajectories(rng):
    """Van der Pol's Koopman eigenvalues are whole multiples of its frequency and its Floquet exponent."""

    def field(t, x):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]

    times, frequency = 0.1 * np.arange(400), 0.9429558475 / TWO_PI
    y = [
        solve_ivp(field, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11).y.T
        for start in rng.uniform(-3, 3, (32, 2))
    ]
    lattice = [(n * frequency, -1.059 * m) for n in range(60) for m in range(6)]
    return Case(y, 0.1, [(frequency, 0)], lattice, (0.01, 0.03))


def trajectories_with_settings(rng):
    return trajectories(rng)._replace(settings={"delays": 60, "rank": 50})


def long_sound(rng):
    """Eight pairs of partials, whose pitch falls by 0.02% as the sound dies, in 16 bits."""
    t = np.arange(1_000_000) / 44_100
    centres = 220 * np.array([1, 2, 2.4, 3, 4, 5.3, 6.7, 8.2]) * rng.uniform(0.98, 1.02, 8)
    modes = [(f + d, g) for f, g in zip(centres, -np.geomspace(0.15, 2, 8), strict=True) for d in (0, 1.3)]
    clock = t - 2e-4 * np.expm1(-0.3 * t) / 0.3
    y = sum(
        rng.uniform(0.5, 1) / (1 + i / 4) * np.exp(g * t) * np.sin(TWO_PI * (f * clock + rng.random()))
        for i, (f, g) in enumerate(modes)
    )
    return Case(np.round(30_000 * y / np.abs(y).max()), t[1], modes[:6], modes, (0.4, 0.05))


SHORT = {
    "a step after a baseline": step_after_baseline,
    "a rise and a decay after a baseline": rise_and_decay,
    "a bump": bump,
    "a line": line,
    "a rectified sine": rectified_sine,
    "a pulse train": pulse_train,
    "five cycles of a sawtooth": sawtooth,
    "five wide pulses": wide_pulses,
    "five impulses": impulses,
    "a drifting pair": drifting_pair,
    "a knock at the end": knock_at_the_end,
    "trajectories off a limit cycle, with settings": trajectories_with_settings,
}


def score(case, model):
    """How many wanted modes are not trusted, and the trusted modes that are wrong. Constants apart."""
    rates, amplitudes = np.asarray(model.eigenvalues), np.asarray(model.amplitudes)
    kept = np.asarray(model.trusted) & (rates.imag >= 0) & (np.abs(rates) * float(model.dt) > 1e-9)
    values = np.concatenate(case.y) if isinstance(case.y, list) else np.asarray(case.y)
    rates, swollen = rates[kept], amplitudes[kept] > 3 * np.sqrt(np.nansum(np.square(values)) / len(values))

    def matches(modes):
        frequency, growth = np.reshape(modes, (-1, 2)).T[..., None]
        near = np.abs(rates.imag / TWO_PI - frequency) <= case.errors[0] + 0.05 * np.abs(growth) / TWO_PI
        return near & (np.abs(rates.real - growth) <= case.errors[1] + 0.2 * np.abs(growth))

    return int((~matches(case.wanted).any(1)).sum()), rates[
        (swollen & (not case.cancels)) | ~matches(case.wanted + case.allowed).any(0)
    ]
