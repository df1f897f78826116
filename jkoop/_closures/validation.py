"""Held-out forecasts from many origins, by which closures are chosen."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Inexact, Int

from .._hankel.hankel import run_lengths
from .._numerics.linalg import safe_divide, zero_filled
from .._numerics.namespace import xp
from .._numerics.tolerances import ROUND_OFF
from .closure import Histories


class Validation(NamedTuple):
    values: Inexact[Array, "time channels"]
    ends: Int[Array, " origins"]
    """The first sample of each forecast."""
    runs: Int[Array, " origins"]
    """How many samples in a row come before it."""
    targets: Inexact[Array, "origins leads channels"]
    scored: Bool[Array, "origins leads"]

    @staticmethod
    def of(values: Array, cut: int | Array, reach: int | Array, leads: int, origins: int) -> "Validation":
        """Origins spread evenly from `cut` on, each after at least `reach` samples in a row."""
        index, after = xp.arange(len(values)), run_lengths(values)
        running = xp.cumsum((index >= cut) & (_runs_before(values) >= reach) & (after > 0))
        slots, count = xp.arange(origins), running[-1]
        picks = xp.where(count > origins, slots * count // origins, slots)
        ends = xp.minimum(xp.searchsorted(running, picks + 1), len(values) - 1)
        whole = Validation.at(values, ends, leads)
        return whole._replace(scored=whole.scored & (slots < count)[:, None])

    @staticmethod
    def at(values: Array, ends: Array, leads: int) -> "Validation":
        scored = xp.arange(leads) < xp.take(run_lengths(values), ends, mode="clip")[:, None]
        targets = xp.take(zero_filled(values), ends[:, None] + xp.arange(leads), 0, mode="clip")
        return Validation(
            zero_filled(values), ends, xp.take(_runs_before(values), ends, mode="clip"), targets, scored
        )

    @property
    def leads(self) -> int:
        return self.scored.shape[1]

    def histories(self, size: int) -> Histories:
        """Before the start of its run, a history repeats that first sample."""
        back = xp.minimum(xp.arange(size, 0, -1), xp.maximum(self.runs, 1)[:, None])
        return self.values[self.ends[:, None] - back]

    def errors(self, forecasts: Array) -> Float[Array, "... leads"]:
        """The mean absolute error at each lead, for forecasts with any leading axes."""
        leads = forecasts.shape[-2]
        misses = xp.where(self.scored[:, :leads], xp.abs(forecasts - self.targets[:, :leads]).mean(-1), 0)
        return safe_divide(misses.sum(-2), self.scored[:, :leads].sum(0, dtype=misses.dtype))

    def score(self, forecasts: Array) -> Float[Array, "..."]:
        """The errors' geometric mean over the leads, so that the small errors of short leads count."""
        errors = self.errors(forecasts)
        counts = self.scored[:, : errors.shape[-1]].sum(0, dtype=errors.dtype)
        score = xp.exp(safe_divide(xp.log(errors + ROUND_OFF(errors)) @ counts, counts.sum()))
        return xp.where(xp.isnan(score), xp.inf, score)


def _runs_before(values: Array) -> Int[Array, " time"]:
    return xp.pad(run_lengths(values[::-1])[::-1], (1, 0))[:-1]
