import functools
import math
from collections.abc import Callable

from jaxtyping import Array, Float, Inexact

from ..._data.source import Piece
from ..._numerics.control import materialise, when
from ..._numerics.factorisations import leading_eigh, left_svd, orthonormal
from ..._numerics.linalg import adjoint, inner_products, random_matrix, safe_divide, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.tolerances import (
    ABOVE_ROUND_OFF,
    EPSILON,
    GRAM_ACCURATE,
    GRAM_CONVERGED,
    HALF_THE_DIGITS,
    SMOOTH_SUBSPACE_ERROR,
    VISIBLE_SUBSPACE_ERROR,
)
from ..hankel.hankel import Hankel, run_lengths
from ..hankel.operator import Columns
from ..hankel.routes import MAX_STEPS, diagonalises_gram_matrix, forms_gram_matrix, uses_method_of_snapshots
from .iteration import Operator, SubspaceEstimate, lobpcg, subspace_iteration, vector_tolerances
from .randomized import randomized_range
from .solver import KEPT_OVERSAMPLING, Solver, block_size, refine_subspace

_FIRST_STEPS = 4


class Autocorrelation(Solver):
    """The eigenvectors of H H*, built exactly from lag products in one cheap pass.

    With many channels and few snapshots it works on H* H instead. Up to 1024 rows a noise floor is
    diagonalised in full; beyond, by iteration on an FFT form of the matrix. Squaring loses singular
    values below about 1e-5 of the first (1e-2 in float32). Those are then recovered by power steps on
    the record, which `Randomized` reaches sooner.
    """

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        return refine_subspace(hankel, _from_gram_matrix(hankel, rank), rank)


def _from_gram_matrix(hankel: Hankel, rank: int) -> SubspaceEstimate:
    """A start from H H* or H* H, or from a sketch where squaring loses the weakest wanted direction."""
    block = block_size(hankel.rows, rank)
    if uses_method_of_snapshots(hankel.rows, hankel.source.length):
        rough, sigma = randomized_range(hankel, rank)
        resolved = sigma[rank - 1] ** 2 > ABOVE_ROUND_OFF(sigma) * sigma[0] ** 2
        return when(resolved, lambda: _method_of_snapshots(hankel, rank, block), rough)
    if not hankel.suits_lag_products:
        return randomized_range(hankel, rank)[0]
    lags = hankel.lag_products()
    matrix = functools.cache(lags.matrix)
    operator = functools.partial(xp.matmul, matrix()) if forms_gram_matrix(hankel.rows) else lags.operator()
    rough, values = _ritz_pairs(operator, random_matrix(hankel.rows, block, hankel.dtype), rank)
    resolved = lags.complete & (values[rank - 1] > ABOVE_ROUND_OFF(values) * values[0])
    estimate = when(resolved, lambda: _eigenvectors(operator, matrix, rough, values, rank), rough)
    estimate = when(~resolved, lambda: randomized_range(hankel, rank)[0], estimate)
    weakest = values[min(rank + KEPT_OVERSAMPLING, block) - 1]
    return estimate._replace(gram_is_accurate=lags.complete & (weakest > GRAM_ACCURATE(values) * values[0]))


def _squaring_errors(eigenvalues: Float[Array, " block"]) -> Float[Array, " block"]:
    return safe_divide(EPSILON(eigenvalues) * eigenvalues[0], eigenvalues)


def _ritz_pairs(operator: Operator, start: Columns, rank: int) -> tuple[SubspaceEstimate, Array]:
    """A few power steps show how fast the spectrum falls, and converge if it falls fast."""

    def tolerance(sigma: Array) -> Array:
        return xp.maximum(_squaring_errors(sigma**2), GRAM_CONVERGED(sigma))

    columns, errors, _ = subspace_iteration(operator, orthonormal(start), rank, tolerance, _FIRST_STEPS)
    values, rotation = leading_eigh(adjoint(columns) @ operator(columns), columns.shape[1])
    return SubspaceEstimate(columns @ rotation, errors), xp.abs(values)


def _eigenvectors(
    operator: Operator, matrix: Callable[[], Array], rough: SubspaceEstimate, values: Array, rank: int
) -> SubspaceEstimate:
    """Converge on the Gram matrix. The errors that squaring leaves are reported where they matter."""
    rows, block = rough.columns.shape
    if block == rows or diagonalises_gram_matrix(rows):
        columns = when(rough.errors[:rank].any(), lambda: leading_eigh(matrix(), block)[1], rough.columns)
        errors = xp.zeros_like(rough.errors)
    else:
        columns, errors, _ = lobpcg(operator, rough, rank, 4 * MAX_STEPS, floor=10 * EPSILON(values))
    lost, gain = _squaring_errors(values), safe_divide(values[-1], values)
    # Round-off is spread over all directions. Where the spectrum falls, only a few of those move the model.
    effect = xp.where(gain < 0.01, min(1, 3 / rows) * lost, lost)
    visible = effect > max(VISIBLE_SUBSPACE_ERROR(values), SMOOTH_SUBSPACE_ERROR(values))
    one_step_mends = (lost > ABOVE_ROUND_OFF(values)) & (gain[rank - 1] < HALF_THE_DIGITS(values))
    return SubspaceEstimate(columns, xp.where(visible | one_step_mends, lost, errors))


def _method_of_snapshots(hankel: Hankel, rank: int, block: int) -> SubspaceEstimate:
    """H* H is a moving sum along the diagonals of the snapshots' own Gram matrix."""
    count, length = hankel.columns, hankel.source.length

    def place(piece: Piece) -> Array:
        index = xp.arange(length) - piece.first
        owned = (index >= 0) & (index < piece.count)
        return xp.where(owned[:, None], xp.take(piece.own, index, 0, mode="clip"), 0)

    values = hankel.source.fold(place)
    whole, samples = run_lengths(values)[:count] >= hankel.span, zero_filled(values)
    snapshots = inner_products(samples, samples).conj()
    gram = xp.where(xp.outer(whole, whole), _diagonal_sums(snapshots, hankel.span), 0)
    width = block if 3 * block < count else count
    operator = functools.partial(xp.matmul, gram)
    rough = _ritz_pairs(operator, random_matrix(count, width, gram.dtype), rank)
    right = _eigenvectors(operator, lambda: gram, *rough, rank)
    weights = xp.pad(right.columns[:, :block], ((0, 0), (0, max(0, block - width)))).T
    product = hankel.times(lambda chunk: xp.take(weights, chunk.positions, 1, mode="clip"), len(weights))
    left, sigma = left_svd(product)
    # The product with H is half a power step.
    errors = xp.minimum(xp.pad(right.errors[:block], (0, max(0, block - width))), 1)
    errors = errors * safe_divide(sigma[-1], sigma)
    return SubspaceEstimate(left, xp.where(errors <= vector_tolerances(sigma), 0, errors))


def _diagonal_sums(matrix: Inexact[Array, "size size"], terms: int) -> Inexact[Array, "fewer fewer"]:
    """Σ matrix[j + i, k + i] over i < terms, as sums of √terms sums."""
    count, group = len(matrix) - terms + 1, math.isqrt(terms)

    def along(values: Array, offsets: range, size: int) -> list[Array]:
        return [values[i : i + size, i : i + size] for i in offsets]

    groups = materialise(functools.reduce(xp.add, along(matrix, range(group), len(matrix) - group + 1)))
    rest = along(matrix, range(terms - terms % group, terms), count)
    return functools.reduce(xp.add, along(groups, range(0, terms - group + 1, group), count) + rest)
