import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._filters.filters import Filters
from .._hankel.moments import Moments
from .._hankel.operator import HankelOperator
from .continuous import Frame


class Projection(NamedTuple):
    """Filters, and the moments of a record's coordinates in them."""

    filters: Filters
    moments: Moments
    above_tolerance: Bool[Array, " rank"]
    """Which filters stand above round-off."""
    converged: Bool[Array, " rank"]
    """Which filters have converged."""
    exhaustive: Bool[Array, ""]
    """Whether the filters hold all that is in the windows."""

    @staticmethod
    def onto(filters: Filters, windows: HankelOperator) -> "Projection":
        weights = filters.weights.reshape(windows.rows, -1)
        held = (weights != 0).any(0)
        return Projection(filters, windows.moments(weights), held, jnp.ones_like(held), jnp.array(False))


class Basis(eqx.Module):
    """A way to choose filters. To give your own formula, subclass `AnalyticBasis` or pass a function."""

    @abc.abstractmethod
    def project(self, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
        """Lower ranks must be the leading part of higher ones, because sweeps ask only for the highest."""

    def complete(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Filters:
        """Finish the filters once the rank is settled."""
        return filters

    def size(self, channels: int) -> int | None:
        """How many filters there are, if that is fixed."""
        return None
