"""Small dense algebra that stays accurate on graded matrices and finite on singular ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .control import as_complex, scan, stop_gradient
from .factorisations import eigh, inverse, left_svd, solve, triangle_of, whitener
from .namespace import on_numpy, xp
from .tolerances import ABOVE_ROUND_OFF, EPSILON


def adjoint(matrix: Inexact[Array, "... a b"]) -> Inexact[Array, "... b a"]:
    return xp.swapaxes(matrix, -1, -2).conj()


def inner_products(
    left: Inexact[Array, "*blocks a shared"], right: Inexact[Array, "*blocks b shared"]
) -> Inexact[Array, "a b"]:
    """left · right*, summed over the blocks if there are any.

    On a CPU, XLA multiplies a few long rows twice as fast in blocks as laid end to end, and its complex
    products are far slower than four real ones.
    """
    if on_numpy() or not (xp.iscomplexobj(left) and xp.iscomplexobj(right)):
        products = left @ adjoint(right)
        return products.sum(0) if products.ndim > 2 else products
    both = xp.block([[right.real, right.imag], [-right.imag, right.real]])
    return as_complex(*xp.split(inner_products(xp.block([left.real, left.imag]), both), 2, 1))


def times_complex(
    left: Inexact[Array, "... shared"], right: Complex[Array, "shared b"]
) -> Complex[Array, "... b"]:
    """For a real `left`, NumPy does half the work with the two parts of `right` side by side."""
    if on_numpy() and not np.iscomplexobj(left):
        return (left @ right.view(right.real.dtype)).view(right.dtype)
    return left @ right


def squared(array: Inexact[Any, "..."]) -> Float[Any, "..."]:
    return (array * array.conj()).real


def safe_sqrt(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zero, with a zero derivative, at and below zero."""
    vanishes = value <= 0
    return xp.where(vanishes, 0, xp.sqrt(xp.where(vanishes, 1, value)))


def safe_divide(top: Any, bottom: Any) -> Array:
    """Zero where the divisor is."""
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def norm(array: Inexact[Array, "..."], axis: int | tuple[int, ...] | None = None) -> Float[Array, "..."]:
    return safe_sqrt(squared(array).sum(axis))


def phase(value: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    return xp.where(value == 0, 1, safe_divide(value, safe_sqrt(squared(value))))


def broadcast_leading(batched: Array, other: Array) -> Array:
    """Add trailing axes, so that an array lines up with the leading axes of another."""
    return batched.reshape(batched.shape + (1,) * (other.ndim - batched.ndim))


def nan_unless(keep: Array, values: Array) -> Array:
    nan = complex("nan+nanj") if xp.iscomplexobj(values) else xp.nan
    return xp.where(broadcast_leading(keep, values), values, nan)


def zero_unless(keep: Bool[Array, "..."], finite: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """For large arrays of finite values. NumPy multiplies several times faster than it selects."""
    return finite * keep.astype(finite.real.dtype)


def zero_filled(values: Array) -> Array:
    return xp.where(xp.isnan(values), 0, values)


def channel_weights(channels: int, dtype: Any) -> Inexact[Array, " channels"]:
    """Weights for the sum that fixes a filter's sign. They differ, so opposite channels do not cancel."""
    return (1 / xp.arange(1, channels + 1) ** 0.7).astype(dtype)


def as_dtype(array: Inexact[Array, "..."], dtype: Any) -> Inexact[Array, "..."]:
    """Cast, taking the real part where the target is real."""
    return (array if jnp.issubdtype(dtype, jnp.complexfloating) else array.real).astype(dtype)


def hashed_uniform(rows: Int[Array, "..."], columns: Int[Array, "..."], dtype: Any) -> Float[Array, "..."]:
    """Uniform numbers in [−1, 1) hashed from positions, so every block plan and sharding sees the same."""
    rows, columns = rows.astype(xp.uint32), columns.astype(xp.uint32)
    bits = rows * np.uint32(0x9E3779B1) + columns * np.uint32(0x632BE5AB)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    signed = (bits ^ (bits >> 16)).view(xp.int32)
    return signed.astype(jnp.finfo(dtype).dtype) * 2.0**-31


def random_matrix(rows: int, columns: int, dtype: Any) -> Inexact[Array, "rows columns"]:
    return hashed_uniform(xp.arange(1, rows + 1)[:, None], xp.arange(columns), dtype).astype(dtype)


def diagonal_scales(gram: Inexact[Array, "... rank rank"]) -> Float[Array, "... rank"]:
    """The roots of a Gram matrix's diagonal, kept above round-off so that they can divide."""
    roots = safe_sqrt(xp.diagonal(gram, axis1=-2, axis2=-1).real)
    largest = roots.max(-1, keepdims=True)
    return xp.where(largest > 0, xp.maximum(roots, EPSILON(gram) * largest), 1)


def gram_factor(gram: Inexact[Array, "rank rank"], floor: float = 0.0) -> Inexact[Array, "rank rank"]:
    """F with F F* = gram, each row accurate relative to its own size."""
    scales = diagonal_scales(gram)
    scales = scales + floor * scales.max()
    values, vectors = eigh(gram / xp.outer(scales, scales))
    return scales[:, None] * vectors * safe_sqrt(values)


def graded_eigh(
    gram: Inexact[Array, "rank rank"], floor: float = 0.0
) -> tuple[Inexact[Array, "rank rank"], Float[Array, " rank"]]:
    """Eigenvectors and root eigenvalues, largest first, without squaring the condition number.

    That holds where the Gram matrix is ill-conditioned only through the scales of its rows.
    """
    return left_svd(gram_factor(gram, floor))


def regress(
    cross: Inexact[Array, "targets rank"], gram: Inexact[Array, "rank rank"]
) -> Inexact[Array, "targets rank"]:
    """cross · gram⁻¹. Coordinates that are identically zero get zero weight."""
    scales = diagonal_scales(gram)
    ridge = xp.where(xp.diagonal(gram) == 0, 1, 2 * EPSILON(gram)).astype(gram.dtype)
    balanced = gram / xp.outer(scales, scales) + xp.diag(ridge)
    return solve(balanced.T, (cross / scales).T).T / scales


def truncated_whitener(
    factor: Inexact[Array, "rows columns"], floor: Any
) -> tuple[Inexact[Array, "directions rows"], Bool[Array, " directions"]]:
    """W that makes the rows of W · factor orthonormal, or zero for singular values under `floor`; and which.

    It has no derivative. It removes the ill-conditioning, so that normal equations can then carry one.
    """
    left, sigma = left_svd(adjoint(triangle_of(adjoint(stop_gradient(factor)))))
    kept = sigma > stop_gradient(floor)
    return adjoint(left * safe_divide(1, xp.where(kept, sigma, 0))), kept


def pseudo_inverse(matrix: Inexact[Array, "rows columns"]) -> Inexact[Array, "columns rows"]:
    """For least squares. Its derivative is finite where the rank is deficient."""
    rough, kept = truncated_whitener(adjoint(matrix), ABOVE_ROUND_OFF(matrix) * norm(matrix, 0).max())
    nearly = rough @ adjoint(matrix)
    return adjoint(rough) @ solve(nearly @ adjoint(nearly) + xp.diag(~kept), nearly)


def gram_schmidt(
    columns: Inexact[Array, "rows rank"],
) -> tuple[Inexact[Array, "rank rank"], Bool[Array, " rank"]]:
    """The triangular matrix that makes columns orthonormal in order, and which of them are independent.

    Its columns are zero from the first dependent one. A QR with no derivative removes the ill-conditioning,
    and a Cholesky factor of what is left carries the derivative.
    """
    rank = columns.shape[1]
    identity = xp.eye(rank, dtype=columns.dtype)
    triangle = triangle_of(xp.pad(stop_gradient(columns), ((0, rank), (0, 0))))
    pivots = xp.diagonal(triangle)
    independent = xp.abs(pivots) > ABOVE_ROUND_OFF(columns) * xp.linalg.norm(triangle, axis=0)
    kept = xp.cumsum(~independent) == 0
    triangle = xp.where(xp.outer(kept, kept), triangle * xp.sign(pivots).conj()[:, None], identity)
    rough = xp.where(kept, inverse(triangle), 0)
    nearly = columns @ rough
    return rough @ adjoint(whitener(adjoint(nearly) @ nearly + xp.where(kept, 0, identity))), kept


def rescaled(
    matrix: Inexact[Array, "... rank rank"], scales: Float[Array, "... rank"]
) -> Inexact[Array, "... rank rank"]:
    """Σ⁻¹ matrix Σ."""
    return matrix * (scales[..., None, :] / scales[..., :, None])


def rolled_out(
    rows: Inexact[Array, "... rank"], matrix: Inexact[Array, "... rank rank"], steps: int, pushes: Any = None
) -> Inexact[Array, "steps ... rank"]:
    """The rows after each of so many steps rows ← rows · matrix + push.

    A state moves by its step's transpose. Readouts move by the step itself, and serve any number of states.
    """

    def advance(rows: Array, push: Any) -> tuple[Array, Array]:
        return (rows @ matrix if push is None else rows @ matrix + push,) * 2

    return scan(advance, rows, pushes, steps if pushes is None else None)[1]
