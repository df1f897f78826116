"""The free response of a system with inputs, in the place of H."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from ..._numerics.control import stop_gradient
from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import adjoint, norm, random_matrix, safe_divide
from ..._numerics.namespace import xp
from .moments import Moments
from .operator import Columns, HankelOperator


class FreeResponse(HankelOperator):
    """Windows one sample longer than `span`, less what the inputs explain, projected on instruments."""

    factor: Inexact[Array, "longer_rows instruments"]
    round_off: Float[Array, ""]
    """It is set by the size of the outputs, not by the factor's own."""
    windows: Float[Array, ""]
    channels: int = eqx.field(static=True)

    @property
    def span(self) -> int:
        return len(self.factor) // self.channels - 1

    @property
    def delays(self) -> int:
        return self.span

    @property
    def dtype(self) -> Any:
        return self.factor.dtype

    @property
    def matrix(self) -> Inexact[Array, "rows instruments"]:
        return self.factor[: self.rows]

    @property
    def floor(self) -> Array:
        size = norm(stop_gradient(self.matrix))
        return xp.where(size > 0, safe_divide(self.round_off, size), 1)

    def normal(self, columns: Columns) -> Columns:
        return self.matrix @ (adjoint(self.matrix) @ columns)

    def sketch(self, block: int) -> Columns:
        return self.matrix @ random_matrix(self.factor.shape[1], block, self.dtype)

    def moments(self, columns: Columns) -> Moments:
        """Their least-squares step is the two-stage instrumental estimate."""
        now, later = (adjoint(columns) @ part for part in (self.matrix, self.factor[self.channels :]))
        gram, cross, following = now @ adjoint(now), later @ adjoint(now), later @ adjoint(later)
        margins = xp.zeros((2 * MARGIN * self.channels, len(now)), gram.dtype)
        counts = self.windows * xp.array([1, 1, 0], self.windows.dtype)
        return Moments(gram, gram, cross, following, 0 * gram, margins, counts, xp.stack([gram, cross]))
