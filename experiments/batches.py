"""Modes chosen under `jit(vmap(...))` by `max_rank`, on planted records of 1000 samples."""

from collections import Counter

import jax
import numpy as np

import jkoop

from ._common import COLOURS, expecting_trouble, panels
from ._planted import planted
from .identification import by_jkoop, score

KINDS = ("ring-down", "offset", "coloured noise", "ambient", "late onset", "taps")
"""The constants were set on seeds from 10,000 on."""


@jax.jit
@jax.vmap
def trusted_rates(y):
    model = jkoop.fit(y, max_rank=12)
    return jax.numpy.where(model.trusted, model.eigenvalues, np.nan)


def run(quick):
    numbers = {}
    for kind in KINDS[: 2 if quick else None]:
        records = [planted(seed, kind, 1000) for seed in range(10 if quick else 200)]
        batch, search = Counter(), Counter()
        for record, rates in zip(
            records, np.asarray(trusted_rates(np.stack([r.y for r in records]))), strict=True
        ):
            batch.update(score(record, rates[~np.isnan(rates)]))
            if kind in KINDS[:3] and not quick:
                with expecting_trouble():
                    search.update(score(record, next(by_jkoop(record))))
        numbers[kind] = {"max_rank": batch, "no settings": search}
    figure, ax = panels(1, 1)
    shares = [one["max_rank"]["found"] / max(one["max_rank"]["findable"], 1) for one in numbers.values()]
    ax.barh(list(numbers), shares, color=COLOURS[0])
    ax.set(xlabel="share of the findable modes that are found")
    ax.invert_yaxis()
    return figure, numbers
