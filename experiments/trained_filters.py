"""One closure and one budget, on SVD filters, canonical variates and trained filters, over seeds."""

import numpy as np

import jkoop

from ._common import COLOURS, expecting_trouble, lorenz, panels, rms
from ._nonlinear import Task, duffing, emps, silverbox, tanks

FILTERS = {
    "SVD": (jkoop.HankelSVD(), False),
    "canonical variates": (jkoop.CanonicalVariates(), False),
    "trained": (jkoop.HankelSVD(), True),
}


def noisy_lorenz():
    """Its x at a step of 0.02, with 1% noise and no input."""
    x = np.asarray(lorenz(15_000, 0.02))[1000:, 0]
    x = x + 0.01 * x.std() * np.random.default_rng(0).normal(size=len(x))

    def score(model):
        return {
            "Lorenz, 30 steps (of its spread)": rms(jkoop.backtest(model, x[10_000:], horizon=30).errors)
            / x.std()
        }

    return Task(x[:10_000], None, score, dict(delays=20, rank=4, horizon=30))


def run(quick):
    """A seed picks the hidden units' start, which the three share."""
    numbers = {}
    for record in (duffing,) if quick else (silverbox, tanks, emps, duffing, noisy_lorenz):
        task = record()
        for name, (basis, trained) in FILTERS.items():
            for seed in range(1 if quick else 5):
                settings = dict(starts=1, steps=10 if quick else 80, train_filters=trained, seed=seed)
                closure = jkoop.StateSpaceClosure(**settings)
                with expecting_trouble():
                    model = jkoop.fit(
                        task.y, inputs=task.u, basis=basis, closure=closure, progress=False, **task.settings
                    )
                    for test, error in task.score(model).items():
                        numbers.setdefault(test, {}).setdefault(name, []).append(error)
    figure, ax = panels(1, 1)
    figure.set_figwidth(7)
    for row, found in enumerate(numbers.values()):
        for place, (name, errors) in enumerate(found.items()):
            shares, heights = (
                np.array(errors) / np.median(found["SVD"]),
                [row + 0.2 * (place - 1)] * len(errors),
            )
            ax.semilogx(shares, heights, "o", markersize=4, color=COLOURS[place], label=None if row else name)
    ax.set(yticks=range(len(numbers)), yticklabels=list(numbers), xlabel="test error over the SVD's median")
    ax.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=3)
    return figure, numbers
