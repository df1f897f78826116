"""Short gaps, filled with what an autoregression expects there."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact, Int
from scipy.linalg import get_lapack_funcs, hankel

from ..._data.samples import Taps, Values, bridged, whole_windows
from ..._numerics.convolution import filtered
from ..._numerics.linalg import zero_filled
from ..._numerics.namespace import for_backend, xp
from ..._numerics.tolerances import ROUND_OFF
from ..._numerics.tracing import concrete

_LONGEST_GAP = 24
"""A longer gap spoils few windows for its length, and its middle is hard to predict."""
_RIDGE = 1e-12


def short_gaps(values: Values) -> Bool[Any, " time"]:
    if (has_gaps := concrete(xp.isnan(values).any())) is not None and not has_gaps:
        return xp.zeros(len(values), bool)
    return bridged(values, _LONGEST_GAP)


def conditional_mean(values: Values, taps: Taps) -> Values:
    """An autoregression's samples, with their expected values in each short gap."""
    if len(taps) == 1 or len(values) < len(taps):
        return values
    return for_backend(numpy=_by_bands, jax=_by_conjugate_gradients)(values, taps)


def _by_bands(values: Values, taps: Taps) -> Values:
    return least_innovations(values, taps)[0]


def _by_conjugate_gradients(values: Values, taps: Taps) -> Values:
    """The same normal equations, since JAX has no banded solver."""
    gaps, order = short_gaps(values)[:, None], len(taps) - 1
    known = jnp.where(gaps, 0, values)
    whole, directions = whole_windows(known, len(taps))[:, None], (taps, taps[::-1].conj())

    def padded(windows: Values) -> Values:
        return jnp.pad(windows, ((order, order), (0, 0)))

    def gradient(samples: Values) -> Values:
        errors = [padded(whole * filtered(samples, own)) for own in directions]
        return gaps * sum(map(filtered, errors, directions[::-1]))

    solution = jax.scipy.sparse.linalg.cg(
        lambda x: gradient(gaps * x) + 2 * _RIDGE * x, -gradient(zero_filled(known)), tol=ROUND_OFF(values)
    )[0]
    reached = filtered(padded(whole.astype(np.int32)), jnp.ones((len(taps), 1), np.int32)) > 0
    return jnp.where(gaps, jnp.where(reached, solution, jnp.nan), values)


def least_innovations(
    values: Values,
    taps: Taps,
    drawn: Inexact[np.ndarray, "2 time channels"] | None = None,
) -> tuple[Values, float]:
    """The filling whose innovations are least, and the log-determinant of its precision matrix.

    The innovations are taken in both directions, so that a gap near either end is as well determined.
    Measured from `drawn` innovations and not from zero, they give a draw from the conditional distribution.
    """
    gaps, size = short_gaps(values), len(taps)
    if len(values) < size or not gaps.any():
        return values, 0
    if taps.shape[1] > 1:
        channels = [np.s_[..., j : j + 1] for j in range(taps.shape[1])]
        rows = np.where(np.isnan(values).any(1, keepdims=True), np.nan, values)
        each = [least_innovations(rows[j], taps[j], None if drawn is None else drawn[j]) for j in channels]
        return np.hstack([filled for filled, _ in each]), sum(logarithm for _, logarithm in each)
    filled, at = np.where(gaps[:, None], 0, values), np.flatnonzero(gaps)
    whole = whole_windows(filled, size)
    windows = at[:, None] - np.arange(size)
    used = (windows >= 0) & (windows < len(whole)) & np.take(whole, windows, mode="clip")
    products, gradient = np.zeros(used.shape), np.zeros(filled[at].shape)
    for direction, own in enumerate((taps, taps[::-1].conj())):
        known = filtered(np.nan_to_num(filled), own)
        known = known if drawn is None else known - math.sqrt(2) * drawn[direction, : len(known)]
        effects = used * own.T.conj() / 2
        products = products + effects @ hankel(own[:, 0])
        gradient = gradient + (effects[:, None] @ np.take(known, windows, 0, mode="clip"))[:, 0]
    reached = used.any(1)
    products[:, 0] += np.where(reached, _RIDGE, 1)
    solution, log_determinant = _solve_banded(at, products, gradient)
    filled[at] = np.where(reached[:, None], -solution, np.nan)
    return filled, values.shape[1] * log_determinant


def _solve_banded(
    at: Int[np.ndarray, " gaps"], products: Inexact[np.ndarray, "gaps lags"], right: Values
) -> tuple[Values, float]:
    """With the log-determinant. `products` has the Hermitian matrix by distance in time."""
    count, lags = products.shape
    width = int((np.searchsorted(at, at + lags) - np.arange(count)).max()) - 1
    bands = np.zeros((3 * width + 1, count), products.dtype, "F")
    for offset in range(width + 1):
        distances = at[offset:] - at[: count - offset]
        entries = np.where(distances < lags, products[np.arange(count - offset), distances % lags], 0)
        bands[2 * width - offset, offset:] = entries
        bands[2 * width + offset, : count - offset] = entries.conj()
    # Round-off can defeat a Cholesky factor here, where a long gap meets a smooth process.
    factors, _, solution, _ = get_lapack_funcs("gbsv", (bands, right))(width, width, bands, right, True)
    return solution, float(np.log(np.abs(factors[2 * width]) + 1e-300).sum())
