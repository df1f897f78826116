"""Which algorithm serves which problem. Every size at which the core changes route is here, with its reason.

There are three routes to the leading singular vectors of H:

- a dense SVD, exact on any data, for small problems;
- eigenvectors of a Gram matrix, which is cheap to get but squares the condition number;
- a random sketch and power steps on the record, for singular values that squaring would lose.

There are two routes to the moments: a pass over the windows, or products with their Gram matrix.
"""

from ..._numerics.namespace import for_backend

MAX_SEGMENTS = 64
"""Past this many unbroken segments, the FFTs of their ends cost as much as passes do."""

MAX_STEPS = 200
"""LOBPCG steps on the record. A rank that ends in a flat noise floor takes up to about 100."""


def _work_of_qr(rows: int, columns: int) -> int:
    return min(rows, columns) ** 2 * max(rows, columns)


def uses_dense_svd(rows: int, columns: int) -> bool:
    """While its QR costs a few milliseconds."""
    return _work_of_qr(rows, columns) <= 2e7


def falls_back_on_dense_svd(rows: int, columns: int) -> bool:
    """Where iteration has not converged, and a QR costs some seconds."""
    return _work_of_qr(rows, columns) <= 2e11


def uses_lag_products(rows: int, channels: int, segments: int, in_memory: bool) -> bool:
    """They cost a pass for each channel, so with many channels a sketch is cheaper.

    The ends of many segments are as large as the record, and cost rows² each.
    """
    return channels <= 16 or rows <= 2048 if segments <= MAX_SEGMENTS else in_memory and rows <= 1024


def uses_method_of_snapshots(rows: int, length: int) -> bool:
    """With many channels and few samples, H* H is the smaller Gram matrix."""
    return length <= min(2048, rows) and rows > 512


def forms_gram_matrix(rows: int) -> bool:
    """Beyond this, products by FFT are faster than with the matrix."""
    return rows <= 512


def diagonalises_gram_matrix(rows: int) -> bool:
    """Up to here, LAPACK resolves a noise floor sooner than LOBPCG does."""
    return rows <= 1024


def tries_one_power_step(rows: int) -> bool:
    """From here, LOBPCG's QR of three blocks costs more than a product, and one product is often enough."""
    return rows >= 4096


def takes_moments_from_gram(length: int, delays: int, block: int) -> bool:
    """It saves a pass of `block` filters. Compiling a second route is repaid only by a longer pass."""
    return length * block > for_backend(numpy=5e4, jax=2e6) and length > 11 * delays


def sweep_compresses(rows: int, length: int, delays: int, segments: int, edges: int) -> bool:
    """While the Gram matrix and the windows at the segments' ends are smaller than H itself."""
    return (
        rows <= 4096 and segments <= MAX_SEGMENTS and edges <= 4 * delays and length > max(delays, rows // 2)
    )


def sweep_solves_exactly(rows: int, block: int) -> bool:
    """A block that fills the space needs no iteration, and in a small space that costs little."""
    return rows <= max(128, 2 * block)


def sweep_approximates_training(rows: int) -> bool:
    """Above 900 rows the steps dominate a sweep, and the fit before the cut only has to rank the cells."""
    return rows > 900
