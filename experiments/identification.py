"""Which planted modes are found with no settings, beside PyDMD's BOPDMD and harminv."""

import io
import shutil
import subprocess
import warnings

import numpy as np
from pydmd import BOPDMD
from threadpoolctl import threadpool_limits

import jkoop

from ._common import COLOURS, expecting_trouble, panels
from ._planted import DRIVEN, KINDS, planted

# The defaults were set on seeds from 10,000 on.
SEEDS = range(300)


def findable(record):
    """Three standard errors are under 1% of the frequency, and under the line's width or the record's."""
    width = np.maximum(-record.rates.real, 1 / len(record.y))
    return (3 * record.frequency_error < 0.01 * record.rates.imag) & (3 * record.growth_error < width)


def score(record, rates):
    """Counts for one record, given the oscillating rates that a method stands by."""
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
    return np.asarray(model.eigenvalues)[np.asarray(model.trusted)]


def standardised(record):
    y = record.y.reshape(len(record.y), -1)
    return (y - y.mean(0)) / y.std(0)


def by_bopdmd(record):
    """Told the number of modes. It gets standardised channels, and 20 delays that span the slowest period."""
    y = standardised(record)
    stride = max(1, min(round(2 * np.pi / record.rates.imag.min() / 20), len(y) // 60))
    windows = np.lib.stride_tricks.sliding_window_view(y, 19 * stride + 1, 0)[..., ::stride]
    # Its cost grows quickly with the snapshots, so it takes about eight for the fastest period, up to 1500.
    times = np.arange(0, len(windows), max(1, int(np.pi / 4 / record.rates.imag.max())))[:1500]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dmd = BOPDMD(svd_rank=2 * len(record.rates), eig_constraints={"conjugate_pairs"})
            return dmd.fit(windows[times].reshape(len(times), -1).T, times * 1.0).eigs
        except (np.linalg.LinAlgError, ValueError):
            return np.zeros(0, complex)


def by_harminv(record):
    """Told a band from half the lowest frequency to 1.5 times the highest. It gets the channels' sum."""
    low, high = record.rates.imag.min() / 2, min(1.5 * record.rates.imag.max(), np.pi)
    text = "\n".join(map(str, standardised(record).sum(1)))
    words = ["harminv", "-w", "-F", "-Q", "2", f"{low:.9f}-{high:.9f}"]
    lines = subprocess.run(words, input=text, capture_output=True, text=True).stdout.splitlines()[1:]
    table = np.loadtxt(io.StringIO("\n".join(lines)), delimiter=",", ndmin=2) if lines else np.zeros((0, 2))
    return 1j * table[:, 0] - table[:, 1]


def run(quick):
    methods = {"jkoop": by_jkoop} if quick else {"jkoop": by_jkoop, "BOPDMD": by_bopdmd}
    if shutil.which("harminv") and not quick:
        methods["harminv"] = by_harminv
    numbers = {name: {} for name in methods}
    for record in map(planted, SEEDS[:10] if quick else SEEDS):
        for name, method in methods.items():
            with threadpool_limits(1):
                rates = method(record)
            for key, count in score(record, rates[rates.imag * len(record.y) > 1]).items():
                for kind in ("all", record.kind):
                    counts = numbers[name].setdefault(kind, {})
                    counts[key] = counts.get(key, 0) + count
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
            shares = [counts[kind][part] / max(counts[kind][whole], 1) for kind in KINDS]
            ax.barh(
                np.arange(len(KINDS)) + 0.27 * (place - 1), shares, 0.27, color=COLOURS[place], label=name
            )
        ax.set(yticks=range(len(KINDS)), yticklabels=KINDS, xlabel=label, xlim=(0, 1))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
