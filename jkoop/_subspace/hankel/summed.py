"""H H* as running sums, for a record that is seen once.

A fit reads windows of four lengths. For each, the Gram matrix is its first column and the samples at the
ends of the record's segments, as in `lag_products.py`. Here time runs backwards, so that the first column is
the products with each new sample. With forgetting, every sample fades as it ages, and the fading within a
window is undone when the matrix is formed.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._data.source import Gaps, InMemory
from ..._numerics.control import add, slices, when
from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import adjoint, random_matrix, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.tolerances import SUMMED_PRODUCTS
from ..._numerics.tracing import concrete
from .hankel import Hankel, run_lengths
from .lag_products import gram_along_diagonals, moments_of_segments
from .moments import Moments
from .operator import Columns
from .past_future import KeepsDoubledWindows, past_and_future


def spans_of(delays: int) -> tuple[int, ...]:
    """A window; with its successor; with its margins; and with its instruments."""
    return delays, delays + 1, delays + 2 * MARGIN, past_and_future(delays)


class LagSums(eqx.Module):
    first_columns: tuple[Inexact[Array, "span channels channels"], ...]
    edges: tuple[Inexact[Array, "shorter_rows shorter_rows"], ...]
    """Products of the oldest samples of each segment, less those of the newest of each that has ended."""
    edge_weight: Float[Array, ""]
    """What the edges are still to be multiplied by. They change only at a gap, and are large."""
    counts: Float[Array, " 4"]
    latest: Inexact[Array, "longest channels"]
    """Newest first, with NaN before the start."""

    @staticmethod
    def empty(delays: int, channels: int, dtype: Any) -> "LagSums":
        spans, real = spans_of(delays), np.finfo(dtype).dtype
        return LagSums(
            tuple(xp.zeros((span, channels, channels), dtype) for span in spans),
            tuple(xp.zeros(((span - 1) * channels,) * 2, dtype) for span in spans),
            xp.ones((), real),
            xp.zeros(len(spans), real),
            xp.full((max(spans), channels), xp.nan, dtype),
        )

    @property
    def spans(self) -> list[int]:
        return list(map(len, self.first_columns))

    def times(self, gain: Any) -> "LagSums":
        """As if every sample had been so many times larger."""
        columns = tuple(gain**2 * column for column in self.first_columns)
        return LagSums(columns, self.edges, gain**2 * self.edge_weight, self.counts, gain * self.latest)

    def extended(self, values: Inexact[Array, "time channels"], fading: float, chunk: int) -> "LagSums":
        """With these samples after the others. Each step takes exp(−`fading`) off the weight of the past."""
        count, real = len(values), self.counts.dtype
        backwards = xp.concatenate([values[::-1], self.latest])
        weights = (
            xp.exp(-fading * xp.arange(len(backwards), dtype=real))
            if fading
            else xp.ones(len(backwards), real)
        )
        missing = xp.isnan(backwards)
        faded = (
            xp.where(missing, xp.nan, zero_filled(backwards) * weights[:, None] ** 0.5)
            if fading
            else backwards
        )
        has_gaps, kept = missing.any(), weights[count]
        gaps = Gaps(absent=concrete(has_gaps) is not None and not has_gaps)

        def first_column(span: int) -> Array:
            return Hankel.of(InMemory(faded[: count + span - 1], span), span, gaps, chunk).first_column()

        def across_gaps() -> tuple[Any, ...]:
            runs = run_lengths(faded)
            own = tuple(longest if span == len(longest) else first_column(span) for span in self.spans)
            edges = tuple(
                kept * self.edge_weight * old + _edges(zero_filled(faded), runs[: count + 1], span)
                for old, span in zip(self.edges, self.spans, strict=True)
            )
            counts = xp.stack([weights[:count] @ (runs[:count] >= span).astype(real) for span in self.spans])
            return own, edges, xp.ones((), real), counts

        # With no gap, every length of window ends at the same samples.
        longest, counts = first_column(max(self.spans)), xp.full(len(self.spans), weights[:count].sum())
        unbroken = (tuple(longest[:span] for span in self.spans), self.edges, kept * self.edge_weight, counts)
        columns, edges, edge_weight, counts = when(has_gaps, across_gaps, unbroken)
        columns = tuple(kept * old + new for old, new in zip(self.first_columns, columns, strict=True))
        return LagSums(
            columns, edges, edge_weight, kept * self.counts + counts, backwards[: len(self.latest)]
        )

    def ended(self, fading: float) -> "LagSums":
        """With its last segment closed, as by a gap that takes no time."""
        ages = xp.arange(len(self.latest), dtype=self.counts.dtype)[:, None]
        newest, run = zero_filled(self.latest) * xp.exp(-fading * ages / 2), run_lengths(self.latest)[0]
        heads = [xp.where(run >= span, newest[: span - 1], 0).ravel() for span in self.spans]
        edges = tuple(
            self.edge_weight * old - xp.outer(head, head.conj())
            for old, head in zip(self.edges, heads, strict=True)
        )
        return LagSums(
            self.first_columns,
            edges,
            xp.ones_like(self.edge_weight),
            self.counts,
            xp.full_like(self.latest, xp.nan),
        )

    def followed_by(self, other: "LagSums", fading: float) -> "LagSums":
        """The sums of both. It is the other's last segment that can go on."""
        first = self.ended(fading)
        edges = tuple(
            own + other.edge_weight * more for own, more in zip(first.edges, other.edges, strict=True)
        )
        columns = add(first.first_columns, other.first_columns)
        return LagSums(columns, edges, first.edge_weight, first.counts + other.counts, other.latest)

    def hankel(self, fading: float) -> "SummedHankel":
        ended, grams = self.ended(fading), []
        for column, edges in zip(ended.first_columns, ended.edges, strict=True):
            span, channels, _ = column.shape
            gains = xp.repeat(xp.exp(fading * xp.arange(span, dtype=self.counts.dtype) / 2), channels)
            gram = gram_along_diagonals(column, edges) * xp.outer(gains, gains)
            grams.append(gram.reshape(span, channels, span, channels)[::-1, :, ::-1].reshape(gram.shape))
        delays = self.spans[0]
        return SummedHankel(tuple(grams), self.counts, delays, delays, channels, column.dtype)


def _edges(samples: Inexact[Array, "time channels"], runs: Array, span: int) -> Array:
    """For the segments that reach a window's length at a new sample, and those that a new gap ends."""
    signs = (runs[:-1] == span) * 1 - ((runs[:-1] == 0) & (runs[1:] >= span))
    known = concrete(signs)
    room = 2 * (len(signs) // span + 1) if known is None else max(int(np.count_nonzero(known)), 1)
    places = xp.searchsorted(xp.cumsum(signs != 0), xp.arange(1, room + 1))
    ends = slices(samples, places + 1, span - 1).swapaxes(1, 2).reshape(room, -1)
    return (ends.T * xp.pad(signs, (0, 1))[places].astype(samples.dtype)) @ ends.conj()


class SummedHankel(KeepsDoubledWindows):
    grams: tuple[Inexact[Array, "rows rows"], ...]
    counts: Float[Array, " 4"]
    delays: int = eqx.field(static=True)
    span: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @property
    def floor(self) -> float:
        return SUMMED_PRODUCTS(self) ** 0.5

    def normal(self, columns: Columns) -> Columns:
        return self.grams[0] @ columns

    def sketch(self, block: int) -> Columns:
        return self.normal(random_matrix(self.rows, block, self.dtype))

    def moments(self, columns: Columns) -> Moments:
        def normal(extra: int) -> Callable[[Columns], Columns]:
            return lambda columns: self.grams[spans_of(self.delays).index(self.delays + extra)] @ columns

        return moments_of_segments(normal, columns, self.channels, self.counts[:3])

    def doubled_gram(self, columns: Columns) -> Inexact[Array, "block block"]:
        return adjoint(columns) @ self.grams[3] @ columns
