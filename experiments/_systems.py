"""Seeded linear systems with inputs, process noise, sensor noise and an operating point."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import dlsim, lfilter


class Planted(NamedTuple):
    y: np.ndarray
    u: np.ndarray
    rates: np.ndarray


def planted_system(seed):
    """Up to three modes, two inputs and three outputs. The inputs are white, held or low-pass."""
    rng = np.random.default_rng(seed)
    rates, blocks = [], []
    for speed in rng.permutation(np.geomspace(0.1, 2, 5))[: rng.integers(1, 4)] * rng.uniform(0.85, 1.15):
        if rng.random() < 0.25:
            rates.append(-speed / 3)
            blocks.append([[np.exp(rates[-1])]])
        else:
            rates += [speed * (-(10 ** rng.uniform(-2, -0.6)) + 1j)]
            rates += [rates[-1].conjugate()]
            factor = np.exp(rates[-1])
            blocks.append([[factor.real, factor.imag], [-factor.imag, factor.real]])
    inputs, outputs, length = rng.integers(1, 3), rng.integers(1, 4), int(10 ** rng.uniform(2.8, 4))
    u, kind = rng.normal(size=(length, inputs)), rng.integers(3)
    u = (u, np.repeat(u, 3, 0)[:length], lfilter([0.5], [1, -0.7], u, axis=0))[kind]
    gains = np.sqrt(-2 * np.real(rates))[:, None]  # so that the modes are about equally strong
    drive, shake = (gains * rng.normal(size=(len(rates), size)) for size in (inputs, 1))
    process, sensor = 10 ** rng.uniform(-2, -0.3, 2)
    system = (
        block_diag(*blocks),
        np.hstack([drive, process * shake]),
        rng.normal(size=(outputs, len(rates))),
    )
    y = dlsim((*system, np.zeros((outputs, inputs + 1)), 1), np.column_stack([u, rng.normal(size=length)]))[1]
    y = y + sensor * y.std(0) * rng.normal(size=y.shape) + 10 * rng.normal(size=outputs)
    return Planted(y, u + rng.normal(size=inputs), np.array(rates, complex))


def is_near(found, rates):
    """Whether each found rate is within half a decay rate of each planted one."""
    return np.abs(np.asarray(found)[:, None] - rates) < 0.5 * np.abs(rates.real)
