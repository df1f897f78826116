import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics.dispatch import dispatched
from ..._numerics.factorisations import leading_eigh
from ..._numerics.interpolation import MARGIN, derivative_stencils
from ..._numerics.linalg import safe_divide
from ..._numerics.namespace import xp
from ..._numerics.tracing import concrete
from ..._reporting.limits import require_memory
from ..hankel.hankel import Hankel
from .iteration import SubspaceEstimate
from .randomized import randomized_range
from .solver import Solver, block_size, refine_subspace


class Taylor(Solver):
    """Appendix B's route: the autocovariance as a Taylor series in the lag, up to order 16.

    The series assumes an endless stationary record, so its eigenvectors are only a start, which power
    steps finish. It converges only for short windows on clean, finely sampled data, and is refused
    elsewhere. It is here for the paper's sake: `Autocorrelation` is exact and no slower.

    Attributes:
        tolerance: The largest truncation error to accept, relative to the mean square.
    """

    tolerance: float = eqx.field(static=True, default=1e-3)

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        require_memory(4 * hankel.rows**2 * hankel.dtype.itemsize, "Taylor()", "Use the default solver.")
        block = block_size(hankel.rows, rank)
        columns = leading_eigh(taylor_covariance(hankel)[0], block)[1]
        if block == hankel.rows:  # no search is left to do, but the columns must be in order of strength
            columns = randomized_range(hankel, rank)[0].columns
        return refine_subspace(hankel, SubspaceEstimate(columns, xp.ones(block, columns.real.dtype)), rank)

    def check(self, hankel: Hankel) -> None:
        error = concrete(_truncation_error(hankel))
        if error is not None and not error <= self.tolerance:
            raise ValueError(
                f"The Taylor series of the autocovariance does not converge over {hankel.span} delays: its "
                f"smallest term is {error:.1e} of the mean square. It needs a short window on clean, finely "
                "sampled data. Use fewer delays, or Autocorrelation(), which is exact."
            )


def taylor_covariance(hankel: Hankel) -> tuple[Inexact[Array, "rows rows"], Float[Array, ""]]:
    """The series for H H* / M, stopped at its smallest term, and that term's relative size."""
    channels, delays, width = hankel.channels, hankel.span, 2 * MARGIN + 1
    filters = xp.kron(
        xp.asarray(derivative_stencils(MARGIN).T, hankel.dtype), xp.eye(channels, dtype=hankel.dtype)
    )
    moments = dataclasses.replace(hankel, delays=width, span=width).moments(filters)
    products = safe_divide(moments.gram, moments.counts[0]).reshape(
        MARGIN + 1, channels, MARGIN + 1, channels
    )
    # Integration by parts shares each derivative between the two factors, which halves its order.
    orders = np.arange(width)
    signed = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(width)], moments.counts.dtype)
    terms = products[orders - orders // 2, :, orders // 2] * signed[:, None, None]
    sizes = xp.abs(terms).max((1, 2)) * xp.asarray(delays - 1, signed.dtype) ** orders.astype(signed.dtype)
    last = xp.argmin(sizes[2::2]) + 1
    error = xp.where(moments.counts[0] > 0, safe_divide(sizes[2 * last], sizes[0]), xp.inf)
    lags = xp.arange(1 - delays, delays, dtype=signed.dtype)[:, None, None]
    series = xp.zeros((len(lags), channels, channels), hankel.dtype)
    for order in reversed(range(width)):
        series = series * lags + xp.where(order <= 2 * last, terms[order], 0)
    index = xp.arange(delays)
    covariance = series[index[:, None] - index + delays - 1].swapaxes(1, 2).reshape(hankel.rows, -1)
    return (covariance + covariance.conj().T) / 2, error


@dispatched
def _truncation_error(hankel: Hankel) -> Float[Array, ""]:
    return taylor_covariance(hankel)[1]
