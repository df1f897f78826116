"""The ranks that float32 holds: its singular values against float64's, on smooth, noisy and measured data."""

import numpy as np

import jkoop

from ._common import STYLES, TIDES, expecting_trouble, lorenz, measured, panels


def run(quick):
    x = np.asarray(lorenz(5001 if quick else 100_001))[:, 0]
    cases = {"Lorenz": (x, 100, 8 if quick else 15)}
    if not quick:
        cases["Lorenz + 0.01 noise"] = (x + 0.01 * np.random.default_rng(0).normal(size=len(x)), 100, 15)
        cases["tides"] = (measured("tides_la_jolla_2018.csv", "Verified (ft)").to_numpy(), 720, 24)
    figure, ax = panels(1, 1)
    numbers = {}
    for (name, (y, delays, rank)), style in zip(cases.items(), STYLES, strict=False):
        with expecting_trouble():
            single, double = (jkoop.fit(y.astype(kind), delays=delays, rank=rank) for kind in "fd")
        errors = np.abs(single.singular_values / double.singular_values[: single.rank] - 1)
        ax.semilogy(np.arange(1, single.rank + 1), errors, label=name, **style)
        numbers[name] = {"rank asked": rank, "rank held": single.rank, "worst singular value": errors.max()}
    if not quick:
        ratios = np.divide.outer(np.asarray(single.periods), list(TIDES.values()))
        numbers["tides"]["worst period"] = np.abs(ratios - 1).min(0).max()
    ax.set(xlabel="k", ylabel="relative error of σₖ in float32")
    ax.legend()
    return figure, numbers
