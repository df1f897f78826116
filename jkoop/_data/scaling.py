"""Centring, detrending and scaling, and the way back to the data's units."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.control import add, stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import safe_divide, safe_sqrt, squared
from .._numerics.namespace import for_backend, xp
from .._numerics.tolerances import RESOLUTION
from .source import InMemory, Piece, Source

T = TypeVar("T")


class Preprocess(eqx.Module):
    """What to take out of the data before a fit. The model puts it back in all that it returns.

    Attributes:
        center: Remove each channel's mean.
        detrend: Remove each channel's least-squares line, and so its mean too. Several trajectories
            share one line, on which each starts at time zero.
        scale: Divide each channel by its RMS after that, so that channels in unlike units count alike.
    """

    center: bool = eqx.field(static=True, default=False)
    detrend: bool = eqx.field(static=True, default=False)
    scale: bool = eqx.field(static=True, default=False)


class Scaling(eqx.Module):
    """The map y = unit · (offset + slope · sample number + gain · z) from the core's z to the data's y.

    `unit` is a power of two near the largest sample, so that no square overflows or vanishes.
    """

    unit: Float[Array, ""]
    offset: Inexact[Array, " channels"]
    slope: Inexact[Array, " channels"]
    gain: Float[Array, " channels"]
    choice: Preprocess

    def baseline(self, numbers: Array) -> Inexact[Array, "time channels"]:
        return self.offset + self.slope * numbers[:, None].astype(self.unit.dtype)

    def apply(
        self, values: Inexact[Array, "time channels"], numbers: Array
    ) -> Inexact[Array, "time channels"]:
        """Missing and infinite samples come out as NaN, with no effect on any gradient."""
        present = xp.isfinite(values)
        scaled = xp.where(present, values, 0) / self.unit
        if self.choice != Preprocess():
            scaled = (scaled - self.baseline(numbers)) / self.gain
        return xp.where(present, scaled, xp.nan)

    def apply_to_record(
        self, values: Inexact[Array, "time channels"], starts: Int[Array, " trajectories"]
    ) -> Inexact[Array, "time channels"]:
        """`apply` on a whole record, whose trajectories begin at `starts`."""
        return self.apply(values, sample_numbers(xp.arange(len(values), dtype=xp.int32), starts))

    def undo(
        self, values: Inexact[Array, "time channels"], numbers: Array
    ) -> Inexact[Array, "time channels"]:
        return self.unit * (self.gain * values + self.baseline(numbers))

    @property
    @dispatched(cheap=True)
    def size(self) -> Float[Array, "..."]:
        """The unit of coordinates and singular values. Scaled channels have none."""
        return xp.ones_like(self.unit) if self.choice.scale else self.unit


def sample_numbers(
    positions: Int[Array, " time"], starts: Int[Array, " trajectories"]
) -> Int[Array, " time"]:
    """Sample numbers that restart with each trajectory."""
    if len(starts) == 1:
        return positions
    return positions - starts[xp.searchsorted(starts, positions, side="right") - 1]


class Scaled(Source):
    """Another source, seen through a scaling."""

    raw: Source
    scaling: Scaling
    starts: Int[Array, " trajectories"]
    length: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @property
    def in_one_piece(self) -> bool:
        return self.raw.in_one_piece

    def fold(self, function: Callable[[Piece], T], merge: Callable[[T, T], T] = add) -> T:
        def on_piece(piece: Piece) -> T:
            values = self.scaling.apply(piece.values, sample_numbers(piece.positions, self.starts))
            return function(Piece(values, piece.first, piece.count))

        return self.raw.fold(on_piece, merge)

    def for_many_passes(self) -> Source:
        """XLA fuses the scaling into each pass. NumPy cannot, so there it is applied once, now."""
        fused = for_backend(numpy=False, jax=True)
        if fused or not isinstance(self.raw, InMemory):
            return self
        return InMemory(self.scaling.apply_to_record(self.raw.values, self.starts), self.raw.delays)


def unit_for(largest: Float[Array, ""]) -> Float[Array, ""]:
    power = xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1] - 1)
    return xp.where(xp.isfinite(largest) & (largest > 0), power, 1)


def scaled(
    source: Source, starts: Int[Array, " trajectories"], choice: Preprocess
) -> tuple[Scaled, Bool[Array, ""]]:
    """Measure a record's scaling. Also say whether it is free of infinities."""

    def peak(piece: Piece) -> Array:
        sizes = xp.abs(stop_gradient(piece.own))
        return xp.where(xp.isnan(sizes), 0, sizes).max()

    largest = source.fold(peak, xp.maximum)
    finite, unit = xp.isfinite(largest), unit_for(largest)

    def mean(function: Callable[[Array, Array], Array]) -> Array:
        def on_piece(piece: Piece) -> tuple[Array, Array]:
            present = xp.isfinite(piece.own)
            numbers = sample_numbers(piece.positions, starts)[MARGIN : MARGIN + piece.count, None].astype(
                unit.dtype
            )
            terms = function(xp.where(present, piece.own, 0) / unit, numbers)
            return xp.where(present, terms, 0).sum(0), present.sum(0).astype(unit.dtype)

        return safe_divide(*source.fold(on_piece))

    offset = slope = xp.zeros(source.channels, source.dtype)
    gain = xp.ones(source.channels, unit.dtype)
    if choice.center or choice.detrend:
        offset = mean(lambda y, t: y)
    if choice.detrend:
        level, middle = offset, mean(lambda y, t: t)
        slope = safe_divide(
            mean(lambda y, t: (y - level) * (t - middle)), mean(lambda y, t: (t - middle) ** 2)
        )
        offset = level - slope * middle
    if choice.scale:
        size = mean(lambda y, t: xp.abs(y))
        spread = size * safe_sqrt(mean(lambda y, t: squared(safe_divide(y - offset - slope * t, size))))
        # A constant channel leaves only round-off, which must not be blown up into a signal.
        gain = xp.where(spread > RESOLUTION(unit) * size, spread, xp.where(size > 0, size, 1))
    scaling = Scaling(unit, offset, slope, gain, choice)
    return Scaled(source, scaling, starts, source.length, source.channels, source.dtype), finite


def scaling_of(values: Any, starts: Any, preprocess: Preprocess) -> Scaling:
    return scaled(InMemory(values, 1), starts, preprocess)[0].scaling
