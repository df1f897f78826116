"""A small matrix in the place of H, so that its singular vectors get the same derivative rule."""

from typing import Any

from jaxtyping import Array, Inexact

from ..._numerics.linalg import adjoint, random_matrix
from ..._numerics.namespace import xp
from .moments import Moments
from .operator import Columns, HankelOperator


class Explicit(HankelOperator):
    matrix: Inexact[Array, "rows columns"]

    @property
    def span(self) -> int:
        return len(self.matrix)

    @property
    def delays(self) -> int:
        return self.span

    @property
    def channels(self) -> int:
        return 1

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def normal(self, columns: Columns) -> Columns:
        return self.matrix @ (adjoint(self.matrix) @ columns)

    def sketch(self, block: int) -> Columns:
        return self.matrix @ random_matrix(self.matrix.shape[1], block, self.dtype)

    def moments(self, columns: Columns) -> Moments:
        """Its columns have no order in time, so only `gram` means anything."""
        gram = adjoint(columns) @ self.normal(columns)
        return Moments(gram, gram, gram, gram, gram, gram[:0], xp.zeros(3, gram.real.dtype))
