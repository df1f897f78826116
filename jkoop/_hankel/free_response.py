"""The free response of a driven system: windows of the outputs, regressed on windows of the inputs."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.control import custom_jvp
from .._numerics.factorisations import left_svd, thin_svd
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, random_matrix, safe_divide
from .._numerics.namespace import xp
from .._numerics.tolerances import EXCITED, ROUND_OFF
from .hankel import Hankel
from .moments import Moments
from .operator import Columns, HankelOperator


class FreeResponse(HankelOperator):
    """What the inputs leave unexplained, held as a factor F over windows one sample longer than `span`.

    F comes from a QR and an SVD, whose derivatives fail on clean data. A model depends on F F* alone,
    so `variation` carries the derivative of that instead.
    """

    residual: Inexact[Array, "longer_rows width"]
    variation: Inexact[Array, "longer_rows longer_rows"]
    """Zero, with the derivative of F F*."""
    weights: Inexact[Array, "longer_rows taps"]
    whitener: Inexact[Array, "taps directions"]
    excited: Bool[Array, " directions"]
    vectors: Inexact[Array, "rows leading"]
    singular_values: Float[Array, " leading"]
    """With `vectors`, the dense SVD of the windows. They are zero where only round-off is left."""
    relative_floor: Float[Array, ""]
    windows: Float[Array, ""]
    span: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)

    @property
    def delays(self) -> int:
        return self.span

    @property
    def dtype(self) -> Any:
        return self.residual.dtype

    @property
    def floor(self) -> Array:
        return self.relative_floor

    def products(self, columns: Inexact[Array, "longer_rows block"]) -> Inexact[Array, "block block"]:
        """The Gram matrix of the outputs of filters over the longer windows."""
        outputs = adjoint(columns) @ self.residual
        return outputs @ adjoint(outputs) + adjoint(columns) @ self.variation @ columns

    def now_and_later(self, columns: Columns) -> Inexact[Array, "longer_rows two_blocks"]:
        return xp.hstack(
            [xp.pad(columns, (ends, (0, 0))) for ends in ((0, self.channels), (self.channels, 0))]
        )

    def normal(self, columns: Columns) -> Columns:
        factor = self.residual[: self.rows]
        return factor @ (adjoint(factor) @ columns) + self.variation[: self.rows, : self.rows] @ columns

    def sketch(self, block: int) -> Columns:
        return self.residual[: self.rows] @ random_matrix(self.residual.shape[1], block, self.dtype)

    def moments(self, columns: Columns) -> Moments:
        products, size = self.products(self.now_and_later(columns)), columns.shape[1]
        gram, cross, following = products[:size, :size], products[size:, :size], products[size:, size:]
        margins = xp.zeros((2 * MARGIN * self.channels, size), gram.dtype)
        counts = self.windows * xp.array([1, 1, 0], self.windows.dtype)
        return Moments(gram, gram, cross, following, 0 * gram, margins, counts)


def _split(rows: Array, hankel: Hankel, outputs: int) -> tuple[Array, Array]:
    """The rows of the outputs, and those of the inputs with one row of the constant."""
    width = rows.shape[1]
    rows = rows.reshape(hankel.span, hankel.channels, width)
    return rows[:, :outputs].reshape(-1, width), xp.vstack(
        [rows[:, outputs:-1].reshape(-1, width), rows[0, -1:]]
    )


def _free_response_change(free: FreeResponse, primals: Any, tangents: Any) -> FreeResponse | None:
    hankel = primals[0]
    response, regressors = _split(xp.eye(hankel.rows, dtype=hankel.dtype), hankel, free.channels)
    residual = adjoint(response - free.weights @ regressors)
    change = eqx.filter_jvp(lambda h: h.normal(residual), primals[:1], tangents[:1])[1]
    if change is None:
        return None
    # The weights minimise the residual, so their own change does not affect it.
    return dataclasses.replace(
        jax.tree.map(lambda _: None, free),
        variation=adjoint(residual) @ change,
        weights=adjoint(regressors @ change) @ free.whitener @ adjoint(free.whitener),
    )


@custom_jvp(_free_response_change)
def free_response(hankel: Hankel, windows: Float[Array, ""], *, outputs: int) -> FreeResponse:
    """The channels of `hankel` are so many outputs, then the inputs, then a constant."""
    response, regressors = _split(hankel.factor(), hankel, outputs)
    left, sizes, right = thin_svd(regressors)
    excited = sizes > EXCITED(sizes) * sizes[0]
    directions = xp.where(excited[:, None], right, 0)
    whitener = left * safe_divide(1, xp.where(excited, sizes, 0))
    explained = response @ adjoint(directions)
    residual = response - explained @ directions
    vectors, sigma = left_svd(residual[:-outputs])
    # Round-off in the residual is set by the size of the response, not by its own.
    floor = ROUND_OFF(sigma) * xp.linalg.norm(response)
    return FreeResponse(
        residual,
        xp.zeros((len(residual),) * 2, residual.dtype),
        explained @ adjoint(whitener),
        whitener,
        excited,
        vectors,
        xp.where(sigma > floor, sigma, 0),
        safe_divide(floor, sigma[0]),
        windows,
        hankel.span - 1,
        outputs,
    )
