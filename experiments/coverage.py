"""How often 90% bootstrap intervals hold the truth: on tones in white noise, and on tides."""

import jax
import numpy as np

import jkoop

from ._common import BLUE, RED, TIDES, expecting_trouble, measured, panels


def inside(bounds, truth):
    return (bounds[..., 0] <= truth) & (truth <= bounds[..., 1])


def coverage(records, frequencies, steps, draws, **settings):
    hits = []
    for seed, y in enumerate(records):
        with expecting_trouble():
            model = jkoop.fit(y[:-steps], **settings)
        intervals = jkoop.bootstrap(
            model, y[:-steps], key=jax.random.key(seed), draws=draws, steps=steps
        ).intervals
        nearest = np.abs(np.subtract.outer(np.asarray(model.frequencies), frequencies)).argmin(0)
        hits.append(
            [
                inside(intervals.frequencies[nearest], frequencies).mean(),
                inside(intervals.growth_rates[nearest], 0).mean(),
                inside(intervals.forecast, y[-steps:]).mean(),
            ]
        )
    return dict(zip(("frequency", "growth rate", "forecast"), np.mean(hits, 0), strict=True))


def run(quick):
    rng, k, planted = np.random.default_rng(0), np.arange(420), np.array([0.05, 0.13])
    phases = rng.random((3 if quick else 300, 1, 2))
    tones = np.cos(2 * np.pi * (np.outer(k, planted) + phases)) @ [1, 0.6]
    noisy = tones + 0.3 * rng.normal(size=tones.shape)
    numbers = {"planted tones": coverage(noisy, planted, 20, 20 if quick else 200, delays=50, rank=4)}
    if not quick:
        years = [measured(f"tides_la_jolla_{year}.csv", "Verified (ft)") for year in (2018, 2019)]
        level = np.concatenate([years[0], years[1][years[1].index > years[0].index[-1]].dropna()])
        stretches = [level[start : start + 2208] for start in range(0, len(level) - 2208, 1092)]
        frequencies = 1 / np.array(list(TIDES.values()))
        numbers["tides"] = coverage(stretches, frequencies, 48, 100, delays=500, rank=19)
    figure, ax = panels(1, 1)
    for place, (name, colour) in enumerate(zip(numbers, (BLUE, RED), strict=False)):
        ax.bar(np.arange(3) + 0.4 * place - 0.2, list(numbers[name].values()), 0.4, color=colour, label=name)
    ax.axhline(0.9, color="black", linestyle="--")
    ax.set(xticks=range(3), xticklabels=numbers[name], ylabel="share covered", ylim=(0, 1.15))
    ax.legend(ncols=2)
    return figure, numbers
