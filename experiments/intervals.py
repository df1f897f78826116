"""How often the 90% intervals of a fit with a horizon hold the future of seeded series."""

import numpy as np

from ._common import panels
from ._series import noisy_trend, random_walk
from .competitions import forecast

SERIES = {"random walk": random_walk, "trend with noise": noisy_trend}
SIZES = ((40, 8), (120, 12), (120, 120), (500, 50))


def run(quick):
    numbers = {name: {} for name in SERIES}
    for name, series in SERIES.items():
        for length, horizon in SIZES[: 1 if quick else None]:
            ys = (
                series(np.random.default_rng(seed), length + horizon)
                for seed in range(2000, 2004 if quick else 2100)
            )
            numbers[name][f"{length} samples, {horizon} ahead"] = np.mean(
                [forecast(y[:length], y[length:])[1] for y in ys]
            )
    figure, ax = panels(1, 1)
    for name, shares in numbers.items():
        ax.plot(list(shares.values()), list(shares), "o", label=name)
    ax.axvline(0.9, color="black", linestyle="--")
    ax.set(xlabel="share covered", xlim=(0.5, 1))
    ax.legend()
    return figure, numbers
