"""A record compressed once, for its longest window, so that every shorter window is a small problem.

A shorter window's H is the top rows of the longest one's, plus the columns near the ends of each
segment that the longest cannot reach. The first part is kept as a Gram matrix or a thin factor, and
the second as it is.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.dispatch import stop_gradient, when
from .._numerics.factorisations import left_svd, triangle_of
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import (
    adjoint,
    epsilon,
    gram_factor,
    inner_products,
    random_matrix,
    round_off,
    safe_divide,
)
from .._record.source import Gaps, InMemory, add
from .hankel import Hankel, run_lengths, zero_filled
from .moments import Moments, WindowMasks, sum_moments
from .operator import Columns, HankelOperator
from .tiled import leading_block_product


class CompressedHankel(HankelOperator):
    """Matrices have the rows of the longest window and a margin on each side."""

    gram: Inexact[Array, "extended extended"]
    columns: Inexact[Array, "extended width"]
    runs: Int[Array, "3 width"]
    """The run lengths that `WindowMasks` needs, for each column."""
    uncounted: Float[Array, ""]
    """How many more windows are summarised than there are columns to show for it."""
    resolution: Float[Array, ""]
    """Singular values below this share of the first are lost in the compression."""
    thin: Bool[Array, ""]
    """Whether the first columns are a thin factor. `gram` is then zero, and only carries the derivative."""
    complete: Bool[Array, ""]
    delays: Int[Array, ""]
    span: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @property
    def floor(self) -> Array:
        return self.resolution

    def normal(self, columns: Columns) -> Columns:
        placed = self._placed(columns, 0)
        return self._window(self._summarised(placed) + self._combined(self._outputs(placed)))

    def sketch(self, block: int) -> Columns:
        summarised = self._summarised(self._placed(random_matrix(self.rows, block, self.dtype), 0))
        combined = self._combined(random_matrix(self.columns.shape[1], block, self.dtype))
        return self._window(combined + safe_divide(summarised, jnp.abs(jnp.trace(self.gram)) ** 0.5))

    def moments(self, columns: Columns) -> Moments:
        now, later = self._placed(columns, 0), self._placed(columns, 1)
        image, outputs = self._summarised(now), adjoint(self._outputs(jnp.hstack([now, later])))
        gram = adjoint(now) @ image
        counts = jnp.full(3, self.uncounted)
        summarised = Moments(gram, gram, adjoint(later) @ image, gram, gram, self._margins(image), counts)
        margins = self._margins(self.columns).astype(outputs.dtype)
        rest = sum_moments(
            lambda n: jnp.split(outputs, 2)[n], lambda w: inner_products(margins, w), self._masks
        )
        return add(summarised, rest)

    def without_edges_under(self, share: Array) -> "CompressedHankel":
        """Leave out the windows beyond the longest one's reach, if they are under that share of the rest."""
        edge = (self.runs[0] > 0) & (self.runs[2] < self.span + 2 * MARGIN)
        return dataclasses.replace(
            self, runs=jnp.where(edge & (edge.sum() < share * self.uncounted), 0, self.runs)
        )

    def _summarised(self, placed: Array) -> Inexact[Array, "extended block"]:
        return leading_block_product(self.gram, placed, jnp.where(self.thin, 0, self._height), self._height)

    def _outputs(self, placed: Array) -> Inexact[Array, "width block"]:
        return leading_block_product(self.columns, placed, self._width, self._height, conjugated=True)

    def _combined(self, weights: Array) -> Inexact[Array, "extended block"]:
        masked = jnp.where(self._masks.whole[:, None], weights, 0)
        return leading_block_product(self.columns, masked, self._height, self._width)

    @property
    def _height(self) -> Int[Array, ""]:
        return (self.delays + 2 * MARGIN) * self.channels

    @property
    def _width(self) -> Int[Array, ""]:
        """Columns are sorted by run length, so a window's whole ones come first."""
        return self._masks.whole.sum(dtype=jnp.int32)

    @property
    def _masks(self) -> WindowMasks:
        return WindowMasks.from_runs(self.runs[0], self.runs[1], self.runs[2], self.delays)

    @property
    def _used(self) -> Bool[Array, "rows 1"]:
        return (jnp.arange(self.rows) < self.delays * self.channels)[:, None]

    def _placed(self, columns: Columns, later: int) -> Inexact[Array, "extended block"]:
        padding = ((MARGIN + later) * self.channels, (MARGIN - later) * self.channels)
        return jnp.pad(jnp.where(self._used, columns, 0), (padding, (0, 0)))

    def _window(self, extended: Array) -> Columns:
        return jnp.where(self._used, extended[MARGIN * self.channels :][: self.rows], 0)

    def _margins(self, extended: Array) -> Array:
        size = MARGIN * self.channels
        after = jax.lax.dynamic_slice_in_dim(extended, size + self.delays * self.channels, size)
        return jnp.concatenate([extended[:size], after])


def factor_width(rows: int, rank: int) -> int:
    width = max(96, 2 * rank + 16)
    return width if 1.5 * width < rows else rows


def compress(
    values: Inexact[Array, "time channels"], span: int, rank: int, segments: int, edges: int, chunk: int
) -> CompressedHankel:
    """Summarise a record, with room for `edges` windows that the longest window's margins rule out."""
    extended, channels = span + 2 * MARGIN, values.shape[1]
    hankel = Hankel.of(InMemory(values, extended), extended, Gaps(segments), chunk)
    lags, width = hankel.lag_products(), factor_width(hankel.rows, rank)
    gram, eps = lags.matrix(), epsilon(values)
    still = stop_gradient(hankel)
    sketch = stop_gradient(gram) @ random_matrix(hankel.rows, width, values.dtype)
    pivots = jnp.abs(jnp.diagonal(triangle_of(sketch)))

    def thin_factor() -> tuple[Array, Array]:
        directions, sigma = left_svd(still.sketch(min(width + 16, hankel.rows)))
        directions = directions[:, :width]
        lost = sigma[width] / sigma[0] if width < len(sigma) else jnp.zeros((), sigma.dtype)
        return directions @ gram_factor(still.gram(directions)), lost

    # Squaring hides all that lies below √eps. A smooth record has such parts, and so a thin factor too.
    squared_floor = jnp.asarray((1e3 * eps) ** 0.5, pivots.dtype)
    factor, lost = when(
        pivots.min() < eps ** (0.5 if width == hankel.rows else 0.8) * pivots.max(),
        thin_factor,
        (jnp.zeros_like(sketch), squared_floor),
    )
    thin = lost < squared_floor / 100
    # The factor gives the value, and the lag products still give the derivative.
    gram = gram - jnp.where(thin, stop_gradient(gram), 0)

    padded = jnp.pad(values, ((MARGIN, extended), (0, 0)), constant_values=jnp.nan)
    runs = run_lengths(padded)
    runs = jnp.stack([runs[MARGIN - back :][: len(values)] for back in (0, 1, MARGIN)])
    summarised = runs[2] >= extended
    beyond = (runs[0] >= 2) & ~summarised
    starts = jnp.searchsorted(jnp.cumsum(beyond), jnp.arange(1, edges + 1))
    starts = starts[jnp.argsort(jnp.where(starts < len(values), -runs[0, starts], 0))]
    columns = zero_filled(padded)[starts[:, None] + jnp.arange(extended)].reshape(edges, -1).T
    kept_runs = jnp.where(starts < len(values), runs[:, starts], 0)
    # Columns with no run are skipped, so a factor that is not used goes last.
    return CompressedHankel(
        gram,
        jnp.where(thin, jnp.hstack([factor, columns]), jnp.pad(columns, ((0, 0), (0, width)))),
        jnp.where(
            thin,
            jnp.hstack([jnp.full((3, width), extended), kept_runs]),
            jnp.pad(kept_runs, ((0, 0), (0, width))),
        ),
        (summarised.sum() - thin * width).astype(pivots.dtype),
        jnp.where(thin, jnp.maximum(10 * lost, round_off(values)), squared_floor),
        thin,
        lags.complete & (beyond.sum() <= edges),
        jnp.int32(span),
        span,
        channels,
        values.dtype,
    )
