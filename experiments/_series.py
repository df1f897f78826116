"""Seeded series whose future is known in distribution."""

import numpy as np


def random_walk(rng, length):
    return np.cumsum(rng.normal(size=length))


def noisy_trend(rng, length):
    return 10 ** rng.uniform(-2, 0) * np.arange(length) + rng.normal(size=length)


def tones_on_a_wandering_level(rng, length):
    tones = np.cos(2 * np.pi * np.arange(length)[:, None] / [12.42, 12, 23.93, 25.82]) @ [1, 0.3, 0.8, 0.5]
    return tones + 0.01 * random_walk(rng, length) + 0.1 * rng.normal(size=length)
