"""One basis for many systems, against the SVD's, on systems that training never saw."""

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jkoop
from jkoop.systems import Duffing, Rossler, VanDerPol

from ._common import STYLES, expecting_trouble, panels, rms

DT, DELAYS, HORIZON, SHORT, NOISE = 0.1, 50, 10, 300, 0.1
KINDS = {
    "Van der Pol": (lambda p: VanDerPol(0.3 + 2.7 * p), [2.0, 0.0], 1.0),
    "Duffing": (lambda p: Duffing(0.0, 1.0, 0.1 + 0.9 * p, 0.0), [2.0, 0.0], 1.0),
    "Rössler": (lambda p: Rossler(c=2.5 + 3.2 * p), [1.0, 1.0, 0.0], 0.25),
}
"""Each has a parameter from 0 to 1, a start, and a gain that brings its x to about 2."""
FAMILIES = {"Van der Pol": ["Van der Pol"], "three kinds": list(KINDS)}


def records(kinds, parameters, rng):
    runs = []
    for system, start, gain in map(KINDS.get, kinds):

        def run(p, system=system, start=start):
            return jkoop.simulate(system(p), start, DT, 2000, transient=50.0, tolerance=1e-7)[:, 0]

        runs.append(gain * np.asarray(jax.vmap(run)(parameters)))
    return np.concatenate(runs) + NOISE * rng.normal(size=(len(kinds) * len(parameters), 2000))


def fitted_error(y, **settings):
    """The dynamics come from the first samples, and are scored on the rest."""
    model = jkoop.fit(y[:SHORT], DT, estimator=jkoop.Regression(), **settings)
    return rms(jkoop.backtest(model, y[SHORT:], horizon=HORIZON).errors), model.basis


def regressed_error(y, filters):
    """With the read-out regressed too. Filters from other systems need that, unless they were trained."""
    early, late = (sliding_window_view(part, DELAYS + HORIZON) for part in (y[:SHORT], y[SHORT:]))
    taps = np.asarray(filters.samples[:, 0])
    following = np.column_stack([early[:, 1 : DELAYS + 1] @ taps, early[:, DELAYS]])
    both = np.linalg.lstsq(early[:, :DELAYS] @ taps, following)[0]
    readouts = [np.linalg.matrix_power(both[:, :-1], lead) @ both[:, -1] for lead in range(HORIZON)]
    return rms(late[:, :DELAYS] @ taps @ np.transpose(readouts) - late[:, DELAYS:])


def best_median(unseen, **settings):
    """The SVD's filters get the better of the two read-outs."""
    fits = [fitted_error(y, **settings) for y in unseen]
    errors = [(error, regressed_error(y, filters)) for y, (error, filters) in zip(unseen, fits, strict=True)]
    return float(np.median(errors, 0).min())


def run(quick):
    numbers, rng = {}, np.random.default_rng(0)
    for name in list(FAMILIES)[: 1 if quick else None]:
        training = jkoop.Trajectories(records(FAMILIES[name], np.linspace(0, 1, 16), rng))
        unseen = records(FAMILIES[name], rng.uniform(0, 1, 12), rng)
        for rank in (4,) if quick else (3, 4, 6, 8):
            sizes = dict(delays=DELAYS, rank=rank)
            with expecting_trouble():
                loss = jkoop.losses.forecast_each
                learned = jkoop.learn(training, DT, **sizes, horizon=HORIZON, loss=loss, progress=False)
                numbers.setdefault(name, {})[rank] = {
                    "pooled SVD": best_median(unseen, basis=learned.svd_model.basis),
                    "its own SVD": best_median(unseen, **sizes),
                    "shared, trained": np.median(
                        [fitted_error(y, basis=learned.model.basis)[0] for y in unseen]
                    ),
                }
    figure, axes = panels(1, 2, sharey=True)
    for ax, (name, by_rank) in zip(axes, numbers.items(), strict=False):
        for basis, style in zip(by_rank[4], STYLES, strict=False):
            ax.plot(list(by_rank), [one[basis] for one in by_rank.values()], label=basis, **style)
        ax.set(title=name, xlabel="rank", ylabel="RMS error on unseen systems")
    axes[0].legend()
    return figure, numbers
