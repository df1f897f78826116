"""Linear systems with inputs and no settings: which planted poles are found, and what intervals cover."""

from collections import Counter

import jax
import numpy as np

import jkoop

from ._common import BLUE, RED, expecting_trouble, panels
from ._systems import KINDS, is_near, planted_system

SEEDS = {
    "open loop": range(1000, 1150),
    "feedback": range(2000, 2030),
    "coloured noise": range(3000, 3030),
    "dead time": range(4000, 4030),
}
"""The defaults were set on seeds below 100."""
_QUICK_SEEDS = (5,)
"""A small system."""


def covered(model, system, seed):
    """For each trusted oscillation, whether the intervals hold its frequency and its growth rate."""
    key, found = jax.random.key(seed), np.asarray(model.eigenvalues)
    intervals = jkoop.bootstrap(model, system.y, inputs=system.u, draws=60, key=key).intervals
    wanted = np.asarray(model.trusted) & (found.imag > 0)
    for mode, planted in np.argwhere(is_near(found, system.rates) & wanted[:, None]):
        true = (system.rates[planted].imag / (2 * np.pi), system.rates[planted].real)
        bounds = np.array([intervals.frequencies[mode], intervals.growth_rates[mode]])
        yield (bounds[:, 0] <= true) & (true <= bounds[:, 1])


def run(quick):
    figure, ax = panels(1, 1)
    counts, hits = {kind: Counter() for kind in KINDS}, []
    for kind in KINDS:
        for seed in _QUICK_SEEDS if quick else SEEDS[kind]:
            system = planted_system(seed, kind)
            with expecting_trouble():
                model = jkoop.fit(system.y, inputs=system.u, progress=False)
            found, trusted = np.asarray(model.eigenvalues), np.asarray(model.trusted)
            near = is_near(found, system.rates)
            false = trusted & ~near.any(1)
            counts[kind].update(
                {
                    "systems": 1,
                    "right order": int(model.rank == len(system.rates)),
                    "right dead times": int(np.array_equal(model.dead_time, system.dead_time)),
                    "poles": len(system.rates),
                    "found": near.any(0).sum(),
                    "found and trusted": near[trusted].any(0).sum(),
                    "false and trusted": false.sum(),
                }
            )
            ax.plot(found[trusted & ~false].real, found[trusted & ~false].imag, ".", color=BLUE)
            ax.plot(found[false].real, found[false].imag, "x", color=RED)
            if not quick and seed % 3 == 0:
                hits += covered(model, system, seed)
    ax.set(xlabel="growth rate", ylabel="angular frequency", title="Trusted poles; false ones are crosses")
    return figure, {"kinds": counts, "covered": np.mean(hits, 0) if hits else None, "intervals": len(hits)}
