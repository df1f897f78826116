"""Seeded records with planted modes, and the Cramér–Rao bound on each mode. Time is counted in samples."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

STEADY = ("offset", "spike", "unlike units", "coloured noise")
DRIVEN = ("ambient", "ambient, two sensors")
KINDS = ("ring-down", "late onset", "taps", "padded", *DRIVEN, *STEADY)
# These are one sum of exponentials over the whole record, which is the model of BOPDMD and harminv.
EXPONENTIAL = ("ring-down", "offset", "unlike units", "coloured noise")


class Planted(NamedTuple):
    kind: str
    y: np.ndarray
    rates: np.ndarray
    frequency_error: np.ndarray
    """The least standard error of each angular frequency, and below of each growth rate."""
    growth_error: np.ndarray


def planted(seed, kind=None, length=None):
    """One to five modes. Length, samples a period, damping and signal-to-noise each span two decades."""
    rng, kind = np.random.default_rng(seed), kind or KINDS[seed % len(KINDS)]
    drawn, count = round(300 * 100 ** rng.random()), rng.integers(1, 6)
    length = length or drawn
    fastest = 2 * np.pi / min(3 * 100 ** rng.random(), length / 20)
    speeds = fastest * np.append(
        1, 0.15 + 0.8 * (np.arange(count - 1) + rng.uniform(0.2, 0.8, count - 1)) / max(count - 1, 1)
    )
    damping = 0 if kind in STEADY else 1e-3 * 100 ** rng.random() * rng.uniform(0.7, 1.4, count)
    rates, sizes, noise = speeds * (1j - damping), rng.uniform(0.3, 1, count), 0.01 * 100 ** rng.random()
    make = _driven if kind in DRIVEN else _deterministic
    return Planted(kind, *make(rng, kind, length, rates, sizes, noise))


def _bounds(fisher, count):
    """The parameters begin with the angular frequencies, then the growth rates."""
    sizes = np.sqrt(np.diag(fisher)) + 1e-150
    errors = (
        np.sqrt(np.abs(np.diag(np.linalg.inv(fisher / np.outer(sizes, sizes) + 1e-14 * np.eye(len(sizes))))))
        / sizes
    )
    return errors[:count], errors[count : 2 * count]


def _deterministic(rng, kind, length, rates, sizes, noise):
    """The bound takes the onsets, the padding, the spike and the noise's colour as known."""
    t, count = np.arange(length)[:, None], len(rates)
    starts = {
        "late onset": [round(length * rng.uniform(0.05, 0.4))],
        "taps": [0, *np.sort(rng.integers(length // 8, length * 7 // 8, 3))],
    }.get(kind, [0])
    waves = [np.where(t >= start, np.exp(rates * np.maximum(t - start, 0)), 0) for start in starts]
    weights = [sizes * np.exp(2j * np.pi * rng.random(count)) for _ in starts]
    slopes = sum(
        (t - start) * wave * weight for start, wave, weight in zip(starts, waves, weights, strict=True)
    )
    jacobian = np.hstack([-slopes.imag, slopes.real, *(part for w in waves for part in (w.real, w.imag))])
    y = sum(wave @ weight for wave, weight in zip(waves, weights, strict=True)).real
    errors = noise * rng.normal(size=length)
    if kind == "coloured noise":
        memory = rng.uniform(0.5, 0.98)
        colour = np.array([1, -memory]) / np.sqrt(1 - memory**2)
        errors, jacobian = lfilter([1], colour, errors), lfilter(colour, [1], jacobian, 0)[1:]
    y = y + errors
    if kind == "padded":
        zeros = np.zeros(round(length * rng.uniform(0.05, 1)))
        y = np.concatenate([y, zeros] if rng.random() < 0.5 else [zeros, y])
    elif kind == "offset":
        y = y + 10 ** rng.uniform(0, 8)
    elif kind == "spike":
        y[rng.integers(length)] += 10 ** rng.uniform(1.5, 3)
    elif kind == "unlike units":  # the first mode is on one channel, and the rest on another
        first = (waves[0][:, 0] * weights[0][0]).real
        y = np.column_stack([1e5 + 300 * (y - first), 0.01 * (first + noise * rng.normal(size=length))])
    return y, rates, *_bounds(jacobian.T @ jacobian / noise**2, count)


def _driven(rng, kind, length, rates, sizes, noise):
    """Independent oscillators in white sensor noise. The bound is Whittle's."""
    count, channels = len(rates), 1 + (kind != "ambient")
    shapes = sizes * (rng.uniform(0.4, 1, (channels, count)) * rng.choice([-1, 1], (channels, count)))
    states = []
    for factor in np.exp(rates):
        kicks = rng.normal(size=(length, 2)) @ [1, 1j] * np.sqrt(1 - abs(factor) ** 2)
        start = rng.normal(size=2) @ [1, 1j]
        states.append(lfilter([1], [1, -factor], kicks, zi=[factor * start])[0].real)
    y = (shapes @ states).T + noise * rng.normal(size=(length, channels))
    turns = np.exp(-2j * np.pi * np.arange(1, length // 2)[:, None] / length)

    def spectrum(parameters):
        factors = np.exp(1j * parameters[:count] + parameters[count : 2 * count])
        lines = sum((1 - abs(factors) ** 2) / abs(1 - f * turns) ** 2 for f in (factors, factors.conj())) / 2
        gains = parameters[2 * count : -1].reshape(channels, count)
        return np.einsum("fm,am,bm->fab", lines, gains, gains) + parameters[-1] ** 2 * np.eye(channels)

    truth = np.concatenate([rates.imag, rates.real, shapes.ravel(), [noise]])
    steps = 1e-4 * np.abs(np.concatenate([rates.real, truth[count:]]))
    inverse = np.linalg.inv(spectrum(truth))
    scores = np.array(
        [inverse @ (spectrum(truth + d) - spectrum(truth - d)) / (2 * d.sum()) for d in np.diag(steps)]
    )
    return y.squeeze(), rates, *_bounds(np.einsum("ifab,jfba->ij", scores, scores), count)
