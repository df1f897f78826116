"""Windows of the outputs, regressed on windows of the inputs, with a derivative of their own.

The values come from a QR and SVDs, whose own derivatives fail on clean data. Everything that a model takes
from them is a function of H H*, so the rule differentiates that instead.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.dispatch import precise
from .._numerics.factorisations import left_svd, thin_svd
from .._numerics.linalg import adjoint, round_off, safe_divide
from .._solvers.subspace import inverse_gaps
from .hankel import Hankel


class FreeResponse(NamedTuple):
    weights: Inexact[Array, "output_rows taps"]
    variation: Inexact[Array, "output_rows output_rows"]
    """Zero, with the derivative of free · free*. The fields below have none."""
    free: Inexact[Array, "output_rows width"]
    """A factor of what the inputs do not explain."""
    vectors: Inexact[Array, "rows leading"]
    """The singular vectors of `free` without its last sample."""
    singular_values: Float[Array, " leading"]
    whitener: Inexact[Array, "taps directions"]
    excited: Bool[Array, " directions"]

    def products(self, filters: Inexact[Array, "count output_rows"]) -> Inexact[Array, "count count"]:
        """The Gram matrix of these filters' outputs on the free response."""
        outputs = filters @ self.free
        return outputs @ adjoint(outputs) + filters @ self.variation @ adjoint(filters)

    def leading(self, rank: int) -> Inexact[Array, "rows rank"]:
        """The first singular vectors, with their derivative."""
        kept, values = self.vectors[:, :rank], self.singular_values**2
        force = self.variation[: len(kept), : len(kept)] @ kept
        inside = adjoint(self.vectors) @ force
        outside = (force - self.vectors @ inside) * safe_divide(1, values[:rank])
        return kept + self.vectors @ (inside * inverse_gaps(values, values[:rank])) + outside


def _split(rows: Array, hankel: Hankel, outputs: int) -> tuple[Array, Array]:
    """The rows of the outputs, and those of the inputs with one row of the constant."""
    width = rows.shape[1]
    rows = rows.reshape(hankel.span, hankel.channels, width)
    return rows[:, :outputs].reshape(-1, width), jnp.vstack(
        [rows[:, outputs:-1].reshape(-1, width), rows[0, -1:]]
    )


@eqx.filter_custom_jvp
def regressed(hankel: Hankel, *, outputs: int) -> FreeResponse:
    """The channels of `hankel` are so many outputs, then the inputs, then a constant."""
    response, regressors = _split(hankel.factor(), hankel, outputs)
    left, sizes, right = thin_svd(regressors)
    excited = sizes > round_off(sizes) * 100 * sizes[0]
    directions = jnp.where(excited[:, None], right, 0)
    whitener = left * safe_divide(1, jnp.where(excited, sizes, 0))
    explained = response @ adjoint(directions)
    free = response - explained @ directions
    vectors, sigma = left_svd(free[:-outputs])
    # Round-off in what is left is set by the size of what was taken away.
    sigma = jnp.where(sigma > round_off(sigma) * jnp.linalg.norm(response), sigma, 0)
    variation = jnp.zeros((len(free),) * 2, free.dtype)
    return FreeResponse(explained @ adjoint(whitener), variation, free, vectors, sigma, whitener, excited)


@regressed.def_jvp
@precise
def _regressed_jvp(primals: Any, tangents: Any, *, outputs: int) -> tuple[FreeResponse, FreeResponse]:
    result, (hankel,) = regressed(*primals, outputs=outputs), primals
    response, regressors = _split(jnp.eye(hankel.rows, dtype=hankel.dtype), hankel, outputs)
    residual = adjoint(response - result.weights @ regressors)
    force = eqx.filter_jvp(lambda h: h.normal(residual), primals, tangents)[1]
    if force is None:
        return result, jax.tree.map(lambda _: None, result)
    # The weights minimise the residual, so their own change leaves it as it is.
    variation = adjoint(residual) @ force
    weights = adjoint(regressors @ force) @ result.whitener @ adjoint(result.whitener)
    return result, FreeResponse._make([weights, variation, None, None, None, None, None])
