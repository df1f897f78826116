"""Linear systems with inputs and no settings: which planted poles are found, and what intervals cover."""

import jax
import numpy as np

import jkoop

from ._common import BLUE, RED, expecting_trouble, panels
from ._systems import is_near, planted_system

FIRST_SEED = 1000
"""The defaults were set on seeds below 100."""


def run(quick):
    figure, ax = panels(1, 1)
    counts, covered = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + (12 if quick else 150)):
        y, u, rates = planted_system(seed)
        with expecting_trouble():
            model = jkoop.fit(y, inputs=u, progress=False)
        found, trusted = np.asarray(model.eigenvalues), np.asarray(model.trusted)
        near = is_near(found, rates)
        false = trusted & ~near.any(1)
        counts.append(
            (
                1,
                model.rank == len(rates),
                len(rates),
                near.any(0).sum(),
                near[trusted].any(0).sum(),
                false.sum(),
            )
        )
        ax.plot(found[trusted & ~false].real, found[trusted & ~false].imag, ".", color=BLUE)
        ax.plot(found[false].real, found[false].imag, "x", color=RED)
        if not quick and seed % 3 == 0:
            intervals = jkoop.bootstrap(model, y, inputs=u, draws=60, key=jax.random.key(seed)).intervals
            for mode, planted in np.argwhere(near & (trusted & (found.imag > 0))[:, None]):
                true = (rates[planted].imag / (2 * np.pi), rates[planted].real)
                bounds = np.array([intervals.frequencies[mode], intervals.growth_rates[mode]])
                covered.append((bounds[:, 0] <= true) & (true <= bounds[:, 1]))
    ax.set(xlabel="growth rate", ylabel="angular frequency", title="Trusted poles; false ones are crosses")
    names = ("systems", "right order", "poles", "found", "found and trusted", "false and trusted")
    numbers = dict(zip(names, np.sum(counts, 0), strict=True))
    return figure, numbers | {"covered": np.mean(covered, 0) if covered else None, "intervals": len(covered)}
