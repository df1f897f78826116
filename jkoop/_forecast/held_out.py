"""Held-out forecasts from many origins, by which closures are chosen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.linalg import hashed_uniform, safe_divide, safe_sqrt, squared, zero_filled
from .._numerics.namespace import xp
from .._numerics.tolerances import ROUND_OFF
from .._subspace.hankel.hankel import run_lengths
from .forecaster import Forecaster, Forecasts, Histories, Inputs
from .windows import split_inputs


class HeldOut(NamedTuple):
    values: Inexact[Array, "time channels"]
    ends: Int[Array, " origins"]
    """The first sample of each forecast."""
    runs: Int[Array, " origins"]
    """How many samples in a row come before it."""
    targets: Inexact[Array, "origins leads channels"]
    scored: Bool[Array, "origins leads"]
    inputs: Inputs = None
    """Over the leads. They are also the last channels of `values`."""

    @staticmethod
    def of(
        values: Array, cut: int | Array, reach: int | Array, leads: int, origins: int, inputs: int = 0
    ) -> "HeldOut":
        """Origins spread evenly from `cut` on, each after at least `reach` samples in a row."""
        return HeldOut.among(values, xp.arange(len(values)) >= cut, reach, leads, origins, inputs)

    @staticmethod
    def among(
        values: Array,
        allowed: Bool[Array, " time"],
        reach: int | Array,
        leads: int,
        origins: int,
        inputs: int,
        jittered: bool = False,
    ) -> "HeldOut":
        """Evenly spaced origins can meet a cycle at only a few of its phases. `jittered` ones meet all."""
        running = xp.cumsum(allowed & (runs_before(values) >= reach) & (run_lengths(values) > 0))
        slots, count = xp.arange(origins), running[-1]
        jitter = (hashed_uniform(slots + 1, slots * 0, np.float32) % 1 * (count // origins)).astype(
            slots.dtype
        )
        picks = xp.where(count > origins, slots * count // origins + jittered * jitter, slots)
        ends = xp.minimum(xp.searchsorted(running, picks + 1), len(values) - 1)
        whole = HeldOut.at(values, ends, leads, inputs)
        return whole._replace(scored=whole.scored & (slots < count)[:, None])

    @staticmethod
    def at(values: Array, ends: Array, leads: int, inputs: int = 0) -> "HeldOut":
        """A forecast is scored up to the next gap. With inputs, it goes on past gaps in the outputs."""
        ahead = xp.take(values, ends[:, None] + xp.arange(leads), 0, mode="clip")
        unbroken = xp.take(run_lengths(values[:, -inputs:]), ends, mode="clip")
        scored = (xp.arange(leads) < unbroken[:, None]) & ~xp.isnan(ahead).any(2)
        targets, known = split_inputs(zero_filled(ahead), inputs)
        runs = xp.take(runs_before(values), ends, mode="clip")
        return HeldOut(zero_filled(values), ends, runs, targets, scored, known)

    @property
    def leads(self) -> int:
        return self.scored.shape[1]

    def histories(self, size: int) -> Histories:
        """Before the start of its run, a history repeats that first sample."""
        back = xp.minimum(xp.arange(size, 0, -1), xp.maximum(self.runs, 1)[:, None])
        return self.values[self.ends[:, None] - back]

    def forecasts(self, closure: Forecaster) -> Forecasts:
        return closure.forecast(self.histories(closure.memory), self.leads, self.inputs)

    def errors(self, forecasts: Array) -> Float[Array, "... leads"]:
        """The mean absolute error at each lead, for forecasts with any leading axes."""
        leads = forecasts.shape[-2]
        misses = xp.where(self.scored[:, :leads], xp.abs(forecasts - self.targets[:, :leads]).mean(-1), 0)
        return safe_divide(misses.sum(-2), self.scored[:, :leads].sum(0, dtype=misses.dtype))

    def rms(self, forecasts: Array, sizes: Float[Array, " channels"]) -> Float[Array, ""]:
        """Over all that is scored, with each channel in units of its size. Infinite if any is not finite."""
        misses = xp.where(self.scored[..., None], forecasts - self.targets, 0) / sizes
        error = safe_sqrt(safe_divide(squared(misses).mean(2).sum(), self.scored.sum(dtype=sizes.dtype)))
        return xp.where(xp.isnan(error), xp.inf, error)

    def score(self, forecasts: Array) -> Float[Array, "..."]:
        """The errors' geometric mean over the leads, so that the small errors of short leads count."""
        errors = self.errors(forecasts)
        counts = self.scored[:, : errors.shape[-1]].sum(0, dtype=errors.dtype)
        score = xp.exp(safe_divide(xp.log(errors + ROUND_OFF(errors)) @ counts, counts.sum()))
        return xp.where(xp.isnan(score), xp.inf, score)


def runs_before(values: Array) -> Int[Array, " time"]:
    return xp.pad(run_lengths(values[::-1])[::-1], (1, 0))[:-1]
