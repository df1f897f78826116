"""A record's windows, compressed once into a few examples, so that a step costs the same for any length."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._data.record import Record
from .._data.scaling import Scaling
from .._data.source import Gaps, InMemory, padded_for_reuse
from .._model.model import Model
from .._numerics.compilation import compiled
from .._numerics.control import sequential_map
from .._numerics.dispatch import dispatched
from .._numerics.factorisations import eigh, orthonormal
from .._numerics.linalg import adjoint, nan_unless, random_matrix, safe_divide, safe_sqrt, squared
from .._numerics.namespace import xp
from .._numerics.tolerances import GRAM_CONVERGED, ILL_CONDITIONED, ROUND_OFF
from .._reporting.limits import require_memory
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.learnable import Polynomials
from .._subspace.bases.waves import Waves
from .._subspace.hankel.blocks import chunk_samples
from .._subspace.hankel.hankel import Hankel, run_lengths
from ..losses import Examples

_MOST_UNCOMPRESSED = 512
"""Rows. Up to here a QR of the windows is cheap, and serves any loss."""
_COLUMNS_A_PASS = 8
"""It bounds the memory of a pass over the record."""


def examples_of(
    parts: list[Record], family: AnalyticBasis, reference: Model, span: int, apart: bool = False
) -> list[Examples]:
    """For training and for validation, in the units of the first. With `apart`, each trajectory's too."""
    rows = span * reference.channels
    count, compressed = min(rows, parts[0].length - span + 1), False
    size = min(count, reference.delays * reference.channels)
    # With these families, all that training can reach lies in a fixed, small space.
    if isinstance(family, Polynomials | Waves) and size > _MOST_UNCOMPRESSED:
        features = jax.eval_shape(lambda: family.design(reference.delays, parts[0].dtype)).shape[1]
        width = (features + 2) * reference.channels + reference.rank + 1
        if size > 2 * width:
            count, compressed = width, True
    require_memory(
        (16 + 4 * apart * len(parts[0].lengths)) * rows * count * parts[0].dtype.itemsize,
        f"Learning with {span:,} samples an example",
        "Use fewer delays or a shorter horizon" + ("." if compressed else ", or the default basis."),
    )
    space = _directions(family, reference.basis.samples) if compressed else None
    settings = (reference.scaling, span, space, chunk_samples())
    factors = [_factor(padded_for_reuse(part.values), part.starts, *settings) for part in parts]
    each: list[Any] = [None]
    if apart:
        layout = (parts[0].starts, np.array(parts[0].lengths), max(parts[0].lengths), 2 * reference.rank + 1)
        each = [_factor_of_each(part.values, *layout, *settings) for part in parts]
    return _normalised((factors[0], each[0]), (factors[-1], each[-1]), reference.delays)


@compiled
def _directions(
    family: Polynomials | Waves, svd_filters: Inexact[Array, "delays channels rank"]
) -> Inexact[Array, "rows width"]:
    """Orthonormal columns over a window and the next sample. The last is outside all that is reachable."""
    (delays, channels, rank), dtype = svd_filters.shape, svd_filters.dtype
    # With the two end samples, the space also holds each filter moved one sample later.
    ends = xp.zeros((delays + 1, 2), dtype).at[0, 0].set(1).at[-1, 1].set(1)
    scalar = xp.hstack([ends, xp.pad(family.design(delays, dtype), ((0, 1), (0, 0)))])
    others = xp.hstack([svd_filters.reshape(-1, rank), random_matrix(delays * channels, 1, dtype)])
    return orthonormal(
        xp.hstack([xp.kron(scalar, xp.eye(channels, dtype=dtype)), xp.pad(others, ((0, channels), (0, 0)))])
    )


@dispatched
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

    values = scaling.apply_to_record(values, starts)
    if directions is None:
        factor = hankel_of(values).factor()
    else:
        seen = _nystrom(hankel_of(values), directions[:, :-1])
        energies = hankel_of(squared(values)).times(lambda chunk: xp.ones((1, *chunk.positions.shape)))[:, 0]
        unseen = energies - squared(seen).sum(1)
        unseen = xp.where(unseen > ROUND_OFF(unseen) * energies.max(), unseen, 0)
        # One more example holds the energy that no filter can see or forecast.
        past, future = xp.split(unseen, [len(directions)])
        rest = xp.concatenate([xp.sqrt(past.sum()) * directions[:, -1], xp.sqrt(future).astype(seen.dtype)])
        factor = xp.column_stack([seen, rest])
    count = (run_lengths(values) >= span).sum().astype(values.real.dtype)
    return factor.reshape(span, values.shape[1], -1) / xp.sqrt(xp.maximum(count, 1))


@compiled
def _factor_of_each(
    values: Array,
    starts: Array,
    lengths: Array,
    longest: int,
    least: int,
    scaling: Scaling,
    span: int,
    *settings: Any,
) -> Inexact[Array, "trajectories span channels examples"]:
    """It is zero for a trajectory with too few windows for a regression to leave any error."""
    numbers = xp.arange(longest)

    def factor(place: tuple[Array, Array]) -> Array:
        own = nan_unless(numbers < place[1], values[place[0] + numbers])
        enough = (run_lengths(own) >= span).sum() >= least
        return xp.where(enough, _factor(own, xp.zeros(1, starts.dtype), scaling, span, *settings), 0)

    return sequential_map(factor, (starts, lengths))


def _nystrom(hankel: Hankel, directions: Inexact[Array, "part width"]) -> Inexact[Array, "rows width"]:
    """F with F F* q = H H* q for every q in the directions' span, in O(width · L log N)."""
    columns = xp.pad(directions, ((0, hankel.rows - len(directions)), (0, 0)))
    rows, width = columns.shape

    def normal(columns: Array) -> Array:
        padded = xp.pad(columns, ((0, 0), (0, -width % _COLUMNS_A_PASS)))
        products = sequential_map(hankel.normal, padded.reshape(rows, -1, _COLUMNS_A_PASS).swapaxes(0, 1))
        return products.swapaxes(0, 1).reshape(rows, -1)[:, :width]

    # The first pass separates weak directions from strong, so that the second gets each to its own precision.
    columns = columns @ eigh(adjoint(columns) @ normal(columns))[1]
    products = normal(columns)
    gram = adjoint(columns) @ products
    sizes = safe_sqrt(xp.diagonal(gram).real)
    inverse_sizes = safe_divide(1, xp.where(sizes > GRAM_CONVERGED(sizes) * sizes.max(), sizes, 0))
    values, vectors = eigh(gram * xp.outer(inverse_sizes, inverse_sizes))
    roots = safe_sqrt(xp.where(values > ILL_CONDITIONED(values), values, 0))
    return products @ (inverse_sizes[:, None] * vectors * safe_divide(1, roots))


@dispatched
def _normalised(training: tuple[Array, Any], validation: tuple[Array, Any], delays: int) -> list[Examples]:
    """From each one's pooled factor, and any of its trajectories."""
    unit = safe_divide(1, xp.sqrt(squared(training[0]).sum(2).mean()))

    def examples(factor: Array, each: Any) -> Examples:
        windows, future = xp.split(unit * factor, [delays], -3)
        return Examples(windows, future, None if each is None else examples(each, None))

    return [examples(*training), examples(*validation)]
