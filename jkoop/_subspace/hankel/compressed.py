"""A record compressed once, for its longest window, so that every shorter window is a small problem.

A shorter window's H is the top rows of the longest one's, plus the columns near the ends of each
segment that the longest cannot reach. The first part is kept as a Gram matrix or a thin factor, and
the second as it is.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._data.source import Gaps, InMemory
from ..._numerics.control import add, cond, dynamic_slice, slices, stop_gradient, when
from ..._numerics.factorisations import left_svd, triangle_of
from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import adjoint, gram_factor, inner_products, random_matrix, safe_divide, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.tiled import leading_block_product
from ..._numerics.tolerances import ABOVE_ROUND_OFF, HALF_THE_DIGITS, LOW_RANK, RESOLUTION
from .hankel import Hankel, run_lengths
from .moments import Moments, WindowMasks, gram_moments, place_between_margins, sum_moments
from .operator import Columns, HankelOperator


class CompressedHankel(HankelOperator):
    """Matrices have the rows of the longest window and a margin on each side."""

    gram: Inexact[Array, "extended extended"]
    columns: Inexact[Array, "extended width"]
    runs: Int[Array, "3 width"]
    """The run lengths that `WindowMasks` needs, for each column."""
    uncounted: Float[Array, ""]
    """The number of windows in the Gram matrix or the thin factor, less the factor's columns."""
    resolution: Float[Array, ""]
    """Singular values below this share of the first are lost in the compression."""
    thin: Bool[Array, ""]
    """Whether the first columns are a thin factor. `gram` is then zero, but has a derivative."""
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
        return self._window(self._gram_product(placed) + self._combined(self._outputs(placed)))

    def sketch(self, block: int) -> Columns:
        covered = self._gram_product(self._placed(random_matrix(self.rows, block, self.dtype), 0))
        combined = self._combined(random_matrix(self.columns.shape[1], block, self.dtype))
        energy = xp.abs(xp.diagonal(self.gram).sum())  # `jnp.trace` would mask the whole matrix
        return self._window(combined + safe_divide(covered, energy**0.5))

    def moments(self, columns: Columns) -> Moments:
        now, later = self._placed(columns, 0), self._placed(columns, 1)
        image, outputs = self._gram_product(now), adjoint(self._outputs(xp.hstack([now, later])))
        compressed = gram_moments(now, later, image, self._margins(image), self.uncounted)
        margins = self._margins(self.columns).astype(outputs.dtype)
        rest = sum_moments(
            lambda n: xp.split(outputs, 2)[n], lambda w: inner_products(margins, w), self._masks
        )
        return add(compressed, rest)

    def without_edges_under(self, share: Array) -> "CompressedHankel":
        """Leave out the windows beyond the longest one's reach, if they are under that share of the rest."""
        edge = (self.runs[0] > 0) & (self.runs[2] < self.span + 2 * MARGIN)
        return dataclasses.replace(
            self, runs=xp.where(edge & (edge.sum() < share * self.uncounted), 0, self.runs)
        )

    def _gram_product(self, placed: Array) -> Inexact[Array, "extended block"]:
        return leading_block_product(self.gram, placed, xp.where(self.thin, 0, self._height), self._height)

    def _outputs(self, placed: Array) -> Inexact[Array, "width block"]:
        return leading_block_product(self.columns, placed, self._width, self._height, conjugated=True)

    def _combined(self, weights: Array) -> Inexact[Array, "extended block"]:
        masked = xp.where(self._masks.whole[:, None], weights, 0)
        return leading_block_product(self.columns, masked, self._height, self._width)

    @property
    def _height(self) -> Int[Array, ""]:
        return (self.delays + 2 * MARGIN) * self.channels

    @property
    def _width(self) -> Int[Array, ""]:
        """Columns are sorted by run length, so a window's whole ones come first."""
        return self._masks.whole.sum(dtype=xp.int32)

    @property
    def _masks(self) -> WindowMasks:
        return WindowMasks.from_runs(self.runs[0], self.runs[1], self.runs[2], self.delays)

    @property
    def _used(self) -> Bool[Array, "rows 1"]:
        return (xp.arange(self.rows) < self.delays * self.channels)[:, None]

    def _placed(self, columns: Columns, later: int) -> Inexact[Array, "extended block"]:
        return place_between_margins(xp.where(self._used, columns, 0), self.channels, later)

    def _window(self, extended: Array) -> Columns:
        return xp.where(self._used, extended[MARGIN * self.channels :][: self.rows], 0)

    def _margins(self, extended: Array) -> Array:
        size = MARGIN * self.channels
        after = dynamic_slice(extended, size + self.delays * self.channels, size)
        return xp.concatenate([extended[:size], after])


def factor_width(rows: int, rank: int) -> int:
    width = max(96, 2 * rank + 16)
    return width if 1.5 * width < rows else rows


def compress(
    values: Inexact[Array, "time channels"], span: int, rank: int, segments: int, edges: int, chunk: int
) -> CompressedHankel:
    """Compress a record, with room for `edges` windows too near a segment's end for the Gram matrix."""
    extended, channels = span + 2 * MARGIN, values.shape[1]
    hankel = Hankel.of(InMemory(values, extended), extended, Gaps(segments), chunk)
    lags, width = hankel.lag_products(), factor_width(hankel.rows, rank)
    gram, constant = lags.matrix(), stop_gradient(hankel)
    sketch = stop_gradient(gram) @ random_matrix(hankel.rows, width, values.dtype)
    pivots = xp.abs(xp.diagonal(triangle_of(sketch)))

    def thin_factor() -> tuple[Array, Array]:
        directions, sigma = left_svd(constant.sketch(min(width + 16, hankel.rows)))
        directions = directions[:, :width]
        lost = sigma[width] / sigma[0] if width < len(sigma) else xp.zeros((), sigma.dtype)
        return directions @ gram_factor(constant.gram(directions)), lost

    # Squaring loses singular values below √eps. A record that has such is of low rank, so a thin factor
    # of H holds it instead.
    squared_floor = xp.asarray(ABOVE_ROUND_OFF(values) ** 0.5, pivots.dtype)
    factor, lost = when(
        pivots.min() < (HALF_THE_DIGITS if width == hankel.rows else LOW_RANK)(values) * pivots.max(),
        thin_factor,
        (xp.zeros_like(sketch), squared_floor),
    )
    thin = lost < squared_floor / 100

    padded = xp.pad(values, ((MARGIN, extended), (0, 0)), constant_values=xp.nan)
    runs = run_lengths(padded)
    runs = xp.stack([runs[MARGIN - back :][: len(values)] for back in (0, 1, MARGIN)])
    covered = runs[2] >= extended
    beyond = (runs[0] >= 2) & ~covered
    starts = xp.searchsorted(xp.cumsum(beyond), xp.arange(1, edges + 1))
    kept_runs = xp.where(starts < len(values), xp.take(runs, starts, 1, mode="clip"), 0)
    order = xp.argsort(-kept_runs[0], stable=True)
    columns = slices(zero_filled(padded), starts[order], extended).transpose(2, 1, 0).reshape(-1, edges)
    kept_runs = kept_runs[:, order]

    def with_factor() -> tuple[Array, Array, Array]:
        # The factor gives the value, and the lag products still give the derivative.
        whole = xp.full((3, width), extended, kept_runs.dtype)
        return gram - stop_gradient(gram), xp.hstack([factor, columns]), xp.hstack([whole, kept_runs])

    # Columns with no run are skipped, so the room for a factor that is not used goes last.
    unused = ((0, 0), (0, width))
    return CompressedHankel(
        *cond(thin, with_factor, lambda: (gram, xp.pad(columns, unused), xp.pad(kept_runs, unused))),
        (covered.sum() - thin * width).astype(pivots.dtype),
        xp.where(thin, xp.maximum(10 * lost, RESOLUTION(values)), squared_floor),
        thin,
        lags.complete & (beyond.sum() <= edges),
        xp.asarray(span, np.int32),
        span,
        channels,
        values.dtype,
    )
