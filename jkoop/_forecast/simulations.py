"""The last fifth of each trajectory, on which state-space models are simulated and compared."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Inexact

from .._numerics.linalg import nan_unless
from .._numerics.namespace import xp
from .._numerics.tolerances import ROUND_OFF
from .._subspace.hankel.hankel import run_lengths
from .held_out import HeldOut, runs_before
from .windows import split_inputs

HELD_OUT_SHARE = 0.2
"""Enough to compare models by, while most of the record trains them."""
_ORIGINS, _LONG_ORIGINS, _LONGEST = 128, 8, 10_000
"""Many short simulations give a steady error. A few long ones are enough to show a drift."""
_DIVERGED = 3
"""In units of the record's spread. A simulation that has only lost its phase errs by 1.4, and at most 2."""


class Simulations(NamedTuple):
    early: Inexact[Array, "time channels"]
    """The record, with NaN for what is held out."""
    short: HeldOut
    long: HeldOut
    """A model can fit short segments and still drift on long ones, as it does around an integrator."""
    sizes: Float[Array, " channels"]

    @staticmethod
    def of(
        values: Array, reach: int, horizon: int, longest: int, inputs: int, share: float = HELD_OUT_SHARE
    ) -> "Simulations":
        # Gaps in the outputs alone do not end a simulation, and so do not end a trajectory here.
        after, before = run_lengths(values[:, -inputs:]), runs_before(values[:, -inputs:])
        late, length = after <= share * (after + before), max(int(share * longest), 1)
        simulations = functools.partial(HeldOut.among, values, late, reach=reach, inputs=inputs)
        short = simulations(leads=min(horizon, length), origins=_ORIGINS)
        long = simulations(leads=min(_LONGEST, length), origins=_LONG_ORIGINS)
        return Simulations(nan_unless(~late, values), short, long, spreads(split_inputs(values, inputs)[0]))

    def errors(self, forecasts_of: Callable[[HeldOut], Array]) -> Float[Array, " 2"]:
        """Over the horizon and over the long simulations, relative to the record's spread."""
        return xp.stack([part.rms(forecasts_of(part), self.sizes) for part in (self.short, self.long)])


def spreads(values: Inexact[Array, "time channels"]) -> Float[Array, " channels"]:
    """Each channel's standard deviation. A constant channel gets the largest, so that it can divide."""
    sizes = xp.nanstd(values, 0)
    return xp.where(
        sizes > ROUND_OFF(sizes) * xp.nanmax(xp.abs(values), 0),
        sizes,
        xp.where(sizes.max() > 0, sizes.max(), 1),
    )


def overall(errors: Any) -> Float[Array, "..."]:
    """Their geometric mean."""
    return errors[..., 0] ** 0.5 * errors[..., 1] ** 0.5


def has_diverged(errors: Any) -> Array:
    return ~(errors.max(-1) < _DIVERGED)
