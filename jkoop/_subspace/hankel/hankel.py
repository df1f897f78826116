"""Products with H as passes over the record."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Complex, Inexact, Int, Shaped

from ..._data.source import Gaps, Piece, Source
from ..._numerics.control import (
    accumulate,
    concurrent_sum,
    cond,
    materialise,
    scan,
    slices,
    vmap,
    when,
)
from ..._numerics.convolution import block_spectra, filter_spectra, invert, invert_blocks, transform
from ..._numerics.factorisations import triangle_of
from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import (
    as_dtype,
    hashed_uniform,
    inner_products,
    squared,
    zero_filled,
    zero_unless,
)
from ..._numerics.namespace import xp
from ..._numerics.runs import true_ahead
from ..._numerics.threads import FEW_CHANNELS
from .blocks import Blocks, block_length, contract, filtered
from .lag_products import LagProducts, SegmentEnds, moments_of_segments
from .moments import Moments, WindowMasks, sum_moments
from .operator import Columns, HankelOperator
from .routes import MAX_SEGMENTS, forms_gram_matrix, takes_moments_from_gram, uses_lag_products

T = TypeVar("T")


def run_lengths(values: Inexact[Array, "time channels"]) -> Int[Array, " time"]:
    """How many samples in a row are present, from each one on."""
    return true_ahead(~xp.isnan(values).any(1))


class _Chunk(NamedTuple):
    """A batch of blocks. A window starts at each position of a block from MARGIN on, where `masks` say so."""

    samples: Inexact[Array, "batch channels length"]
    spectra: Complex[Array, "batch channels frequencies"]
    positions: Int[Array, "batch length"]
    masks: WindowMasks


class Hankel(HankelOperator):
    """H for one record. Each product costs O(block · L log N) and holds one chunk at a time."""

    source: Source
    end: Int[Array, ""] | int
    """The record's own length. The source may be padded beyond it."""
    delays: int | Int[Array, ""]
    span: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    gaps: Gaps = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @staticmethod
    def of(source: Source, delays: int, gaps: Gaps, chunk: int, end: Array | None = None) -> "Hankel":
        length = source.length if end is None else end
        return Hankel(source, length, delays, delays, source.channels, gaps, chunk, source.dtype)

    @property
    def columns(self) -> int:
        return self.source.length - self.span + 1

    def normal(self, columns: Columns) -> Columns:
        spectra = self._spectra(columns)
        return self.times(lambda chunk: self._filter(spectra, chunk).conj().swapaxes(0, 1), len(spectra))

    def sketch(self, block: int) -> Columns:
        """Each random vector is one pattern, repeated with a random weight in every block of the record.

        Blocks without gaps are then summed first, and only their sum is correlated with the pattern.
        """
        which = xp.arange(block)[:, None]
        if self._starts < 8 * self._length:  # too few blocks for that to pay
            return self.times(
                lambda chunk: hashed_uniform(chunk.positions + 1, which[..., None], self.dtype), block
            )
        pattern = hashed_uniform(xp.arange(self._step), which + block, self.dtype).astype(self.dtype)

        def on_piece(piece: Piece) -> Columns:
            count, blocks = self._blocks(piece, block)
            starts = blocks.starts().ravel()
            samples = blocks.cut(self._samples(piece)[MARGIN:]).reshape(len(starts), self.channels, -1)
            whole = self._runs(piece)[MARGIN : MARGIN + count] >= self.delays
            whole = xp.pad(whole, (0, len(starts) * self._step - count)).reshape(len(starts), -1)
            weights = hashed_uniform(piece.first + starts + 1, which, self.dtype).astype(self.dtype)
            intact = whole.all(1)
            broken = whole.any(1) & ~intact

            summed = transform(xp.tensordot(weights * intact, samples, 1), self._length)
            spectra = summed * transform(pattern, self._length).conj()[:, None]
            total = self._columns(invert(spectra, self._length, self.dtype))

            def one_by_one(index: Array) -> Columns:
                vectors = zero_unless(
                    whole[index] & broken[index, None], weights[:, index, None] * pattern[:, None]
                )
                products = self._correlate(vectors, block_spectra(samples[index], 0, self._length))
                return self._columns(self._inverted(products))

            # A piece without gaps has one broken block at most, its last.
            order = xp.argsort(~broken)
            batches = order[None, :2] if self.gaps.absent else order.reshape(blocks.chunks, -1)
            nothing = xp.zeros_like(total)
            return total + accumulate(
                lambda at: when(broken[at].any(), lambda: one_by_one(at), nothing), batches
            )

        return self.source.fold(on_piece)

    def times(
        self, weights: Callable[[_Chunk], Inexact[Array, "block batch length"]], block: int = 1
    ) -> Columns:
        """H times the matrix whose `block` rows `weights` gives, chunk by chunk."""

        def on_chunk(chunk: _Chunk) -> Array:
            masked = zero_unless(chunk.masks.whole, weights(chunk).astype(self.dtype, copy=False))
            return self._correlate(masked, chunk.spectra)

        return self._sum(on_chunk, block, lambda spectra: self._columns(self._inverted(spectra)))

    def _correlate(self, weights: Array, spectra: Array) -> Complex[Array, "block channels frequencies"]:
        return contract(block_spectra(weights.conj(), 1, self._length).conj(), spectra.swapaxes(0, 1))

    def _inverted(self, spectra: Array) -> Inexact[Array, "block channels length"]:
        return invert_blocks(spectra, self._length, self.dtype)

    def _columns(self, correlations: Inexact[Array, "block channels length"]) -> Columns:
        product = as_dtype(correlations[..., : self.span], self.dtype)
        product = xp.where(xp.arange(self.span) < self.delays, product, 0)
        return product.transpose(2, 1, 0).reshape(self.rows, -1)

    def gram(self, columns: Columns) -> Inexact[Array, "block block"]:
        """`moments(columns).gram` alone."""
        spectra = self._spectra(columns)

        def on_chunk(chunk: _Chunk) -> Array:
            now = zero_unless(
                self._owned(chunk.masks.whole)[:, None], self._owned(self._filter(spectra, chunk))
            )
            return inner_products(now, now)

        nothing = xp.zeros((len(spectra),) * 2, self.dtype)
        return self._sum(
            lambda chunk: when(chunk.masks.whole.any(), lambda: on_chunk(chunk), nothing), len(spectra)
        )

    def moments(self, columns: Columns) -> Moments:
        if xp.result_type(columns, self.dtype) != self.dtype:  # complex filters on a real record
            return dataclasses.replace(self, dtype=columns.dtype).moments(columns)
        spectra, index = self._spectra(columns), xp.arange(-MARGIN, MARGIN)
        lags = xp.where(index < 0, index, index + self.delays)

        def on_chunk(chunk: _Chunk) -> Moments:
            def margins(now: Inexact[Array, "batch rank step"]) -> Array:
                batch, rank, _ = now.shape
                if self.channels > 4:  # copies of so many samples cost more than FFTs
                    blocks = xp.pad(now.conj(), ((0, 0), (0, 0), (MARGIN, self._overlap - MARGIN)))
                    products = self._correlate(blocks.swapaxes(0, 1), chunk.spectra)
                    return as_dtype(self._inverted(products)[..., lags], self.dtype).T.reshape(-1, rank)
                shifted = slices(chunk.samples.reshape(-1, self._length).T, MARGIN + lags, self._step)
                shifted = shifted.reshape(len(lags), batch, -1).swapaxes(0, 1)
                return inner_products(shifted.reshape(batch, -1, self._step), now)

            coordinates = functools.partial(self._owned, self._filter(spectra, chunk))
            return sum_moments(coordinates, margins, jax.tree.map(self._owned, chunk.masks))

        return self._sum(on_chunk, len(spectra))

    def energy(self) -> Array:
        """The sum of the squares of all of H's singular values."""

        def on_chunk(chunk: _Chunk) -> Array:
            running = xp.cumsum(xp.pad(squared(chunk.samples).sum(1), ((0, 0), (1, 0))), 1)[:, :-1]
            return xp.where(chunk.masks.whole, xp.roll(running, -self.span, 1) - running, 0).sum()

        return self._sum(on_chunk, 1)

    @property
    def suits_lag_products(self) -> bool:
        return isinstance(self.delays, int) and uses_lag_products(
            self.rows, self.channels, self.gaps.segments, self.source.in_one_piece
        )

    def lag_products(self) -> LagProducts:
        """H H* from one pass that costs as much as one filter for each channel."""
        return LagProducts(self.first_column(), self.source.fold(self._edges, SegmentEnds.merged))

    def first_column(self) -> Inexact[Array, "span channels channels"]:
        """Of H H*, for each channel."""
        products = self.times(lambda chunk: chunk.samples.swapaxes(0, 1).conj(), self.channels)
        return products.reshape(self.span, self.channels, self.channels)

    def fast_moments(self, columns: Columns, allowed: Bool[Array, ""] | None) -> Moments:
        pays = takes_moments_from_gram(self.source.length, self.span, columns.shape[1])
        # The margins need a longer window, and only a record in one piece has room for that.
        suits = self.gaps.absent or self.gaps.segments > MAX_SEGMENTS
        if allowed is None or not (pays and suits and self.source.in_one_piece):
            return self.moments(columns)

        def products(extra: int) -> LagProducts:
            return dataclasses.replace(self, delays=self.span + extra, span=self.span + extra).lag_products()

        def from_gram() -> Moments:
            if self.gaps.absent:
                return products(2 * MARGIN).moments(columns, xp.asarray(self.end - self.span + 1))
            spans = self.span + xp.array([0, 1, 2 * MARGIN])
            counts = self.source.fold(lambda piece: (self._runs(piece) >= spans[:, None]).sum(1))
            return moments_of_segments(
                lambda extra: products(extra).operator(),
                columns,
                self.channels,
                counts.astype(columns.real.dtype),
            )

        return cond(allowed, from_gram, lambda: self.moments(columns))

    def fast_normal(self, allowed: Bool[Array, ""]) -> Callable[[Columns], Columns]:
        if not self.suits_lag_products:
            return self.normal
        lags = self.lag_products()
        explicit = forms_gram_matrix(self.rows)
        operator = functools.partial(xp.matmul, lags.matrix()) if explicit else lags.operator()
        exact = ~(allowed & lags.complete)
        return lambda columns: when(exact, lambda: self.normal(columns), operator(columns))

    def factor(self, count: int | None = None) -> Inexact[Array, "rows width"]:
        """F with F F* = H H*, no wider than it is tall, by a QR that streams: O(L · rows²).

        With a `count`, it is of only so many rows of H, taken channel by channel.
        """
        height = count or self.rows

        def merge(top: Array, bottom: Array) -> Array:
            stacked = xp.concatenate([top, bottom])
            return triangle_of(stacked) if len(stacked) > height else stacked

        def on_piece(piece: Piece) -> Array:
            values, whole = zero_filled(piece.values), self._runs(piece) >= self.span
            columns = min(piece.count, self.columns)

            def windows(starts: Array) -> Array:
                rows = slices(values, MARGIN + starts, self.span)
                rows = (rows if count else rows.swapaxes(1, 2)).reshape(len(starts), -1)[:, :height]
                used = xp.take(whole, MARGIN + starts, mode="clip") & (starts < columns)
                return xp.where(used[:, None], rows, 0)

            if self.columns <= height and piece.count == self.source.length:
                return windows(xp.arange(columns))
            size = min(columns, max(4 * height, 1024))
            starts = xp.arange(-(-columns // size) * size).reshape(-1, size)
            empty = xp.zeros((height, height), values.dtype)
            return scan(lambda top, at: (merge(top, windows(at)), None), empty, starts)[0]

        return self.source.fold(on_piece, merge).T

    @property
    def _overlap(self) -> int:
        return self.span + 2 * MARGIN

    @property
    def _starts(self) -> int:
        """How many samples a window can start at."""
        return self.columns if isinstance(self.delays, int) else self.source.length

    @property
    def _length(self) -> int:
        return block_length(self._overlap, self._starts, self.channels)

    @property
    def _step(self) -> int:
        """How many windows start in each block."""
        return self._length - self._overlap

    def _blocks(self, piece: Piece, filters: int) -> tuple[int, Blocks]:
        """How many windows start in a piece, and the blocks that cover them."""
        count = min(piece.count, self._starts)
        return count, Blocks.covering(count, self._overlap, self._length, self.channels, filters, self.chunk)

    def _samples(self, piece: Piece) -> Inexact[Array, "padded channels"]:
        return zero_filled(piece.values).astype(self.dtype, copy=False)

    def _spectra(self, columns: Columns) -> Array:
        filters = columns.astype(self.dtype).reshape(self.span, self.channels, -1)
        if not isinstance(self.delays, int):  # a masked window has no rows past its own length
            filters = xp.where(xp.arange(self.span)[:, None, None] < self.delays, filters, 0)
        return filter_spectra(filters, self._length)

    def _filter(self, spectra: Array, chunk: _Chunk) -> Inexact[Array, "batch block length"]:
        return filtered(spectra, chunk.spectra, self._length, self.dtype)

    def _owned(self, blocks: Shaped[Array, "*rest length"], later: int = 0) -> Shaped[Array, "*rest step"]:
        """At the windows that start in each block, or so many samples `later`."""
        return blocks[..., MARGIN + later : MARGIN + later + self._step]

    def _runs(self, piece: Piece) -> Int[Array, " padded"]:
        return self._runs_to_the_end(piece.positions) if self.gaps.absent else run_lengths(piece.values)

    def _runs_to_the_end(self, positions: Int[Array, "..."]) -> Int[Array, "..."]:
        return xp.where(positions >= 0, self.end - positions, 0)

    def _runs_in_blocks(self, piece: Piece, length: int) -> Callable[[Array], Int[Array, "batch longer"]]:
        """`_runs` in the blocks with given starts, and a margin before each. Without gaps none is stored."""
        if self.gaps.absent:
            offsets = piece.first + xp.arange(-2 * MARGIN, length - MARGIN, dtype=xp.int32)
            return lambda starts: materialise(self._runs_to_the_end(starts[:, None] + offsets))
        runs = xp.pad(run_lengths(piece.values), (MARGIN, length))[:, None]
        return lambda starts: slices(runs, starts, MARGIN + length)[:, 0]

    def _sum(
        self, function: Callable[[_Chunk], T], filters: int, finish: Callable[[T], Any] = lambda total: total
    ) -> Any:
        """One pass, in chunks that suit so many `filters`.

        `finish` is linear, and shrinks each piece's sum before devices exchange it.
        """

        def on_piece(piece: Piece) -> T:
            count, blocks = self._blocks(piece, filters)
            offsets = xp.arange(blocks.length, dtype=xp.int32) - MARGIN
            runs_at = self._runs_in_blocks(piece, blocks.length)

            def on_chunk(chunk: tuple[Array, Array]) -> T:
                samples, starts = chunk
                positions = starts[:, None] + offsets
                owned = (offsets >= 0) & (offsets < blocks.step) & (positions < count)
                nearby = runs_at(starts)
                here, last, before = (
                    owned * nearby[:, MARGIN - back :][:, : blocks.length] for back in (0, 1, MARGIN)
                )
                masks = WindowMasks.from_runs(here, last, before, self.delays)
                return function(
                    _Chunk(samples, block_spectra(samples, 0, blocks.length), piece.first + positions, masks)
                )

            # Samples are cut ahead, since the gradient of a slice in the loop would be as long as the record.
            chunks = (blocks.cut(self._samples(piece)), blocks.starts())
            return (concurrent_sum if self.channels <= FEW_CHANNELS else accumulate)(on_chunk, chunks)

        return self.source.fold(lambda piece: finish(on_piece(piece)))

    def _edges(self, piece: Piece) -> SegmentEnds:
        runs, values = self._runs(piece), zero_filled(piece.values)
        here, before = runs[MARGIN : MARGIN + piece.count], runs[MARGIN - 1 : MARGIN - 1 + piece.count]
        marks = xp.stack([(here >= self.span) & (before <= self.span), here == self.span])
        slots, counts = xp.arange(self.gaps.segments), marks.sum(1, dtype=xp.int32)
        if len(slots) == 1:
            starts = marks.argmax(1)[:, None]
        else:
            starts = vmap(lambda mark: xp.searchsorted(xp.cumsum(mark), slots + 1))(marks)
        # The first window of a segment without its last sample, and the last without its first.
        ends = slices(values, (MARGIN + starts + xp.arange(2)[:, None]).ravel(), self.span - 1).swapaxes(1, 2)
        used = (slots < counts[:, None])[..., None, None]
        return SegmentEnds(xp.where(used, ends.reshape(2, len(slots), *ends.shape[1:]), 0), counts)
