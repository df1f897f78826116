"""What is trusted on records that a comb of exponentials can fit, or whose modes are hard to tell."""

import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import jkoop

from ._common import COLOURS, panels
from ._hard import HARD
from ._misleading import SHORT, score

# The rules were set on other seeds.
SEEDS = range(400, 410)


def outcome(case):
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always", jkoop.JkoopWarning)
        missed, wrong = score(case, jkoop.fit(case.y, case.dt, progress=False, **case.settings))
    return "wrong" if len(wrong) or (missed and not caught) else "warned" if missed else "right"


def run(quick):
    numbers = {}
    for name, make in list((SHORT | HARD).items())[: 2 if quick else None]:
        outcomes = [outcome(make(np.random.default_rng(seed))) for seed in SEEDS[: 1 if quick else None]]
        numbers[name] = {kind: outcomes.count(kind) for kind in ("right", "warned", "wrong")}
    figure, ax = panels(1, 1)
    figure.set_figheight(7)
    left = np.zeros(len(numbers))
    for kind, colour in zip(("right", "warned", "wrong"), COLOURS, strict=False):
        counts = [own[kind] for own in numbers.values()]
        np.ravel(ax)[0].barh(list(numbers), counts, left=left, color=colour, label=kind)
        left += counts
    figure.legend(loc="outside upper center", ncols=3)
    return figure, numbers
