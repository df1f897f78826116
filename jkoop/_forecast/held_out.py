"""The one scorer of forecasts: origins in a record, what followed each, and the errors made there."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from .._numerics.control import member
from .._numerics.linalg import hashed_uniform, nan_unless, safe_divide, safe_sqrt, squared, zero_filled
from .._numerics.namespace import xp
from .._numerics.tolerances import ROUND_OFF
from .._subspace.hankel.hankel import run_lengths
from .forecaster import Forecaster, Forecasts, Histories, Inputs
from .windows import split_inputs


class HeldOut(NamedTuple):
    values: Inexact[Any, "time channels"]
    ends: Int[Array, " origins"]
    """The first sample of each forecast."""
    runs: Int[Array, " origins"]
    """How many samples in a row come before it."""
    targets: Inexact[Array, "origins leads channels"]
    scored: Bool[Array, "origins leads"]
    inputs: Inputs = None
    """Over the leads. They are also the last channels of `values`."""

    @staticmethod
    def among(
        values: Array,
        allowed: Bool[Array, " time"],
        *,
        reach: ArrayLike,
        leads: int,
        origins: int,
        inputs: int = 0,
        stride: int = 1,
        jittered: bool = False,
    ) -> "HeldOut":
        """Origins spread evenly over the `allowed` samples that have `reach` in a row before them.

        Evenly spaced origins can meet a cycle at only a few of its phases. `jittered` ones meet all.
        """
        running = xp.cumsum(allowed & (runs_before(values) >= reach) & (run_lengths(values) > 0))
        slots, count = xp.arange(origins), running[-1]
        spacing, remainder = xp.divmod(count, origins)
        spread = slots * spacing + slots * remainder // origins
        if jittered:
            spread += (hashed_uniform(slots + 1, slots * 0, np.float32) % 1 * spacing).astype(slots.dtype)
        ends = xp.searchsorted(running, xp.where(count > origins, spread, slots) + 1)
        whole = HeldOut.at(values, xp.minimum(ends, len(values) - 1), leads, inputs, stride)
        return whole._replace(scored=whole.scored & (slots < count)[:, None])

    @staticmethod
    def at(values: Array, ends: Array, leads: int, inputs: int = 0, stride: int = 1) -> "HeldOut":
        """A forecast is scored up to the next gap. With inputs, it goes on past gaps in the outputs.

        With a `stride`, only the leads that are its multiples are kept.
        """
        offsets = xp.arange(stride - 1, leads, stride)
        ahead = xp.take(values, ends[:, None] + offsets, 0, mode="clip")
        unbroken = xp.take(run_lengths(values[:, -inputs:]), ends, mode="clip")
        scored = (offsets < unbroken[:, None]) & ~xp.isnan(ahead).any(2)
        targets, known = split_inputs(zero_filled(ahead), inputs)
        runs = xp.take(runs_before(values), ends, mode="clip")
        return HeldOut(zero_filled(values), ends, runs, targets, scored, known)

    def only_on(self, measured: Bool[Array, " time"], stride: int = 1) -> "HeldOut":
        """Samples that were filled in serve as history, and are not scored."""
        positions = self.ends[:, None] + stride * xp.arange(1, self.leads + 1) - 1
        return self._replace(scored=self.scored & xp.take(measured, positions, mode="clip"))

    def taken(self, origins: Int[Array, " some"]) -> "HeldOut":
        return member(self._replace(values=None), origins)._replace(values=self.values)

    @property
    def leads(self) -> int:
        return self.scored.shape[1]

    def histories(self, size: int) -> Histories:
        """Before the start of its run, a history repeats that first sample."""
        back = xp.minimum(xp.arange(size, 0, -1), xp.maximum(self.runs, 1)[:, None])
        return self.values[self.ends[:, None] - back]

    def forecasts(self, forecaster: Forecaster) -> Forecasts:
        return forecaster.forecast(self.histories(forecaster.memory), self.leads, self.inputs)

    def misses(self, forecasts: Array) -> Forecasts:
        """Each forecast less what happened, or NaN where it is not scored."""
        return nan_unless(self.scored, forecasts - self.targets)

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
