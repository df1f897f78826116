"""Families over two parameters: their rates beside ParametricDMD, and how often an onset's error holds."""

import itertools

import numpy as np
from scipy.optimize import brentq

import jkoop

from ._common import expecting_trouble, panels, rms
from ._families import CROSSING, crossing, flutter, flutter_growth, noisy, planted_sheets
from .families import STEPS, by_parametric_dmd

UNITS = np.array([1.0, 300.0])
FIRST_SEED = 100
"""Of the sheets. The rules were set on seeds below it, and from 10,000 on."""
FLUTTER = dict(dt=0.02, delays=100, rank=4)


def sheet_errors(seed, scattered, with_peer):
    """At the worst of ten unseen values: the rates' relative error, and each forecast's."""
    values, ys, rates, clean = planted_sheets(FIRST_SEED + seed, scattered)
    settings = dict(delays=120, rank=2 * len(rates(values[0])))
    family = jkoop.Family([jkoop.fit(y, **settings) for y in ys], values)
    unseen = UNITS * np.random.default_rng(seed).uniform(0.1, 0.9, (10, 2))
    models, truth = [family.at(value) for value in unseen], np.array([clean(value) for value in unseen])

    def worst(forecasts):
        return max(rms(a - b) / rms(b) for a, b in zip(forecasts, truth[:, 120 : 120 + STEPS], strict=True))

    misses = [
        np.abs(np.asarray(model.eigenvalues)[:, None] / rates(value) - 1).min(0).max()
        for model, value in zip(models, unseen, strict=True)
    ]
    found = {
        "rates": max(misses),
        "jkoop": worst([m.forecast(y[:120], STEPS) for m, y in zip(models, truth, strict=True)]),
    }
    if with_peer:
        given = (ys, values / UNITS, unseen / UNITS, settings, True)
        kernels = ("thin_plate_spline", "cubic", "quintic")
        found["ParametricDMD"] = min(worst(by_parametric_dmd(*given, kernel)) for kernel in kernels)
    return found


def crossing_modes(seed):
    values = np.linspace(0, 1, 9)
    models = [jkoop.fit(y, **CROSSING) for y in noisy([crossing(p) for p in values], 0.005, seed)]
    return jkoop.Family(models, values), lambda p: -0.15 + 0.2 * p**2, None


def coalescing_modes(seed):
    values = [10, 20, 30, 40, 50, 55, 58, 62, 66]
    return (
        jkoop.Family([jkoop.fit(flutter(q, (seed, q)), **FLUTTER) for q in values], values),
        flutter_growth,
        None,
    )


def bent_branch(seed):
    """Five to nine uneven members, so that the bend matters about as much as the noise."""
    rng = np.random.default_rng(seed)
    count, bend, onset, phase = (
        rng.integers(5, 10),
        rng.uniform(1, 6),
        rng.uniform(0.3, 0.7),
        rng.uniform(0, 7),
    )
    values = (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / (count - 1)

    def growth(p):
        return 0.01 * (p - onset + 0.6 * (np.sin(bend * p + phase) - np.sin(bend * onset + phase)) / bend)

    ys = [np.exp(growth(p) * np.arange(400)) * np.cos((0.5 + 0.1 * p) * np.arange(400)) for p in values]
    models = [jkoop.fit(y, delays=100, rank=2) for y in noisy(ys, 10 ** rng.uniform(-3, -1), seed)]
    return jkoop.Family(models, values), growth, None


def flutter_boundary(seed, scattered=False):
    """Along one path across it, at a random stiffness."""
    rng, (low, high) = np.random.default_rng(seed), np.array([[45, 212], [64, 240]])
    shares = (
        rng.uniform(size=(40, 2))
        if scattered
        else np.array(list(itertools.product(np.linspace(0, 1, 6), repeat=2)))
    )
    values = low + shares * (high - low)
    family = jkoop.Family(
        [jkoop.fit(flutter(value, (seed, n)), **FLUTTER) for n, value in enumerate(values)], values
    )
    stiffness = rng.uniform(216, 230)
    return family, lambda q: flutter_growth(q, stiffness), ([47, stiffness], [63, stiffness])


ONSETS = {
    "crossing modes": crossing_modes,
    "coalescing modes": coalescing_modes,
    "a bent branch with few members": bent_branch,
    "a flutter boundary, on a grid": flutter_boundary,
    "a flutter boundary, scattered": lambda seed: flutter_boundary(seed, scattered=True),
}


def onset_errors(make, seed):
    """The true error and the stated one. A family that has no onset, or several, is wrong."""
    family, growth, path = make(seed)
    onsets, along = (
        family.onsets(path),
        np.asarray(family.values, float).reshape(len(family.values), -1)[:, 0],
    )
    if len(onsets) != 1:
        return np.inf, 0
    value, error = (onsets.filter(like=name).iloc[0, 0] for name in ("value", "error"))
    return abs(value - brentq(growth, along.min(), along.max())) / np.ptp(along), error / np.ptp(along)


def run(quick):
    """The constants were set on seeds from 10,000 on."""
    numbers = {"sheets": {}, "onsets": {}}
    with expecting_trouble():
        for name, scattered in (("a 6 × 6 grid", False), ("40 scattered", True)):
            found = [
                sheet_errors(seed, scattered, seed < 5 and not quick) for seed in range(1 if quick else 40)
            ]
            numbers["sheets"][name] = {key: [one[key] for one in found if key in one] for key in found[0]}
        for name, make in ONSETS.items():
            true, stated = np.transpose([onset_errors(make, seed) for seed in range(2 if quick else 100)])
            numbers["onsets"][name] = {"covered": np.mean(true <= stated), "median error": np.median(true)}
        figure, axes = panels(1, 2)
        for ax, scattered in zip(axes, (False, True), strict=True):
            jkoop.plot.stability(flutter_boundary(0, scattered)[0], ax=ax).set(
                xlabel="coupling", ylabel="stiffness"
            )
    return figure, numbers
