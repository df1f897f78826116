"""Families across a parameter: unseen values beside PyDMD's ParametricDMD, and one learned model."""

import itertools
import time

import jax
import numpy as np
from pydmd import DMD, ParametricDMD
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.signal import find_peaks

import jkoop

from ._common import expecting_trouble, panels, rms
from ._families import (
    CROSSING,
    VAN_DER_POL,
    crossing,
    crossing_rates,
    links,
    noisy,
    planted_family,
    rossler,
    van_der_pol,
)

STEPS = 350
# The clean record at a value, the members' values, the unseen ones, the noise, and the settings.
FAMILIES = {
    "Van der Pol": (van_der_pol, np.linspace(0.5, 2, 7), [0.6, 0.9, 1.1, 1.4, 1.6, 1.9], 0.01, VAN_DER_POL),
    "crossing modes": (crossing, np.linspace(0, 1, 9), [0.06, 0.2, 0.44, 0.55, 0.7, 0.94], 0.005, CROSSING),
}


class Pod:
    """The part of EZyRB's POD that ParametricDMD calls. EZyRB itself would install PyTorch."""

    def __init__(self, rank):
        self.rank = rank

    def fit(self, snapshots):
        self.modes = np.linalg.eigh(snapshots @ snapshots.T)[1][:, -self.rank :]
        return self

    def reduce(self, snapshots):
        return self.modes.T @ snapshots

    def expand(self, coefficients):
        return self.modes @ coefficients


class Rbf:
    """The same for its RBF, which wraps SciPy's."""

    def __init__(self, kernel):
        self.kernel = kernel

    def fit(self, points, values):
        self.predict = RBFInterpolator(points, values.real, kernel=self.kernel)


def by_parametric_dmd(ys, values, unseen, settings, partitioned, kernel):
    """Its snapshots are the windows. Each DMD has the true rank, and the monolithic one all of theirs."""
    delays, rank = settings["delays"], settings["rank"]
    windows = np.lib.stride_tricks.sliding_window_view(ys, delays, 1).swapaxes(1, 2)
    dmd = (
        [DMD(svd_rank=rank, opt=True) for _ in ys] if partitioned else DMD(svd_rank=rank * len(ys), opt=True)
    )
    model = ParametricDMD(dmd, Pod(4 * rank), Rbf(kernel))
    model.fit(windows, values.reshape(len(values), -1))
    model.parameters, model.dmd_time["tend"] = np.reshape(unseen, (len(unseen), -1)), delays + STEPS - 1
    return model.reconstructed_data[
        :, 0, delays:
    ].real  # a window's first sample has the least phase to interpolate


def by_family(ys, values, unseen, settings, histories):
    family = jkoop.Family([jkoop.fit(y, **settings) for y in ys], values)
    return np.array([family.at(p).forecast(past, STEPS) for p, past in zip(unseen, histories, strict=True)])


def comparison(name, seed, quick):
    """The worst relative error at the unseen values, and the time. The peer's best variant counts."""
    record, values, unseen, noise, settings = FAMILIES[name]
    ys, truth = noisy([record(p) for p in values], noise, seed), np.array([record(p) for p in unseen])
    delays, given = settings["delays"], (ys, values, unseen, settings)
    future = truth[:, delays : delays + STEPS]

    def scored(method, *more):
        start = time.perf_counter()
        errors = [rms(a - b) / rms(b) for a, b in zip(method(*given, *more), future, strict=True)]
        return max(errors), time.perf_counter() - start

    variants = itertools.product((True, False), ("thin_plate_spline", "cubic", "quintic"))
    return {
        "history": scored(by_family, noisy(truth[:, :delays], noise, seed + 1)),
        "no history": scored(by_family, CubicSpline(values, ys[:, :delays])(unseen)),
        "ParametricDMD": min(
            scored(by_parametric_dmd, *one) for one in list(variants)[: 1 if quick else None]
        ),
    }


def crossing_family(seed):
    values = FAMILIES["crossing modes"][1]
    return jkoop.Family(
        [jkoop.fit(y, **CROSSING) for y in noisy([crossing(p) for p in values], 0.005, seed)], values
    )


def recovered(true, start, seed):
    """Polyak's step, which suits a distance whose least value is near zero."""
    measured = jkoop.fit(noisy(x := van_der_pol(true), 0.01 * np.std(x), seed), **VAN_DER_POL)
    best, mu = (np.inf, start), start
    for _ in range(12):
        value, slope = _distance_and_slope(np.float64(mu), measured)
        best, mu = min(best, (float(value), mu)), float(np.clip(mu - value / slope, mu / 1.6, 1.6 * mu))
    return best[1]


@jax.jit
@jax.value_and_grad
def _distance_and_slope(mu, measured):
    return jkoop.distance(jkoop.fit(van_der_pol(mu), **VAN_DER_POL), measured)


def peak_errors(seed):
    """Of the lowest or highest peak in a free run of one model of Rössler, at each unseen c."""
    values, unseen = np.linspace(2.3, 5.8, 6), np.array([2.6, 3.3, 3.5, 4.0, 4.7, 5.5])
    runs, truth = np.asarray(rossler(values))[:, :800], np.asarray(rossler(unseen))
    settings = dict(delays=16, rank=3, horizon=40, closure=jkoop.StateSpaceClosure(seed=seed))
    model = jkoop.fit(
        jkoop.Trajectories(runs), 0.25, inputs=np.outer(values, np.ones(800)), progress=False, **settings
    )
    free = model.forecast(jkoop.Trajectories(truth[:, :100]), 3900, inputs=np.outer(unseen, np.ones(4000)))

    def extremes(x):
        return np.quantile(x[-2000:][find_peaks(x[-2000:])[0]], [0, 1])

    return [np.abs(extremes(a) / extremes(b) - 1).max() for a, b in zip(np.asarray(free), truth, strict=True)]


def run(quick):
    seeds, unseen = range(1000, 1001 if quick else 1005), FAMILIES["crossing modes"][2]
    with expecting_trouble():
        numbers = {
            "forecasts": {name: [comparison(name, seed, quick) for seed in seeds] for name in FAMILIES}
        }
        families = [crossing_family(seed) for seed in range(1000, 1002 if quick else 1020)]
        numbers["rates"] = [
            max(np.abs(one.at(p).eigenvalues[:, None] - crossing_rates(p)).min(0).max() for p in unseen)
            for one in families
        ]
        numbers["onsets"] = [abs(one.onsets()["value"].item() - 0.75**0.5) for one in families]
        numbers["links"] = sum(
            links(jkoop.Family([jkoop.fit(y, delays=100, rank=14) for y in ys], values), rates)
            for values, ys, rates in map(planted_family, range(1000, 1003 if quick else 1200))
        )
        if not quick:
            cases = itertools.product((0.5, 1.0, 1.5, 2.0), (0.5, 2))
            numbers["mu"] = [
                abs(recovered(mu, mu * by, seed) / mu - 1) for seed, (mu, by) in enumerate(cases)
            ]
            numbers["peaks"] = [peak_errors(seed) for seed in range(5)]
    figure, (frequencies, growth, plane) = panels(1, 3)
    jkoop.plot.branches(families[0], "frequencies", ax=frequencies)
    jkoop.plot.branches(families[0], ax=growth)
    jkoop.plot.root_locus(families[0], ax=plane)
    return figure, numbers
