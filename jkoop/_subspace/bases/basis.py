import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Inexact

from ..._numerics.linalg import channel_weights, phase
from ..._numerics.namespace import xp
from ..estimators.estimator import Estimator
from ..estimators.formulas import Derivative
from ..filters.filters import Filters
from ..filters.sampled import SampledFilters
from ..hankel.moments import Moments
from ..hankel.operator import HankelOperator
from ..hankel.past_future import lagged_moments


@dataclasses.dataclass(frozen=True)
class Frame:
    """The window that a basis makes its filters for.

    Attributes:
        dt: The step between samples.
        half_width: τ / dt.
        delays: Samples in the window. In a sweep it is traced.
        span: How many samples the arrays have room for. Those past `delays` must be zero.
        channels: The record's channels.
    """

    dt: Float[Array, ""]
    half_width: Float[Array, ""]
    delays: Any
    span: int
    channels: int

    @staticmethod
    def of(hankel: HankelOperator, dt: Float[Array, ""], tau: Float[Array, ""] | None = None) -> "Frame":
        half_width = xp.asarray((hankel.delays - 1) / 2, dt.dtype) if tau is None else tau / dt
        return Frame(dt, half_width, hankel.delays, hankel.span, hankel.channels)

    @staticmethod
    def whole(dt: Float[Array, ""], delays: int, channels: int) -> "Frame":
        """Of so many samples, with no padding."""
        return Frame(dt, xp.asarray((delays - 1) / 2, dt.dtype), delays, delays, channels)

    @property
    def used(self) -> Bool[Array, " span"]:
        """Which samples belong to the window."""
        return xp.arange(self.span) < self.delays

    @property
    def offsets(self) -> Float[Array, " span"]:
        """Each sample's distance from the centre, in samples. Padding repeats the last."""
        index = xp.minimum(xp.arange(self.span), self.delays - 1)
        return (index - (self.delays - 1) / 2).astype(self.dt.dtype)


class Projection(NamedTuple):
    """What a basis returns: filters, and the moments of a record's coordinates in them.

    Attributes:
        filters: Orthonormal.
        moments: Of the coordinates.
        above_tolerance: Which filters stand above round-off.
        converged: Which filters have converged.
        exhaustive: Whether the filters hold all that is in the windows.
    """

    filters: Filters
    moments: Moments
    above_tolerance: Bool[Array, " rank"]
    converged: Bool[Array, " rank"]
    exhaustive: Bool[Array, ""]

    @staticmethod
    def onto(filters: Filters, hankel: HankelOperator) -> "Projection":
        """Take the moments in one pass over the record."""
        weights = filters.weights.reshape(hankel.rows, -1)
        nonzero = (weights != 0).any(0)
        return Projection(filters, hankel.moments(weights), nonzero, xp.ones_like(nonzero), xp.array(False))

    def with_instruments(self, hankel: HankelOperator) -> "Projection":
        """With the coordinates of the window before as instruments, unless there are some already."""
        if self.moments.lagged is not None:
            return self
        lagged = lagged_moments(hankel, self.filters.weights.reshape(hankel.rows, -1))
        return self._replace(moments=dataclasses.replace(self.moments, lagged=lagged))

    @staticmethod
    def of_columns(
        columns: Inexact[Array, "rows rank"], hankel: HankelOperator, frame: Frame
    ) -> "Projection":
        """`onto`, for filters given as orthonormal columns. They are interpolated between the samples."""
        samples = columns.reshape(frame.span, frame.channels, -1)
        return Projection.onto(SampledFilters.unextended(frame.dt, frame.delays, samples), hankel)


def end_positive(columns: Inexact[Array, "rows rank"], frame: Frame) -> tuple[Array, Inexact[Array, " rank"]]:
    """Filters as samples, each signed so that it ends positive, and the signs that were taken out."""
    samples = columns.reshape(frame.span, frame.channels, -1)
    signs = phase(channel_weights(frame.channels, samples.dtype) @ samples[frame.delays - 1])
    return samples * signs.conj(), signs


class Basis(eqx.Module):
    """A way to choose filters. For a formula, subclass `AnalyticBasis` or pass a function instead."""

    from_record: ClassVar[bool] = False
    """Whether the record decides the filters, so that it may hold fewer than the rank."""
    needs_instruments: ClassVar[bool] = False
    """Whether it looks at the window before, and so gives the moments instruments of its own."""
    any_tau: ClassVar[bool] = False
    """Whether the window may end between samples."""

    @abc.abstractmethod
    def project(self, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
        """Lower ranks must be the leading part of higher ones, because sweeps ask only for the highest."""

    def complete(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Filters:
        """Continue the filters past the window, once the rank is settled."""
        return filters.extended(moments, active)

    def size(self, channels: int) -> int | None:
        """How many filters there are, if that is fixed."""
        return None

    def default_estimator(self) -> Estimator:
        """What `fit` uses if it is given no estimator."""
        return Derivative()


def reads_the_window_before(basis: Basis, estimator: Estimator) -> bool:
    """Whether a fit may take instruments from there, so that the record's pieces must overlap by it too."""
    return basis.needs_instruments or estimator.needs_instruments or estimator.corrects_bias
