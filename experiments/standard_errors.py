"""How often 1.645 standard errors, which should be a 90% interval, hold the planted truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import jkoop

from ._common import COLOURS, expecting_trouble, panels

# The method was set on other records, of seeds under 150.
SEEDS = range(1000, 1150)
MEASURES = ("frequency", "growth rate", "amplitude")


class Drawn(NamedTuple):
    y: object
    rates: np.ndarray
    amplitudes: np.ndarray
    inputs: np.ndarray | None = None


class Kind(NamedTuple):
    draw: Callable
    delays: int | None = None
    refined: bool = False


def lines(length, noise, decay=0.0, memory=0.0, apart=0.4, runs=1):
    def draw(rng):
        slower = rng.uniform(0.1, 0.5)
        rates = 1j * np.array([slower, slower + apart]) - decay * rng.uniform(0.5, 1.5, 2)
        k = np.arange(length)
        waves = np.exp(np.outer(k, rates) + 2j * np.pi * rng.random((runs, 1, 2))) * [1, 0.6]
        errors = lfilter([noise], [1, -memory], rng.normal(size=(runs, length + 100)))[:, 100:]
        return Drawn(list(waves.real.sum(2) + errors), rates, np.sqrt((np.abs(waves) ** 2).mean((0, 1))) / 2)

    return draw


def driven(rng):
    rate = rng.uniform(-0.03, -0.01) + 1j * rng.uniform(0.3, 1)
    kicks = rng.normal(size=(5000, 2)) @ [1, 1j] * np.sqrt(-np.expm1(2 * rate.real))
    y = lfilter([1], [1, -np.exp(rate)], kicks)[1000:].real + 0.3 * rng.normal(size=4000)
    return Drawn(y, np.array([rate]), np.sqrt([0.5]))


def forced(rng):
    """Its amplitude is a state's, which has no simple truth."""
    rate, (u, shaking, sensor) = (
        rng.uniform(-0.2, -0.05) + 1j * rng.uniform(0.3, 1),
        rng.normal(size=(3, 800)),
    )
    y = lfilter([0, 1], np.poly(np.exp([rate, rate.conjugate()])).real, u + 0.3 * shaking) + 0.5 * sensor
    return Drawn(y, np.array([rate]), np.array([np.nan]), u)


KINDS = {
    "tones": Kind(lines(500, 0.2), 60),
    "tones, long window": Kind(lines(500, 0.3), 200),
    "close tones": Kind(lines(1000, 0.05, apart=0.05), 60),
    "coloured noise": Kind(lines(500, 0.05, memory=0.8), 80),
    "ring-downs": Kind(lines(800, 0.03, decay=0.006), 60),
    "trajectories": Kind(lines(200, 0.1, runs=6), 40),
    "driven": Kind(driven, 30),
    "tones, long record": Kind(lines(4000, 0.2), 40),
    "inputs": Kind(forced, 10),
    "ring-downs, refined": Kind(lines(800, 0.05, decay=0.006), 60, refined=True),
    "ring-downs, no settings": Kind(lines(800, 0.05, decay=0.006)),
    "coloured noise, no settings": Kind(lines(500, 0.2, memory=0.8)),
    "driven, no settings": Kind(driven),
}


def scores(kind, seeds):
    """Each planted mode's errors, over its standard errors."""
    rows = []
    for record in (kind.draw(np.random.default_rng(seed)) for seed in seeds):
        settings = {"delays": kind.delays, "rank": 2 * len(record.rates)} if kind.delays else {}
        with expecting_trouble(), threadpool_limits(1):
            model = jkoop.fit(record.y, inputs=record.inputs, progress=False, **settings)
            model = jkoop.refine(model, record.y) if kind.refined else model
        errors = model.standard_errors
        nearest = np.abs(np.asarray(model.eigenvalues)[:, None] - record.rates).argmin(0)
        found = np.array([model.frequencies, model.growth_rates, model.amplitudes])[:, nearest]
        truth = [record.rates.imag / (2 * np.pi), record.rates.real, record.amplitudes]
        rows.append(
            (found - truth)
            / np.array([errors.frequencies, errors.growth_rates, errors.amplitudes])[:, nearest]
        )
    return np.hstack(rows).T


def run(quick):
    numbers = {}
    for name, kind in list(KINDS.items())[: 2 if quick else None]:
        found = scores(kind, SEEDS[: 10 if quick else None])
        shares = zip(MEASURES, (np.abs(found) < 1.645).mean(0), np.isnan(found).all(0), strict=True)
        numbers[name] = {measure: share for measure, share, unknown in shares if not unknown}
    figure, ax = panels(1, 1)
    for measure, colour in zip(MEASURES, COLOURS, strict=False):
        shares = [own.get(measure, np.nan) for own in numbers.values()]
        ax.plot(shares, list(numbers), "o", color=colour, label=measure)
    ax.axvline(0.9, color="black", linestyle="--")
    ax.set(xlabel="share covered")
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3)
    return figure, numbers
