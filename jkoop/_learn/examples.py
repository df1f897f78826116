"""A record's windows, summed up once as a few examples, so that a step costs the same for any length."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .._bases.analytic import AnalyticBasis
from .._bases.learnable import Polynomials
from .._bases.waves import Waves
from .._hankel.blocks import chunk_samples
from .._hankel.hankel import Hankel, run_lengths
from .._model.model import Model
from .._numerics.dispatch import compiled
from .._numerics.factorisations import eigh, orthonormal
from .._numerics.linalg import adjoint, epsilon, random_matrix, safe_divide, safe_sqrt, squared
from .._record.record import Record
from .._record.scaling import Scaling, sample_numbers
from .._record.source import Gaps, InMemory
from .._support.limits import require_memory
from ..losses import Examples

_MOST_UNCOMPRESSED = 512
_COLUMNS_A_PASS = 8


def examples_of(parts: list[Record], family: AnalyticBasis, reference: Model, span: int) -> list[Examples]:
    """For training and for validation, in the units of the first."""
    rows = span * reference.channels
    count, compressed = min(rows, parts[0].length - span + 1), False
    if isinstance(family, Polynomials | Waves):  # all that training can reach lies in a fixed, small space
        features = jax.eval_shape(lambda: family.design(reference.delays, parts[0].dtype)).shape[1]
        width = (features + 2) * reference.channels + reference.rank + 1
        if min(count, reference.delays * reference.channels) > max(_MOST_UNCOMPRESSED, 2 * width):
            count, compressed = width, True
    require_memory(
        16 * rows * count * parts[0].dtype.itemsize,
        f"Learning with {span:,} samples an example",
        "Use fewer delays or a shorter horizon" + ("." if compressed else ", or the default basis."),
    )
    space = _directions(family, reference.basis.samples) if compressed else None
    factors = [
        _factor(part.values, part.starts, reference.scaling, span, space, chunk_samples()) for part in parts
    ]
    return _normalised(factors[0], factors[-1], reference.delays)


@compiled
def _directions(
    family: Polynomials | Waves, svd_filters: Inexact[Array, "delays channels rank"]
) -> Inexact[Array, "rows width"]:
    """Orthonormal columns over a window and the next sample. The last is outside all that is reachable."""
    (delays, channels, rank), dtype = svd_filters.shape, svd_filters.dtype
    # With the two end samples, the space also holds each filter moved one sample later.
    ends = jnp.zeros((delays + 1, 2), dtype).at[0, 0].set(1).at[-1, 1].set(1)
    scalar = jnp.hstack([ends, jnp.pad(family.design(delays, dtype), ((0, 1), (0, 0)))])
    others = jnp.hstack([svd_filters.reshape(-1, rank), random_matrix(delays * channels, 1, dtype)])
    return orthonormal(
        jnp.hstack(
            [jnp.kron(scalar, jnp.eye(channels, dtype=dtype)), jnp.pad(others, ((0, channels), (0, 0)))]
        )
    )


@compiled
def _factor(
    values: Inexact[Array, "time channels"],
    starts: Int[Array, " trajectories"],
    scaling: Scaling,
    span: int,
    directions: Inexact[Array, "rows width"] | None,
    chunk: int,
) -> Inexact[Array, "span channels examples"]:
    def hankel_of(values: Array) -> Hankel:
        return Hankel.of(InMemory(values, span), span, Gaps(), chunk)

    values = scaling.apply(values, sample_numbers(jnp.arange(len(values)), starts))
    if directions is None:
        factor = hankel_of(values).factor()
    else:
        seen = _nystrom(hankel_of(values), directions[:, :-1])
        energies = hankel_of(squared(values)).times(lambda chunk: jnp.ones((1, *chunk.positions.shape)))[:, 0]
        unseen = energies - squared(seen).sum(1)
        unseen = jnp.where(unseen > 100 * epsilon(unseen) * energies.max(), unseen, 0)
        # One more example carries the energy that no filter can see or forecast.
        past, future = jnp.split(unseen, [len(directions)])
        rest = jnp.concatenate(
            [jnp.sqrt(past.sum()) * directions[:, -1], jnp.sqrt(future).astype(seen.dtype)]
        )
        factor = jnp.column_stack([seen, rest])
    count = (run_lengths(values) >= span).sum().astype(values.real.dtype)
    return factor.reshape(span, values.shape[1], -1) / jnp.sqrt(count)


def _nystrom(hankel: Hankel, directions: Inexact[Array, "part width"]) -> Inexact[Array, "rows width"]:
    """F with F F* q = H H* q for every q in the directions' span, in O(width · L log N)."""
    columns = jnp.pad(directions, ((0, hankel.rows - len(directions)), (0, 0)))
    (rows, width), eps = columns.shape, epsilon(columns)

    def normal(columns: Array) -> Array:
        padded = jnp.pad(columns, ((0, 0), (0, -width % _COLUMNS_A_PASS)))
        products = jax.lax.map(hankel.normal, padded.reshape(rows, -1, _COLUMNS_A_PASS).swapaxes(0, 1))
        return products.swapaxes(0, 1).reshape(rows, -1)[:, :width]

    # The first pass parts weak directions from strong, so that the second gets each to its own precision.
    columns = columns @ eigh(adjoint(columns) @ normal(columns))[1]
    products = normal(columns)
    gram = adjoint(columns) @ products
    sizes = safe_sqrt(jnp.diagonal(gram).real)
    inverse_sizes = safe_divide(1, jnp.where(sizes > eps**0.75 * sizes.max(), sizes, 0))
    values, vectors = eigh(gram * jnp.outer(inverse_sizes, inverse_sizes))
    roots = safe_sqrt(jnp.where(values > eps**0.4, values, 0))
    return products @ (inverse_sizes[:, None] * vectors * safe_divide(1, roots))


@compiled
def _normalised(training: Array, validation: Array, delays: int) -> list[Examples]:
    unit = safe_divide(1, jnp.sqrt(squared(training).sum(2).mean()))
    return [Examples(unit * part[:delays], unit * part[delays:]) for part in (training, validation)]
