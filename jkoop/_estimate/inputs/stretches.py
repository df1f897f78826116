"""A record with inputs as rows of one length: unbroken stretches, each with a first state of its own."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Inexact

from ..._data.record import Record
from ..._forecast.held_out import runs_before
from ..._numerics.linalg import safe_divide, zero_filled
from ..._numerics.namespace import xp
from ..._subspace.hankel.hankel import run_lengths

_LENGTH = 1024
"""Each row's first state is estimated, which costs little in rows as long as this."""
_GROUP = 8192
"""Samples whose Jacobian is held at once."""
_MOST_SAMPLES = 200_000
"""Every step of the descent passes over them all."""
_SPARE_ROWS = 2
"""For the gaps of a traced record. Beyond them its shortest stretches are left out."""


class Layout(NamedTuple):
    groups: int
    rows: int
    """In each group."""
    length: int
    shortest: int
    """Of the stretches that are used."""

    @staticmethod
    def of(joint: Record, shortest: int) -> "Layout | None":
        """None if no stretch is long enough."""
        known = joint.runs is not None
        runs = joint.runs[:, 1] if joint.runs is not None else np.array(joint.lengths)
        longest = max(_LENGTH, 4 * shortest)
        count = int((runs // longest + (runs % longest >= shortest)).sum())
        if count == 0:
            return None
        length = min(longest, int(runs.max()))
        count = min(count + (0 if known else _SPARE_ROWS), max(_MOST_SAMPLES // length, 1))
        groups = -(-count * length // _GROUP)
        return Layout(groups, -(-count // groups), length, shortest)


class Stretches(NamedTuple):
    outputs: Inexact[Array, "*groups rows time channels"]
    """Less their mean, and zero where absent."""
    inputs: Inexact[Array, "*groups rows time inputs"]
    present: Bool[Array, "*groups rows time"]

    @staticmethod
    def of(
        values: Inexact[Array, "time channels_and_inputs"], inputs: int, layout: Layout
    ) -> tuple["Stretches", Inexact[Array, " channels"]]:
        """The longest stretches, and the outputs' mean."""
        lengths = xp.minimum(run_lengths(values), layout.length)
        lengths = xp.where(
            (runs_before(values) % layout.length == 0) & (lengths >= layout.shortest), lengths, 0
        )
        count, times = layout.groups * layout.rows, xp.arange(layout.length)
        lengths = xp.pad(lengths, (0, max(count - len(lengths), 0)))
        starts = xp.argsort(-lengths, stable=True)[:count].reshape(layout.groups, layout.rows, 1)
        present = times < lengths[starts]
        rows = xp.where(present[..., None], xp.take(zero_filled(values), starts + times, 0, mode="clip"), 0)
        outputs = rows[..., :-inputs]
        mean = safe_divide(outputs.sum((0, 1, 2)), present.sum(dtype=values.real.dtype))
        return Stretches(xp.where(present[..., None], outputs - mean, 0), rows[..., -inputs:], present), mean

    def scored(self, skipped: int) -> Bool[Array, "*groups rows time"]:
        """The samples that have so many before them."""
        return self.present & (xp.arange(self.present.shape[-1]) >= skipped)


def lagged(values: Inexact[Any, "... time channels"], lags: range) -> Inexact[Any, "... time lags channels"]:
    """With zeros before each row's start."""
    length, most = values.shape[-2], max(lags)
    padded = xp.pad(values, [*[(0, 0)] * (values.ndim - 2), (most, 0), (0, 0)])
    return padded[..., np.arange(length)[:, None] + most - np.array(lags), :]
