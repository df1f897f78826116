"""The bounded stretch of a stream on which its modes are judged."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._numerics.control import when
from .._numerics.namespace import xp

_WINDOWS, _FEWEST, _MOST_VALUES = 512, 2**14, 2**20
"""The verdict of a fit reads about so many windows from a record's start."""
_MEMORIES = 3
"""Older samples have under a twentieth of the weight."""
_MOST_RUNS = 32


class Excerpt(eqx.Module):
    """The first samples, or with forgetting the latest. Merged runs follow each other, after a gap."""

    samples: Inexact[Array, "room channels"]
    """With NaN after those that there are."""
    filled: Int[Array, ""]
    starts: Int[Array, " runs"]
    """Of the runs. Spare ones are past the end."""

    @staticmethod
    def empty(delays: int, channels: int, fading: float, dtype: np.dtype) -> "Excerpt":
        room = min(max(_WINDOWS * delays, _FEWEST), _MOST_VALUES // channels)
        room = max(min(room, round(_MEMORIES / fading)) if fading else room, 6 * delays)
        starts = xp.where(xp.arange(_MOST_RUNS) == 0, 0, room).astype(np.int32)
        return Excerpt(xp.full((room, channels), xp.nan, dtype), xp.zeros((), np.int32), starts)

    def extended(
        self, values: Inexact[Array, "time channels"], count: Array | int, slides: bool
    ) -> "Excerpt":
        """With the first `count` of these samples."""
        room = len(self.samples)

        def longer() -> Excerpt:
            dropped = xp.maximum(self.filled + count - room, 0) * slides
            places = xp.arange(room) + dropped
            old, new = (
                xp.take(*part, 0, mode="clip")
                for part in ((self.samples, places), (values, places - self.filled))
            )
            samples = xp.where(
                (places < self.filled)[:, None],
                old,
                xp.where((places < self.filled + count)[:, None], new, xp.nan),
            )
            starts = xp.where(self.starts < room, xp.maximum(self.starts - dropped, 0), room)
            return Excerpt(
                samples, xp.minimum(self.filled + count, room).astype(np.int32), starts.astype(np.int32)
            )

        return when(slides | (self.filled < room), longer, self)

    def followed_by(self, other: "Excerpt", slides: bool) -> "Excerpt":
        room, gap = len(self.samples), (self.filled > 0) * 1
        joined = self.extended(xp.full_like(self.samples[:1], xp.nan), gap, slides)
        result = joined.extended(other.samples, other.filled, slides)
        dropped = (joined.filled + other.filled - result.filled) * slides
        later = xp.where(other.starts < room, other.starts + joined.filled - dropped, room)
        starts = xp.sort(xp.concatenate([xp.where(gap > 0, result.starts, room), xp.clip(later, 0, room)]))
        return Excerpt(result.samples, result.filled, starts[:_MOST_RUNS].astype(np.int32))
