"""Seeded linear systems with inputs, process noise, sensor noise and an operating point."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import dlsim, lfilter

KINDS = ("open loop", "feedback", "coloured noise", "dead time")
_LONGEST_DEAD_TIME = 100


class Planted(NamedTuple):
    y: np.ndarray
    u: np.ndarray
    rates: np.ndarray
    dead_time: np.ndarray


def planted_system(seed, kind="open loop"):
    """Up to three modes, two inputs and three outputs. The inputs are white, held or low-pass."""
    rng = np.random.default_rng(seed)
    rates, step = _modes(rng)
    inputs, outputs, length = rng.integers(1, 3), rng.integers(1, 4), int(10 ** rng.uniform(2.8, 4))
    u, shape = rng.normal(size=(length, inputs)), rng.integers(3)
    u = (u, np.repeat(u, 3, 0)[:length], lfilter([0.5], [1, -0.7], u, axis=0))[shape]
    gains = np.sqrt(-2 * rates.real)[:, None]  # so that the modes are about equally strong
    drive, shake = (gains * rng.normal(size=(len(rates), size)) for size in (inputs, 1))
    process, sensor = 10 ** rng.uniform(-2, -0.3, 2)
    readout = rng.normal(size=(outputs, len(rates)))
    pushes = process * rng.normal(size=(length, 1)) * shake.T
    errors, levels, offsets = (
        rng.normal(size=(length, outputs)),
        rng.normal(size=outputs),
        rng.normal(size=inputs),
    )

    def response(step, pushes):
        return dlsim((step, np.eye(len(step)), readout, 0 * readout, 1), pushes)[1]

    dead, acting = np.zeros(inputs, int), u
    if kind == "dead time":
        dead = np.exp(rng.uniform(np.log(2), np.log(_LONGEST_DEAD_TIME), inputs)).astype(int)
        acting = np.column_stack([np.roll(one, samples) for one, samples in zip(u.T, dead, strict=True)])
    if kind == "coloured noise":
        errors = _coloured(errors, rng)
    y = response(step, acting @ drive.T + pushes)
    errors = sensor * y.std(0) * errors
    if kind == "feedback":
        control = _controller(step, drive, readout, rng)
        y = response(step - drive @ control @ readout, (u - errors @ control.T) @ drive.T + pushes)
        u = u - (y + errors) @ control.T
    return Planted(y + errors + 10 * levels, u + offsets, rates, dead)


def _modes(rng):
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
    return np.array(rates, complex), block_diag(*blocks)


def _coloured(white, rng):
    """Of unit spread: a drift or a hum, whose poles have a radius of 0.7 to 0.98."""
    pole = rng.uniform(0.7, 0.98) * np.exp(1j * rng.uniform(0.1, 2.5))
    poles = [abs(pole)] if rng.random() < 0.5 else [pole, pole.conjugate()]
    coloured = lfilter([1], np.poly(poles).real, white, axis=0)
    return coloured / coloured.std(0)


def _controller(step, drive, readout, rng):
    """Of 200 random gains, the largest under which the loop decays at least half as fast as the plant."""
    gains = rng.normal(size=(200, drive.shape[1], len(readout))) * np.geomspace(1, 1e-3, 200)[:, None, None]
    radii = np.abs(np.linalg.eigvals(step - drive @ gains @ readout)).max(1)
    return gains[np.argmax(radii < np.abs(np.linalg.eigvals(step)).max() ** 0.5)]


def is_near(found, rates):
    """Whether each found rate is within half a decay rate of each planted one."""
    return np.abs(np.asarray(found)[:, None] - rates) < 0.5 * np.abs(rates.real)
