"""Fits at uneven times: stars beside Lomb–Scargle, planted ring-downs beside BOPDMD, and noise."""

import time
import warnings
from collections import Counter
from itertools import islice

import numpy as np
from astropy.timeseries import LombScargle
from pydmd import BOPDMD

import jkoop

from ._common import COLOURS, expecting_trouble, panels
from ._uneven import noise, ring_down, stars

CLOSE = 0.01
"""In days."""


def period_by_jkoop(star):
    """The strongest oscillation in the band, and whether it is trusted."""
    model = jkoop.fit(star)
    inside = np.flatnonzero((model.frequencies > star.band[0]) & (model.frequencies < star.band[1]))
    if not len(inside):
        return np.nan, False
    return 1 / float(model.frequencies[inside[0]]), bool(model.trusted[inside[0]])


def period_by_lomb_scargle(terms):
    """The hundred tallest peaks of one term are looked at again, with all terms and on a finer grid."""

    def period(star):
        data, (low, high) = (star.times, star.y, star.errors), star.band
        grid, power = LombScargle(*data).autopower(minimum_frequency=low, maximum_frequency=high)
        tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
        peaks = grid[tops[np.argsort(-power[tops])[: 100 if terms > 1 else 10]]]
        finer = np.ravel(peaks[:, None] + (grid[1] - grid[0]) * np.linspace(-1, 1, 11))
        return 1 / finer[LombScargle(*data, nterms=terms).power(finer, method="chi2").argmax()], False

    return period


def on_stars(method, count):
    start, tally = time.process_time(), Counter()
    for star, published in islice(stars(), count):
        period, trusted = method(star)
        right = bool(abs(period - published) < CLOSE)
        tally.update(
            {"stars": 1, "right": int(right), "trusted": int(trusted), "wrong": int(trusted > right)}
        )
    return {**tally, "seconds": (time.process_time() - start) / tally["stars"]}


def trusted_rates(times, y, _=None):
    model = jkoop.fit(jkoop.Irregular(times, y))
    return np.asarray(model.eigenvalues)[np.asarray(model.trusted)]


def bopdmd_from(start, times, y):
    """Its rank cannot pass the number of rows, so the one row is repeated."""
    start = np.append(start, start.conj())
    solver = BOPDMD(svd_rank=len(start), init_alpha=start, use_proj=False, varpro_opts_dict={"maxiter": 100})
    with warnings.catch_warnings(action="ignore"), np.errstate(over="raise"):
        try:
            return solver.fit(np.tile(y, (len(start), 1)), times).eigs
        except (np.linalg.LinAlgError, ValueError, FloatingPointError):
            return start[:0]


def by_bopdmd(times, y, rates):
    """Told the number of modes and a band. Each new mode starts at the residual's Lomb–Scargle peak."""
    found, residual = np.zeros(0, complex), y
    grid = np.arange(0.5 * rates.imag.min(), 1.5 * rates.imag.max(), 1 / np.ptp(times))
    for _ in rates:
        peak = grid[LombScargle(times, residual).power(grid / (2 * np.pi)).argmax()]
        start = np.append(found, 1j * peak - 2 / np.ptp(times))
        found = bopdmd_from(start, times, y)
        found = found[found.imag > 0] if (found.imag > 0).sum() == len(start) else start
        waves = np.exp(np.outer(times, np.append(found, found.conj())))
        residual = y - (waves @ np.linalg.lstsq(waves, y)[0]).real
    return found


def on_ring_downs(method, count):
    """A mode is found if a rate is within half its decay rate. One beyond a whole width is false."""
    start, tally = time.process_time(), Counter()
    for seed in range(count):
        times, y, rates = ring_down(seed)
        found = method(times, y, rates)
        apart = np.abs(found[found.imag > 0, None] - rates) / -rates.real
        tally["modes"] += len(rates)
        tally["found"] += int((apart < 0.5).any(0).sum())
        tally["false"] += int((apart > 1).all(1).sum())
    return {**tally, "seconds": (time.process_time() - start) / count}


def run(quick):
    periods = {"jkoop": period_by_jkoop}
    periods |= {f"Lomb–Scargle, {n} term{'s' * (n > 1)}": period_by_lomb_scargle(n) for n in (1, 4)}
    modes = {
        "jkoop, told nothing": trusted_rates,
        "BOPDMD, told the number and a band": by_bopdmd,
        "BOPDMD, started at the truth": lambda times, y, rates: bopdmd_from(rates, times, y),
    }
    count = 2 if quick else 40
    with expecting_trouble():
        numbers = {
            "stars": {name: on_stars(one, 3 if quick else None) for name, one in periods.items()},
            "ring-downs": {name: on_ring_downs(one, 5 if quick else 200) for name, one in modes.items()},
            "noise": {
                kind: {
                    "records": count,
                    "false": sum(bool(trusted_rates(*noise(seed, kind)).imag.any()) for seed in range(count)),
                }
                for kind in ("white", "red", "a random walk", "a resonance")
            },
        }
    figure, axes = panels(2, 1)
    for ax, part, good, every in zip(axes, numbers, ("right", "found"), ("stars", "modes"), strict=False):
        ax.barh(
            list(numbers[part]), [one[good] / one[every] for one in numbers[part].values()], color=COLOURS
        )
        ax.set(xlabel=f"share of the {every}")
        ax.invert_yaxis()
    return figure, numbers
