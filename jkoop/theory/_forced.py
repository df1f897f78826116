"""HAVOK: a linear model of the first coordinates, driven by the next one."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._model.model import Model
from .._numerics.compilation import compiled
from .._numerics.dispatch import dispatched
from .._numerics.linalg import rolled_out
from .._numerics.matrix_functions import expm
from .._numerics.namespace import xp
from .._numerics.tracing import HashedByIdentity, refuse_tracers
from .._reporting.limits import whole_number


class ForcedModel(HashedByIdentity):
    """v′ = A v + B f, where v holds the first normalised coordinates and f is the next.

    Attributes:
        A: The leading block of T.
        B: The column of T beside it.
        model: The model that it was cut from.
    """

    A: Inexact[Array, "rank rank"]
    B: Inexact[Array, " rank"]
    model: Model

    def coordinates(self, y: Any) -> Inexact[Array, "windows rank"]:
        """v along a record. On the fitted one these are H's right singular vectors."""
        return _normalised(self.model, self.model.coordinates(y), slice(len(self.B)))

    def forcing(self, y: Any) -> Inexact[Array, " windows"]:
        """f along a record."""
        return _normalised(self.model, self.model.coordinates(y), len(self.B))

    @compiled
    def simulate(self, start: ArrayLike, forcing: ArrayLike) -> Inexact[Array, "windows rank"]:
        """v at each sample of the forcing, from `start`. Exact if the forcing is straight between samples."""
        rank, forcing = len(self.B), xp.asarray(forcing)
        joint = xp.zeros((rank + 2, rank + 2), self.A.dtype).at[rank, rank + 1].set(1)
        step = expm(joint.at[:rank, : rank + 1].set(xp.column_stack([self.A, self.B]) * self.model.dt))[:rank]
        pushes = xp.outer(forcing[:-1], step[:, rank]) + xp.outer(xp.diff(forcing), step[:, rank + 1])
        first = xp.asarray(start, pushes.dtype)
        return xp.vstack([first, rolled_out(first, step[:, :rank].T, len(pushes), pushes)])

    def active_intervals(
        self, y: Any, threshold: float = 1.0, bridge: float | None = None
    ) -> Float[np.ndarray, "intervals 2"]:
        """The start and end of each burst of forcing, as times of window centres from the record's start.

        Args:
            y: The record.
            threshold: How many times its RMS the forcing must exceed.
            bridge: Quiet spells shorter than this duration do not end a burst. One window by default.
        """
        refuse_tracers((self, y), "active_intervals", "The forcing itself can be traced.")
        size, dt = np.abs(np.asarray(self.forcing(y))), float(self.model.dt)
        times = np.flatnonzero(size > threshold * np.sqrt(np.nanmean(size**2))) * dt + float(self.model.tau)
        breaks = np.diff(times, prepend=-np.inf, append=np.inf) > max(
            1.5 * dt, 2 * float(self.model.tau) if bridge is None else bridge
        )
        return np.column_stack([times[breaks[:-1]], times[breaks[1:]]]) if len(times) else np.zeros((0, 2))


@dispatched(cheap=True)
def _normalised(model: Model, coordinates: Array, which: int | slice) -> Array:
    return (coordinates / (model.singular_values * xp.sqrt(model.dt)))[:, which]


@dispatched(cheap=True)
def _blocks(matrix: Array, rank: int) -> tuple[Array, Array]:
    return matrix[:rank, :rank], matrix[:rank, rank]


def forced_model(model: Model, rank: int | None = None) -> ForcedModel:
    """HAVOK: the first `rank` coordinates, with the next as their forcing.

    Args:
        model: One with the SVD basis.
        rank: How many coordinates are forced. By default all but the last.

    Returns:
        A `ForcedModel`.

    Raises:
        ValueError: If the model has no coordinate after `rank`.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        havok = jkoop.theory.forced_model(jkoop.fit(y, delays=30, rank=4))
        print(havok.A, havok.B)
        ```
    """
    rank = whole_number(model.rank - 1 if rank is None else rank, "rank")
    if rank >= model.rank:
        raise ValueError(f"Coordinate {rank + 1} is the forcing, so fit a model of at least that rank.")
    return ForcedModel(*_blocks(model.T, rank), model)
