from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._factorisations import eigh, left_svd, orthonormal
from .._hankel.hankel import Hankel, run_lengths, zero_filled
from .._hankel.iteration import Estimate, Operator, converge, tolerances
from .._hankel.lag_products import LARGEST_EXPLICIT, Explicit
from .._linalg import adjoint, epsilon, noise_matrix, safe_divide
from .._record.source import Piece
from .._tracing import when
from .randomized import sketched
from .solver import MAX_STEPS, Solver, block_size, polish


class Autocorrelation(Solver):
    """The eigenvectors of H H*, built exactly from lag products in one cheap pass.

    With many channels and few snapshots it works on H* H instead. Up to 1024 rows a noise floor is
    diagonalised in full; beyond, by iteration on an FFT form of the matrix. Squaring loses singular
    values below about 1e-5 of the first (1e-2 in float32). Those are then recovered by power steps on
    the record, which `Randomized` reaches sooner.
    """

    def solve(self, hankel: Hankel, rank: int) -> Estimate:
        return polish(hankel, from_products(hankel, rank), rank)


def from_products(hankel: Hankel, rank: int) -> Estimate:
    """The best start that products of samples give, or a sketch where they cannot resolve the rank."""
    block = block_size(hankel.rows, rank)
    if _is_short(hankel):
        return _from_short_side(hankel, rank, block)
    if not hankel.suits_lag_products:
        return sketched(hankel, rank)
    lags = hankel.lag_products()
    operator = lags.operator(explicit=block == hankel.rows)
    probe = _probe(operator, hankel.rows, block, hankel.dtype)
    weakest = probe.values[rank - 1] / probe.values[0]
    resolved = lags.complete & (weakest > 1e3 * epsilon(probe.values))
    estimate = when(
        resolved, lambda: _leading(operator, probe, rank), Estimate(probe.columns, probe.residuals)
    )
    return when(~resolved, lambda: sketched(hankel, rank), estimate)


class _Probe(NamedTuple):
    columns: Inexact[Array, "rows block"]
    values: Float[Array, " block"]
    residuals: Float[Array, " block"]


def _probe(operator: Operator, rows: int, block: int, dtype: Any) -> _Probe:
    """A few power steps, which show how fast the spectrum falls and finish the job if it falls fast."""

    def step(_: Array, probe: _Probe) -> _Probe:
        columns = orthonormal(probe.columns)
        image = operator(columns)
        values, rotation = eigh(-adjoint(columns) @ image)
        image = image @ rotation
        residuals = jnp.linalg.norm(image + columns @ rotation * values, axis=0)
        return _Probe(image, jnp.abs(values), safe_divide(residuals, jnp.abs(values)))

    zeros = jnp.zeros(block, jnp.finfo(dtype).dtype)
    return jax.lax.fori_loop(0, 4, step, _Probe(noise_matrix(rows, block, dtype), zeros, zeros))


def _leading(operator: Operator, probe: _Probe, rank: int) -> Estimate:
    (rows, block), eps = probe.columns.shape, epsilon(probe.values)
    lost = safe_divide(eps * probe.values[0], probe.values)
    gain = safe_divide(probe.values[-1], probe.values)
    errors = jnp.where(probe.residuals * gain <= jnp.maximum(lost, eps**0.7), 0, probe.residuals)
    done = (errors[:rank] == 0).all()
    # A complex eigensolve costs four real ones.
    affordable = block == rows or rows <= LARGEST_EXPLICIT * (0.6 if jnp.iscomplexobj(probe.columns) else 1)
    if isinstance(operator, Explicit) and affordable:
        columns = when(
            ~done | (block == rows), lambda: eigh(operator.matrix)[1][:, ::-1][:, :block], probe.columns
        )
        errors = jnp.zeros_like(errors)
    else:
        start = Estimate(probe.columns, errors)
        columns, errors = converge(operator, start, rank, done, 4 * MAX_STEPS, floor=10 * eps)
    # What squaring lost is won back on the record if it matters, or if one step will do it.
    worth_steps = (lost > max(eps**0.45, 1e4 * eps)) | ((lost > 1e3 * eps) & (gain < eps**0.5))
    return Estimate(columns, jnp.where(worth_steps, lost, errors))


def _is_short(hankel: Hankel) -> bool:
    return (
        hankel.source.length <= min(2 * LARGEST_EXPLICIT, hankel.rows) and hankel.rows > LARGEST_EXPLICIT // 2
    )


def _from_short_side(hankel: Hankel, rank: int, block: int) -> Estimate:
    """H* H is a moving sum along the diagonals of the snapshots' own Gram matrix."""
    count, length = hankel.columns, hankel.source.length

    def place(piece: Piece) -> Array:
        whole = jnp.zeros((length + piece.count, hankel.channels), piece.values.dtype)
        return jax.lax.dynamic_update_slice_in_dim(whole, piece.own, piece.first, 0)[:length]

    values = hankel.source.fold(place)
    whole, samples = run_lengths(values)[:count] >= hankel.span, zero_filled(values)
    snapshots = samples.conj() @ samples.T
    gram = jax.lax.fori_loop(
        0,
        hankel.span,
        lambda i, total: total + jax.lax.dynamic_slice(snapshots, (i, i), (count, count)),
        jnp.zeros((count, count), samples.dtype),
    )
    gram = jnp.where(jnp.outer(whole, whole), (gram + adjoint(gram)) / 2, 0)
    width = block if 3 * block < count else count
    right = _leading(Explicit(gram), _probe(Explicit(gram), count, width, gram.dtype), rank)
    weights = jnp.pad(right.columns[:, :block], ((0, 0), (0, max(0, block - width)))).T
    left, sigma = left_svd(hankel.times(lambda chunk: weights[:, chunk.positions]))
    # The product with H is half a power step.
    errors = jnp.minimum(jnp.pad(right.errors[:block], (0, max(0, block - width))), 1) * safe_divide(
        sigma[-1], sigma
    )
    return Estimate(left, jnp.where(errors <= tolerances(sigma), 0, errors))
