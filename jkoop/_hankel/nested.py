"""A record compressed once, for its longest window, so that every shorter window is a small problem.

A shorter window's H is the top rows of the longest one's, plus the columns near the ends of each
stretch that the longest cannot reach. The first part is kept as a Gram matrix or a thin factor, and
the second as it is.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._factorisations import left_svd, triangle_of
from .._interpolation import MARGIN
from .._linalg import adjoint, epsilon, gram_factor, noise_matrix, round_off, safe_divide
from .._record.source import Gaps, InMemory, add
from .._tracing import frozen, when
from .hankel import Hankel, run_lengths, zero_filled
from .moments import Kinds, Moments, sum_moments
from .windows import Columns, Windows


class Nested(Windows):
    """Matrices have the rows of the longest window and a margin on each side."""

    gram: Inexact[Array, "extended extended"]
    columns: Inexact[Array, "extended width"]
    runs: Int[Array, "3 width"]
    """The run lengths that `Kinds` needs, for each column."""
    uncounted: Float[Array, ""]
    """How many more windows are summarised than there are columns to show for it."""
    resolution: Float[Array, ""]
    """Singular values below this share of the first are lost in the compression."""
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
        outputs = jnp.where(self._kinds.whole[:, None], adjoint(self.columns) @ placed, 0)
        return self._window(self.gram @ placed + self.columns @ outputs)

    def sketch(self, block: int) -> Columns:
        weights = jnp.where(
            self._kinds.whole[:, None], noise_matrix(self.columns.shape[1], block, self.dtype), 0
        )
        summarised = self.gram @ self._placed(noise_matrix(self.rows, block, self.dtype), 0)
        return self._window(
            self.columns @ weights + safe_divide(summarised, jnp.abs(jnp.trace(self.gram)) ** 0.5)
        )

    def moments(self, columns: Columns) -> Moments:
        now, later = self._placed(columns, 0), self._placed(columns, 1)
        image, outputs = self.gram @ now, adjoint(jnp.hstack([now, later])) @ self.columns
        gram = adjoint(now) @ image
        counts = jnp.full(3, self.uncounted)
        summarised = Moments(gram, gram, adjoint(later) @ image, gram, gram, self._margins(image), counts)
        now, later = jnp.split(outputs, 2)
        margins = self._margins(self.columns).astype(outputs.dtype)
        return add(summarised, sum_moments(now, later, margins, self._kinds))

    @property
    def _kinds(self) -> Kinds:
        return Kinds.from_runs(self.runs[0], self.runs[1], self.runs[2], self.delays)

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
    values: Inexact[Array, "time channels"], span: int, rank: int, stretches: int, edges: int, chunk: int
) -> Nested:
    """Summarise a record, with room for `edges` windows that the longest window's margins rule out."""
    extended, channels = span + 2 * MARGIN, values.shape[1]
    hankel = Hankel.of(InMemory(values, extended), extended, Gaps(stretches), chunk)
    lags, width = hankel.lag_products(), factor_width(hankel.rows, rank)
    gram, eps = lags.matrix(), epsilon(values)
    still = frozen(hankel)
    sketch = frozen(gram) @ noise_matrix(hankel.rows, width, values.dtype)
    pivots = jnp.abs(jnp.diagonal(triangle_of(sketch)))

    def thin_factor() -> tuple[Array, Array]:
        directions, sigma = left_svd(still.sketch(min(2 * width, hankel.rows)))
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
    gram = gram - jnp.where(thin, frozen(gram), 0)

    padded = jnp.pad(values, ((MARGIN, extended), (0, 0)), constant_values=jnp.nan)
    runs = run_lengths(padded)
    runs = jnp.stack([runs[MARGIN - back :][: len(values)] for back in (0, 1, MARGIN)])
    summarised = runs[2] >= extended
    beyond = (runs[0] >= 2) & ~summarised
    starts = jnp.searchsorted(jnp.cumsum(beyond), jnp.arange(1, edges + 1))
    columns = zero_filled(padded)[starts[:, None] + jnp.arange(extended)].reshape(edges, -1).T
    return Nested(
        gram,
        jnp.hstack([jnp.where(thin, factor, 0), columns]),
        jnp.hstack([jnp.full((3, width), extended), jnp.where(starts < len(values), runs[:, starts], 0)]),
        (summarised.sum() - width).astype(pivots.dtype),
        jnp.where(thin, jnp.maximum(10 * lost, round_off(values)), squared_floor),
        lags.complete & (beyond.sum() <= edges),
        jnp.int32(span),
        span,
        channels,
        values.dtype,
    )
