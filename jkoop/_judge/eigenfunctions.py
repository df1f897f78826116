"""A model's eigenfunctions ψ, at even strides along its record."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._data.source import Piece, Source
from .._numerics.control import slices
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import safe_divide, squared
from .._numerics.namespace import xp

if TYPE_CHECKING:
    from .._model.fields import ModelFields


class Sampled(NamedTuple):
    stride: Int[Array, ""]
    psi: Complex[Array, "count rank"]
    """Zero where a window is not whole."""
    background: Float[Array, ""]
    """The windows' power in each direction outside the filters."""

    @staticmethod
    def of(model: ModelFields, source: Source, stride: Int[Array, ""], count: int) -> Sampled:
        delays = model.delays
        weights = xp.where(model.active, model.basis.weights, 0).swapaxes(0, 1).reshape(-1, model.rank).conj()

        def on_piece(piece: Piece) -> tuple[Array, Array]:
            starts = stride * xp.arange(count, dtype=np.int32) - piece.first
            owned = (starts >= 0) & (starts < piece.count)
            samples = slices(piece.values, MARGIN + xp.where(owned, starts, 0), delays).reshape(count, -1)
            energies = squared(samples).sum(1)
            whole = owned & xp.isfinite(energies)
            return xp.where(whole[:, None], samples @ weights, 0), xp.where(whole, energies, 0).sum()

        coordinates, energy = source.fold(on_piece)
        directions = coordinates.any(1).sum(dtype=energy.dtype) * (len(weights) - model.rank)
        background = safe_divide(energy - squared(coordinates).sum(), directions)
        return Sampled(stride, coordinates @ model.spectrum.left.T, background)
