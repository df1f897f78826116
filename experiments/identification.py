"""Which planted modes are found with no settings, beside PyDMD's BOPDMD and harminv."""

import itertools
import shutil
import subprocess
import warnings
from collections import Counter

import numpy as np
from pydmd import BOPDMD, DMD
from threadpoolctl import threadpool_limits

import jkoop

from ._common import COLOURS, expecting_trouble, panels
from ._planted import DRIVEN, EXPONENTIAL, KINDS, planted

# The defaults were set on seeds from 10,000 on.
SEEDS = range(300)


def findable(record):
    """Three standard errors are under 1% of the frequency, and under the line's width or the record's."""
    width = np.maximum(-record.rates.real, 1 / len(record.y))
    return (3 * record.frequency_error < 0.01 * record.rates.imag) & (3 * record.growth_error < width)


def score(record, rates):
    """Counts for one record, given the oscillating rates that a method stands by."""
    rates = rates[rates.imag * len(record.y) > 1]
    truth, errors = record.rates, rates[:, None] - record.rates
    share = 0.15 if record.kind in DRIVEN else 0.1
    right = (np.abs(errors.imag) < 0.01 * truth.imag) & (
        np.abs(errors.real) < np.maximum(-share * truth.real, 3 * record.growth_error)
    )
    # A mode is false if it is near no planted one, or is a second answer for one.
    near = np.abs(errors.imag) < np.maximum.reduce(
        [0.01 * truth.imag, -truth.real, 3 * record.frequency_error]
    )
    return {
        "findable": int(findable(record).sum()),
        "found": int((right.any(0) & findable(record)).sum()),
        "reported": len(rates),
        "false": len(rates) - min(int(near.any(0).sum()), int(near.any(1).sum())),
    }


def by_jkoop(record):
    """Told nothing."""
    with expecting_trouble():
        model = jkoop.fit(record.y, progress=False)
    yield np.asarray(model.eigenvalues)[np.asarray(model.trusted)]


def standardised(record):
    y = record.y.reshape(len(record.y), -1)
    return (y - y.mean(0)) / y.std(0)


def by_bopdmd(record):
    """Told the number of modes. Its window spans the slowest period, or a third of the record."""
    y, rank = standardised(record), 2 * len(record.rates)
    period = min(round(2 * np.pi / record.rates.imag.min()), len(y) // 3)
    step = max(1, int(np.pi / 4 / record.rates.imag.max()))
    # The spare rank is for the constant that is left when a decay's mean is removed.
    for span, spare in itertools.product((period, len(y) // 3), (0, 1)):
        lags = np.unique(np.random.default_rng(0).integers(span + 1, size=400))
        count = len(y) - span
        # Its cost grows quickly with the snapshots. Drawn at random, 800 cover the record and alias nothing.
        times = np.sort(np.random.default_rng(0).permutation(count - step)[:800])
        now, later = (y[lags[:, None] + t].swapaxes(1, 2).reshape(-1, len(t)) for t in (times, times + step))
        # Its solver fails on exponentials that overflow, and on some processors never returns.
        with warnings.catch_warnings(action="ignore"), np.errstate(over="raise"):
            try:
                start = np.log(DMD(svd_rank=rank + spare).fit(now, later).eigs + 0j) / step
                rates = BOPDMD(svd_rank=len(start), init_alpha=start).fit(now, times * 1.0).eigs
            except (np.linalg.LinAlgError, ValueError, FloatingPointError):
                rates = np.zeros(0, complex)
        yield rates


def by_harminv(record):
    """Told a band from half the lowest frequency to 1.5 times the highest. It gets the channels' sum."""
    low, high = record.rates.imag.min() / 2, min(1.5 * record.rates.imag.max(), np.pi)
    text = "\n".join(map(str, standardised(record).sum(1)))
    for error, amplitude in itertools.product(("1e-2", "1e-3", "1e-4"), ("0.03", "0.1")):
        words = ["harminv", "-w", "-F", "-Q", "4", "-E", error, "-a", amplitude, f"{low:.9f}-{high:.9f}"]
        lines = subprocess.run(words, input=text, capture_output=True, text=True).stdout.splitlines()[1:]
        table = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.zeros((0, 2))
        yield 1j * table[:, 0] - table[:, 1]


def run(quick):
    """A method that has several settings counts, on each record, with the one that scores best."""
    methods = {"jkoop": by_jkoop} if quick else {"jkoop": by_jkoop, "BOPDMD": by_bopdmd}
    if shutil.which("harminv") and not quick:
        methods["harminv"] = by_harminv
    numbers = {name: {} for name in methods}
    for record in map(planted, SEEDS[:10] if quick else SEEDS):
        exponential = record.kind in EXPONENTIAL
        for name in methods if exponential else ["jkoop"]:
            with threadpool_limits(1):
                scores = [score(record, rates) for rates in methods[name](record)]
            best = max(scores, key=lambda counts: (counts["found"], -counts["false"]))
            groups = [record.kind, "exponential"] if exponential else [record.kind]
            if name == "jkoop":  # the peers skip some kinds, so they have no total
                groups.append("all")
            for group in groups:
                numbers[name].setdefault(group, Counter()).update(best)
    return drawn(numbers), numbers


def drawn(numbers):
    figure, axes = panels(1, 2, sharey=True)
    for ax, (part, whole), label in zip(
        axes,
        [("found", "findable"), ("false", "reported")],
        ["share of findable modes found", "share of reported modes false"],
        strict=True,
    ):
        for place, (name, counts) in enumerate(numbers.items()):
            rows = {row: counts[kind] for row, kind in enumerate(KINDS) if kind in counts}
            shares = [one[part] / max(one[whole], 1) for one in rows.values()]
            ax.barh(np.array([*rows]) + 0.27 * (place - 1), shares, 0.27, color=COLOURS[place], label=name)
        ax.set(yticks=range(len(KINDS)), yticklabels=KINDS, xlabel=label, xlim=(0, 1))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
