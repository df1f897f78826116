"""Products with H as passes over the record."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Inexact, Int

from .._numerics.dispatch import when
from .._numerics.factorisations import triangle_of
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, as_dtype, hashed_uniform, inner_products, squared
from .._record.source import Gaps, Piece, Source, add
from .blocks import Blocks, block_length, contract, filter_spectra, filtered, paired
from .lag_products import LagProducts, SegmentEnds
from .moments import Moments, WindowMasks, sum_moments
from .operator import Columns, HankelOperator

T = TypeVar("T")

MAX_SEGMENTS = 64
"""Past this many, the edge terms of lag products cost as much as passes do."""


def run_lengths(values: Inexact[Array, "time channels"]) -> Int[Array, " time"]:
    """How many samples in a row are present, from each one on."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    gaps = jnp.where(jnp.isnan(values).any(1), index, len(values))
    return jax.lax.cummin(gaps, reverse=True) - index


def zero_filled(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0, values)


class _Chunk(NamedTuple):
    """A batch of blocks. A window starts at each position of a block from MARGIN on, where `masks` say so."""

    samples: Inexact[Array, "batch channels length"]
    spectra: Complex[Array, "pairs channels length"]
    positions: Int[Array, "batch length"]
    masks: WindowMasks


class Hankel(HankelOperator):
    """H for one record. Each product costs O(block · L log N) and holds one chunk at a time."""

    source: Source
    delays: int | Int[Array, ""]
    span: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    gaps: Gaps = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @staticmethod
    def of(source: Source, delays: int, gaps: Gaps, chunk: int) -> "Hankel":
        return Hankel(source, delays, delays, source.channels, gaps, chunk, source.dtype)

    @property
    def columns(self) -> int:
        return self.source.length - self.span + 1

    def normal(self, columns: Columns) -> Columns:
        spectra = self._spectra(columns)
        return self.times(lambda chunk: self._filter(spectra, chunk).conj())

    def sketch(self, block: int) -> Columns:
        """Each random vector is one pattern, repeated with a random weight in every block of the record.

        Whole blocks are then summed before they meet the pattern, and cost almost nothing.
        """
        place, which = jnp.arange(self._length), jnp.arange(block)[:, None]
        if self._starts < 8 * self._length:  # too few blocks for that to pay
            return self.times(lambda chunk: hashed_uniform(chunk.positions + 1, which[..., None], self.dtype))
        owned = (place >= MARGIN) & (place < MARGIN + self._length - self._overlap)
        pattern = jnp.where(owned, hashed_uniform(place, which + block, self.dtype), 0).astype(self.dtype)

        def on_chunk(chunk: _Chunk) -> tuple[Array, Columns]:
            weights = hashed_uniform(chunk.positions[:, MARGIN] + 1, which, self.dtype).astype(self.dtype)
            intact = (chunk.masks.whole == owned).all(1)
            broken = (weights * ~intact)[..., None]
            apart = when(
                (~intact & chunk.masks.whole.any(1)).any(),
                lambda: self._columns(self._correlate(broken * pattern[:, None], chunk)),
                jnp.zeros((self.rows, block), self.dtype),
            )
            return jnp.tensordot(weights * intact, chunk.samples, 1), apart

        def finish(sums: tuple[Array, Columns]) -> Columns:
            return self._columns(jnp.fft.fft(sums[0]) * jnp.fft.fft(pattern).conj()[:, None]) + sums[1]

        return self._sum(on_chunk, finish)

    def times(self, weights: Callable[[_Chunk], Inexact[Array, "block batch length"]]) -> Columns:
        """H times the matrix whose rows `weights` gives, chunk by chunk."""
        return self._sum(lambda chunk: self._correlate(weights(chunk), chunk), self._columns)

    def _correlate(self, weights: Array, chunk: _Chunk) -> Complex[Array, "block channels frequencies"]:
        masked = jnp.where(chunk.masks.whole, weights, 0).astype(self.dtype)
        return contract(jnp.fft.fft(paired(masked.conj(), 1)).conj(), chunk.spectra.swapaxes(0, 1))

    def _columns(self, spectra: Complex[Array, "block channels frequencies"]) -> Columns:
        product = as_dtype(jnp.fft.ifft(spectra)[..., : self.span], self.dtype)
        product = jnp.where(jnp.arange(self.span) < self.delays, product, 0)
        return product.transpose(2, 1, 0).reshape(self.rows, -1)

    def gram(self, columns: Columns) -> Inexact[Array, "block block"]:
        """`moments(columns).gram` alone."""
        spectra = self._spectra(columns)

        def on_chunk(chunk: _Chunk) -> Array:
            now = jnp.where(chunk.masks.whole, self._filter(spectra, chunk), 0).reshape(len(spectra), -1)
            return now @ adjoint(now)

        nothing = jnp.zeros((len(spectra),) * 2, self.dtype)
        return self._sum(lambda chunk: when(chunk.masks.whole.any(), lambda: on_chunk(chunk), nothing))

    def moments(self, columns: Columns) -> Moments:
        if jnp.result_type(columns, self.dtype) != self.dtype:  # complex filters on a real record
            return dataclasses.replace(self, dtype=columns.dtype).moments(columns)
        spectra, index = self._spectra(columns), jnp.arange(-MARGIN, MARGIN)
        lags = jnp.where(index < 0, index, index + self.delays)

        # Blocks are laid end to end. The masks leave out all that would reach from one into the next.
        def on_chunk(chunk: _Chunk) -> Moments:
            outputs = self._filter(spectra, chunk).reshape(len(spectra), -1)

            def coordinates(later: int) -> Array:
                return jnp.pad(outputs[:, later:], ((0, 0), (0, later)))

            def margins(now: Array) -> Array:
                if self.channels > 4:  # copies of so many samples cost more than FFTs
                    products = self._correlate(now.conj().reshape(len(now), -1, self._length), chunk)
                    return as_dtype(jnp.fft.ifft(products)[..., lags], self.dtype).T.reshape(-1, len(now))
                samples = chunk.samples.swapaxes(0, 1).reshape(self.channels, -1)
                padded = jnp.pad(samples, ((0, 0), (MARGIN, self._overlap)))
                shifted = jax.vmap(
                    lambda lag: jax.lax.dynamic_slice_in_dim(padded, MARGIN + lag, now.shape[1], 1)
                )
                return inner_products(shifted(lags).reshape(-1, now.shape[1]), now)

            return sum_moments(coordinates, margins, jax.tree.map(jnp.ravel, chunk.masks))

        return self._sum(on_chunk)

    def energy(self) -> Array:
        """The sum of the squares of all of H's singular values."""

        def on_chunk(chunk: _Chunk) -> Array:
            running = jnp.cumsum(jnp.pad(squared(chunk.samples).sum(1), ((0, 0), (1, 0))), 1)[:, :-1]
            return jnp.where(chunk.masks.whole, jnp.roll(running, -self.span, 1) - running, 0).sum()

        return self._sum(on_chunk)

    @property
    def suits_lag_products(self) -> bool:
        few_channels = self.channels <= 16 or self.rows <= 2048
        return isinstance(self.delays, int) and few_channels and self.gaps.segments <= MAX_SEGMENTS

    def lag_products(self) -> LagProducts:
        """H H* from one pass that costs as much as one filter for each channel."""
        first_column = self.times(lambda chunk: chunk.samples.swapaxes(0, 1).conj())
        edges = self.source.fold(self._edges, SegmentEnds.merged)
        return LagProducts(first_column.reshape(self.span, self.channels, self.channels), edges)

    def fast_moments(self, columns: Columns, allowed: Bool[Array, ""] | None) -> Moments:
        # Only a whole record in memory has room past each window for a longer one. Only a long one pays.
        pays = self.source.length * columns.shape[1] > 2e6 and self.columns > 10 * self.span
        if allowed is None or not (pays and self.gaps.absent and self.source.in_one_piece):
            return self.moments(columns)
        longer = Hankel.of(self.source, self.span + 2 * MARGIN, self.gaps, self.chunk)
        return jax.lax.cond(
            allowed,
            lambda: longer.lag_products().moments(columns, self.columns),
            lambda: self.moments(columns),
        )

    def fast_normal(self, allowed: Bool[Array, ""]) -> Callable[[Columns], Columns]:
        if not self.suits_lag_products:
            return self.normal
        lags = self.lag_products()
        operator = lags.operator()
        exact = ~(allowed & lags.complete)
        return lambda columns: when(exact, lambda: self.normal(columns), operator(columns))

    def factor(self) -> Inexact[Array, "rows width"]:
        """F with F F* = H H*, no wider than it is tall, by a QR that streams: O(L · rows²)."""

        def merge(top: Array, bottom: Array) -> Array:
            stacked = jnp.concatenate([top, bottom])
            return triangle_of(stacked) if len(stacked) > self.rows else stacked

        def on_piece(piece: Piece) -> Array:
            values, whole = zero_filled(piece.values), self._runs(piece) >= self.span
            count = min(piece.count, self.columns)

            def windows(starts: Array) -> Array:
                rows = values[MARGIN + starts[:, None] + jnp.arange(self.span)].reshape(len(starts), -1)
                return jnp.where((whole[MARGIN + starts] & (starts < count))[:, None], rows, 0)

            if self.columns <= self.rows and piece.count == self.source.length:
                return windows(jnp.arange(count))
            size = min(count, max(4 * self.rows, 1024))
            starts = jnp.arange(-(-count // size) * size).reshape(-1, size)
            empty = jnp.zeros((self.rows, self.rows), values.dtype)
            return jax.lax.scan(lambda top, at: (merge(top, windows(at)), None), empty, starts)[0]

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

    def _spectra(self, columns: Columns) -> Array:
        return filter_spectra(columns.astype(self.dtype).reshape(self.span, self.channels, -1), self._length)

    def _filter(self, spectra: Array, chunk: _Chunk) -> Inexact[Array, "block batch length"]:
        return filtered(spectra, chunk.spectra, self.dtype)

    def _runs(self, piece: Piece) -> Int[Array, " padded"]:
        if self.gaps.absent:
            return jnp.where(piece.positions >= 0, self.source.length - piece.positions, 0)
        return run_lengths(piece.values)

    def _sum(self, function: Callable[[_Chunk], T], finish: Callable[[T], Any] = lambda total: total) -> Any:
        """`finish` is linear, and shrinks each piece's sum before devices exchange it."""

        def on_piece(piece: Piece) -> T:
            count = min(piece.count, self._starts)
            blocks = Blocks.covering(count, self._overlap, self._length, self.channels, self.chunk)
            offsets = jnp.arange(blocks.length, dtype=jnp.int32) - MARGIN

            @jax.checkpoint  # a gradient filters each chunk again rather than keep every coordinate
            def on_chunk(samples: Array, runs: Array, starts: Array) -> T:
                positions = starts[:, None] + offsets
                owned = (offsets >= 0) & (offsets < blocks.step) & (positions < count)
                here, last, before = (
                    jnp.where(owned, jnp.roll(runs[:, 0], back, 1), 0) for back in (0, 1, MARGIN)
                )
                masks = WindowMasks.from_runs(here, last, before, self.delays)
                return function(
                    _Chunk(samples, jnp.fft.fft(paired(samples, 0)), piece.first + positions, masks)
                )

            samples = blocks.cut(zero_filled(piece.values).astype(self.dtype))
            chunks = (samples, blocks.cut(self._runs(piece)[:, None]), blocks.starts())
            if blocks.chunks == 1:
                return on_chunk(*(part[0] for part in chunks))
            shapes = jax.eval_shape(on_chunk, *(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in chunks))
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            return jax.lax.scan(lambda total, part: (add(total, on_chunk(*part)), None), zeros, chunks)[0]

        return self.source.fold(lambda piece: finish(on_piece(piece)))

    def _edges(self, piece: Piece) -> SegmentEnds:
        runs, values = self._runs(piece), zero_filled(piece.values)
        here, before = runs[MARGIN : MARGIN + piece.count], runs[MARGIN - 1 : MARGIN - 1 + piece.count]
        marks = jnp.stack([(here >= self.span) & (before <= self.span), here == self.span])
        slots, counts = jnp.arange(self.gaps.segments), marks.sum(1, dtype=jnp.int32)
        if len(slots) == 1:
            starts = marks.argmax(1)[:, None]
        else:
            starts = jax.vmap(lambda mark: jnp.searchsorted(jnp.cumsum(mark), slots + 1))(marks)
        # The first window of a segment without its last sample, and the last without its first.
        index = (MARGIN + starts + jnp.arange(2)[:, None])[..., None] + jnp.arange(self.span - 1)
        return SegmentEnds(jnp.where((slots < counts[:, None])[..., None, None], values[index], 0), counts)
