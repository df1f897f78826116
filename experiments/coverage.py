"""How often 90% bootstrap intervals hold the truth, on planted modes and on tides."""

import jax
import numpy as np
from scipy.signal import lfilter

import jkoop

from ._common import COLOURS, TIDES, expecting_trouble, measured, panels


def inside(bounds, truth):
    return (bounds[..., 0] <= truth) & (truth <= bounds[..., 1])


def coverage(records, rates, steps, draws, **settings):
    hits, frequencies = [], rates.imag / (2 * np.pi)
    for seed, y in enumerate(records):
        past, key = y[: len(y) - steps], jax.random.key(seed)
        with expecting_trouble():
            model = jkoop.fit(past, **settings)
            intervals = jkoop.bootstrap(model, past, key=key, draws=draws, steps=steps).intervals
        nearest = np.abs(np.subtract.outer(np.asarray(model.frequencies), frequencies)).argmin(0)
        hits.append(
            [
                inside(np.asarray(intervals.frequencies)[nearest], frequencies).mean(),
                inside(np.asarray(intervals.growth_rates)[nearest], rates.real).mean(),
                inside(np.asarray(intervals.forecast), y[-steps:]).mean(),
            ]
        )
    return dict(zip(("frequency", "growth rate", "forecast"), np.mean(hits, 0), strict=True))


def run(quick):
    rng, k, lines = np.random.default_rng(0), np.arange(420), 2j * np.pi * np.array([0.05, 0.13])
    count, draws = (3, 20) if quick else (120, 39)
    tones = np.exp(np.outer(k, lines) + 2j * np.pi * rng.random((count, 1, 2))).real @ [1, 0.6]
    white = tones + 0.3 * rng.normal(size=tones.shape)
    red = tones + 0.2 * lfilter([1], [1, -0.8], rng.normal(size=(count, 520)))[:, 100:]
    pole = np.array([-0.02 + 0.6j])
    driven = lfilter([1], np.poly(np.exp([*pole, *pole.conj()])).real, rng.normal(size=(count, 4500)))[
        :, 500:
    ]
    driven += 0.3 * driven.std() * rng.normal(size=driven.shape)
    numbers = {
        "planted tones": coverage(white, lines, 20, draws, delays=50, rank=4),
        "coloured noise": coverage(red, lines, 20, draws, delays=50, rank=4),
        "coloured noise, no settings": coverage(red, lines, 20, draws),
        "driven": coverage(driven, pole, 20, draws, delays=20, rank=2, basis=jkoop.CanonicalVariates()),
        "driven, no settings": coverage(driven, pole, 20, draws),
    }
    if not quick:
        years = [measured(f"tides_la_jolla_{year}.csv", "Verified (ft)") for year in (2018, 2019)]
        level = np.concatenate([years[0], years[1][years[1].index > years[0].index[-1]].dropna()])
        stretches = [level[start : start + 2208] for start in range(0, len(level) - 2208, 1092)]
        rates = 2j * np.pi / np.array(list(TIDES.values()))
        numbers["tides"] = coverage(stretches, rates, 48, 100, delays=500, rank=19)
    figure, ax = panels(1, 1)
    figure.set_figwidth(7)
    for place, measure in enumerate(numbers["driven"]):
        shares = [found[measure] for found in numbers.values()]
        ax.barh(
            np.arange(len(shares)) + 0.27 * (place - 1), shares, 0.27, color=COLOURS[place], label=measure
        )
    ax.axvline(0.9, color="black", linestyle="--")
    ax.set(yticks=range(len(numbers)), yticklabels=numbers, xlabel="share covered", xlim=(0, 1))
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3)
    return figure, numbers
