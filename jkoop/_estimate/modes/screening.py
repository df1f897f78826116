"""Which samples count, and in what units."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Inexact, Int

from ..._data.record import starts_of
from ..._data.samples import Values
from ..._data.scaling import Preprocess, Scaling, scaling_of
from ..._numerics.linalg import adjoint, nan_unless, safe_divide, safe_sqrt, squared
from ..._numerics.namespace import xp
from ..._numerics.precision import in_double_precision
from ..._numerics.runs import within
from ..._numerics.tolerances import RESOLUTION


class Standardised(NamedTuple):
    scaling: Scaling
    parts: list[Values]
    """Each trajectory in the units of `scaling`, less `means`, with gaps for what is left out."""
    means: Inexact[Any, " channels"]

    def in_data_units(self, values: Values, first: int = 0) -> Values:
        return self.scaling.undo(values + self.means, first + xp.arange(len(values)))

    def components(self, directions: Inexact[Any, "components channels"]) -> list[Values]:
        """Along those directions, and divided by the record's RMS."""
        values = xp.concatenate(self.parts)
        present = ~xp.isnan(values).any(1, keepdims=True)
        values = xp.where(present, values, 0)
        size = safe_sqrt(squared(values).sum() / (present.sum() * values.shape[1]))
        values = xp.where(present, safe_divide(values @ adjoint(directions), size), xp.nan)
        return xp.split(values, np.cumsum([len(part) for part in self.parts[:-1]], dtype=int))


class Screening(eqx.Module):
    preprocess: Preprocess
    equalised: bool = eqx.field(static=True)
    """Whether the channels are brought to one spread."""
    faults: Int[Any, " edges"]
    """The runs of spikes, clipping and dropouts, in the joined record."""
    padding: Int[Any, " edges"]

    def without_faults(self, values: Values) -> Values:
        return nan_unless(~within(self.faults, len(values)), values) if len(self.faults) else values

    def apply(self, values: Values, lengths: tuple[int, ...]) -> Standardised:
        starts = starts_of(lengths)
        round_off, values = RESOLUTION(values), self.without_faults(in_double_precision(values))
        scaling = scaling_of(values, xp.asarray(starts), self.preprocess)
        scaled = scaling.apply_to_record(values, xp.asarray(starts))
        present = ~xp.isnan(scaled) & ~within(self.padding, len(values))[:, None]
        scaled, counts = xp.where(present, scaled, 0), present.sum(0)
        means = safe_divide(scaled.sum(0), counts)
        scaled = xp.where(present, scaled - means, 0)
        if self.equalised:
            spread = safe_sqrt(safe_divide(squared(scaled).sum(0), counts))
            varying = spread > round_off * xp.abs(means)
            gain = xp.where(varying, spread, xp.maximum(xp.abs(means), spread.max()))
            choice = dataclasses.replace(self.preprocess, scale=True)
            scaling = dataclasses.replace(scaling, gain=scaling.gain * gain, choice=choice)
            scaled, means = scaled / gain, means / gain
        scaled = xp.where(present, scaled, xp.nan)
        return Standardised(
            scaling, [scaled[at : at + n] for at, n in zip(starts, lengths, strict=True)], means
        )
