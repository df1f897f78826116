"""The default estimator with a given window and rank, on records that bias the paper's K."""

import numpy as np
from scipy.signal import lfilter

import jkoop

from ._common import BLUE, GREY, expecting_trouble, panels

FIRST_SEED = 1000
"""The defaults were set on seeds below 100."""
KINDS = ("driven", "driven, spare rank", "taps", "late onset", "ring-down in noise", "driven, heavily damped")
ESTIMATORS = {"default": None, "Regression": jkoop.Regression(), "Instrumental": jkoop.Instrumental()}


def planted(kind, seed):
    """One or two modes, their rates, and a window of 0.2 to 1.5 decay times that holds a few periods."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    speeds = 10 ** rng.uniform(-0.9, 0) * np.array([1, 2.3])[: rng.integers(1, 3)]
    heavy = kind == "driven, heavily damped"
    decay = speeds[0] * 10 ** (rng.uniform(-1.2, -0.7) if heavy else rng.uniform(-2.2, -1.3))
    rates, y = -decay * rng.uniform(0.8, 1.25, len(speeds)) + 1j * speeds, 0
    length = int((rng.uniform(200, 600) if kind.startswith("driven") else rng.uniform(6, 20)) / decay)
    blows = {"taps": rng.integers(length, size=4), "late onset": [length // 4], "ring-down in noise": [0]}
    for rate in rates:
        force = np.isin(np.arange(length), blows[kind]) * 1.0 if kind in blows else rng.normal(size=length)
        mode = lfilter([1], np.poly(np.exp([rate, rate.conjugate()])).real, force)
        y = y + mode / mode.std()
    y += 10 ** rng.uniform(-2, 0) * rng.normal(size=length)
    rank = 2 * len(rates) + 4 * (kind == "driven, spare rank")
    return y, rates, max(int(rng.uniform(0.2, 1.5) / decay), 2 * rank, int(7 / speeds[0])), rank


def run(quick):
    figure, ax = panels(1, 1)
    numbers = {}
    for place, kind in enumerate(KINDS):
        numbers[kind] = {}
        records = [planted(kind, seed) for seed in range(FIRST_SEED, FIRST_SEED + (4 if quick else 60))]
        for name, estimator in ESTIMATORS.items():
            ratios, trusted, growing = [], [], 0
            for y, rates, delays, rank in records:
                with expecting_trouble():
                    model = jkoop.fit(y, delays=delays, rank=rank, estimator=estimator)
                found = np.asarray(model.eigenvalues)
                nearest = np.abs(found[:, None] - rates).argmin(0)
                ratios += list(found[nearest].real / rates.real)
                trusted += list(np.asarray(model.trusted)[nearest])
                growing += bool((found.real * delays > 0.1).any())
            right = np.abs(np.log(np.maximum(ratios, 1e-9))) < np.log(1.5)
            numbers[kind][name] = {
                "modes": len(ratios),
                "median ratio": np.median(ratios),
                "right": right.sum(),
                "wrong and trusted": (~right & trusted).sum(),
                "fits with a growing mode": growing,
            }
            if name != "Instrumental":
                style = dict(color=BLUE if name == "default" else GREY, label=name if place == 0 else None)
                ax.plot(
                    np.clip(ratios, -0.5, 2),
                    np.full(len(ratios), place + 0.2 * bool(estimator)),
                    ".",
                    **style,
                )
    ax.set(xlabel="growth rate over the true one", yticks=range(len(KINDS)), yticklabels=KINDS)
    ax.legend()
    return figure, numbers
