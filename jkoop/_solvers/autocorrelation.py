import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._hankel.hankel import Hankel, run_lengths, zero_filled
from .._numerics.dispatch import when
from .._numerics.factorisations import eigh, left_svd, orthonormal
from .._numerics.linalg import adjoint, epsilon, inner_products, random_matrix, safe_divide
from .._record.source import Piece
from .iteration import Operator, SubspaceEstimate, lobpcg, tolerances
from .randomized import randomized_range
from .solver import KEPT_OVERSAMPLING, MAX_STEPS, Solver, block_size, refine_subspace

_LARGEST_DIAGONALISED = 1024


class Autocorrelation(Solver):
    """The eigenvectors of H H*, built exactly from lag products in one cheap pass.

    With many channels and few snapshots it works on H* H instead. Up to 1024 rows a noise floor is
    diagonalised in full; beyond, by iteration on an FFT form of the matrix. Squaring loses singular
    values below about 1e-5 of the first (1e-2 in float32). Those are then recovered by power steps on
    the record, which `Randomized` reaches sooner.
    """

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        return refine_subspace(hankel, from_products(hankel, rank), rank)


def from_products(hankel: Hankel, rank: int) -> SubspaceEstimate:
    """The best start that products of samples give, or a sketch where they cannot resolve the rank."""
    block = block_size(hankel.rows, rank)
    if _is_short(hankel):
        rough, sigma = randomized_range(hankel, rank)
        resolved = sigma[rank - 1] ** 2 > 1e3 * epsilon(sigma) * sigma[0] ** 2
        return when(resolved, lambda: _from_short_side(hankel, rank, block), rough)
    if not hankel.suits_lag_products:
        return randomized_range(hankel, rank)[0]
    lags = hankel.lag_products()
    operator = lags.operator()
    probe = _probe(operator, hankel.rows, block, hankel.dtype)
    weakest = probe.values[rank - 1] / probe.values[0]
    resolved = lags.complete & (weakest > 1e3 * epsilon(probe.values))
    estimate = when(
        resolved,
        lambda: _leading(operator, lags.matrix, probe, rank),
        SubspaceEstimate(probe.columns, probe.residuals),
    )
    estimate = when(~resolved, lambda: randomized_range(hankel, rank)[0], estimate)
    last = probe.values[min(rank + KEPT_OVERSAMPLING, block) - 1]
    return estimate._replace(gram_is_accurate=3e-11 * last > epsilon(last) * probe.values[0])


class _Probe(NamedTuple):
    columns: Inexact[Array, "rows block"]
    values: Float[Array, " block"]
    residuals: Float[Array, " block"]


def _probe(operator: Operator, rows: int, block: int, dtype: Any) -> _Probe:
    """A few power steps, which show how fast the spectrum falls and finish the job if it falls fast."""

    def step(_: Array, probe: _Probe) -> _Probe:
        columns, image = probe.columns, operator(probe.columns)
        values, rotation = eigh(-adjoint(columns) @ image)
        image = image @ rotation
        residuals = jnp.linalg.norm(image + columns @ rotation * values, axis=0)
        return _Probe(orthonormal(image), jnp.abs(values), safe_divide(residuals, jnp.abs(values)))

    zeros = jnp.zeros(block, jnp.finfo(dtype).dtype)
    return jax.lax.fori_loop(0, 4, step, _Probe(random_matrix(rows, block, dtype), zeros, zeros))


def _leading(operator: Operator, matrix: Callable[[], Array], probe: _Probe, rank: int) -> SubspaceEstimate:
    (rows, block), eps = probe.columns.shape, epsilon(probe.values)
    lost = safe_divide(eps * probe.values[0], probe.values)
    gain = safe_divide(probe.values[-1], probe.values)
    errors = jnp.where(probe.residuals * gain <= jnp.maximum(lost, eps**0.7), 0, probe.residuals)
    done = (errors[:rank] == 0).all()
    if block == rows or rows <= _LARGEST_DIAGONALISED:
        columns = when(~done | (block == rows), lambda: eigh(matrix())[1][:, ::-1][:, :block], probe.columns)
        errors = jnp.zeros_like(errors)
    else:
        start = SubspaceEstimate(probe.columns, errors)
        columns, errors, _ = lobpcg(operator, start, rank, 4 * MAX_STEPS, floor=10 * eps)
    # Round-off is spread over all directions. Where the spectrum falls, only a few of those move the model.
    felt = jnp.where(gain < 0.01, min(1, 3 / rows), 1) * lost
    # What squaring lost is won back on the record if it matters, or if one step will do it.
    worth_steps = (felt > max(eps**0.45, 1e4 * eps)) | ((lost > 1e3 * eps) & (gain[rank - 1] < eps**0.5))
    return SubspaceEstimate(columns, jnp.where(worth_steps, lost, errors))


def _is_short(hankel: Hankel) -> bool:
    return hankel.source.length <= min(2 * _LARGEST_DIAGONALISED, hankel.rows) and hankel.rows > 512


def _from_short_side(hankel: Hankel, rank: int, block: int) -> SubspaceEstimate:
    """H* H is a moving sum along the diagonals of the snapshots' own Gram matrix."""
    count, length = hankel.columns, hankel.source.length

    def place(piece: Piece) -> Array:
        whole = jnp.zeros((length + piece.count, hankel.channels), piece.values.dtype)
        return jax.lax.dynamic_update_slice_in_dim(whole, piece.own, piece.first, 0)[:length]

    values = hankel.source.fold(place)
    whole, samples = run_lengths(values)[:count] >= hankel.span, zero_filled(values)
    snapshots = inner_products(samples, samples).conj()
    gram = jnp.where(jnp.outer(whole, whole), _diagonal_sums(snapshots, hankel.span), 0)
    width = block if 3 * block < count else count
    operator = functools.partial(jnp.matmul, gram)
    right = _leading(operator, lambda: gram, _probe(operator, count, width, gram.dtype), rank)
    weights = jnp.pad(right.columns[:, :block], ((0, 0), (0, max(0, block - width)))).T
    left, sigma = left_svd(hankel.times(lambda chunk: weights[:, chunk.positions]))
    # The product with H is half a power step.
    errors = jnp.minimum(jnp.pad(right.errors[:block], (0, max(0, block - width))), 1)
    errors *= safe_divide(sigma[-1], sigma)
    return SubspaceEstimate(left, jnp.where(errors <= tolerances(sigma), 0, errors))


def _diagonal_sums(matrix: Inexact[Array, "size size"], terms: int) -> Inexact[Array, "fewer fewer"]:
    """Σ matrix[j + i, k + i] over i < terms, as sums of √terms sums."""
    count, group = len(matrix) - terms + 1, math.isqrt(terms)

    def along(values: Array, offsets: range, size: int) -> list[Array]:
        return [values[i : i + size, i : i + size] for i in offsets]

    groups = jax.lax.optimization_barrier(
        functools.reduce(jnp.add, along(matrix, range(group), len(matrix) - group + 1))
    )
    rest = along(matrix, range(terms - terms % group, terms), count)
    return functools.reduce(jnp.add, along(groups, range(0, terms - group + 1, group), count) + rest)
