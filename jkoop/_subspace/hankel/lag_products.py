"""H H* exactly, from its first column and the samples at the ends of each unbroken segment.

Along a diagonal, (H H*)[i + 1, j + 1] = (H H*)[i, j] + Σ (tail[i] tail[j]* − head[i] head[j]*).
"""

import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._numerics.control import add, scan, vmap
from ..._numerics.convolution import invert, transform
from ..._numerics.interpolation import MARGIN
from ..._numerics.linalg import adjoint
from ..._numerics.namespace import xp
from .blocks import contract, fast_length
from .moments import Moments, WindowMasks, gram_moments, place_between_margins, sum_moments
from .operator import Columns
from .routes import MAX_SEGMENTS


class SegmentEnds(eqx.Module):
    """The heads and the tails of a record's segments. Unused slots are zero."""

    samples: Inexact[Array, "2 segments lags channels"]
    counts: Int[Array, " 2"]

    def merged(self, other: "SegmentEnds") -> "SegmentEnds":
        shifted = vmap(lambda samples, by: xp.roll(samples, by, 0))(other.samples, self.counts)
        return SegmentEnds(self.samples + shifted, self.counts + other.counts)


def gram_along_diagonals(
    first_column: Inexact[Array, "delays channels channels"], changes: Inexact[Array, "shorter shorter"]
) -> Inexact[Array, "rows rows"]:
    delays, channels, _ = first_column.shape

    def next_row(row: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        start, change = known
        row = xp.concatenate([start, row[:, :-channels] + change], 1)
        return row, row

    top = first_column.reshape(-1, channels).conj().T
    rest = scan(next_row, top, (first_column[1:], changes.reshape(delays - 1, channels, -1)))[1]
    return xp.concatenate([top, rest.reshape(-1, delays * channels)])


class LagProducts(eqx.Module):
    first_column: Inexact[Array, "delays channels channels"]
    edges: SegmentEnds

    @property
    def complete(self) -> Bool[Array, ""]:
        """Whether there was room for every segment. If not, the products are wrong."""
        return self.edges.counts[0] <= self.edges.samples.shape[1]

    def matrix(self) -> Inexact[Array, "rows rows"]:
        heads, tails = self.edges.samples.reshape(2, self.edges.samples.shape[1], -1)
        return gram_along_diagonals(self.first_column, tails.T @ tails.conj() - heads.T @ heads.conj())

    def operator(self) -> Callable[[Columns], Columns]:
        """Multiplication by H H*: by FFTs of twice the window, unless there are many segments."""
        if self.edges.samples.shape[1] > MAX_SEGMENTS:
            return functools.partial(xp.matmul, self.matrix())
        delays, channels, _ = self.first_column.shape
        length, dtype = fast_length(2 * delays), self.first_column.dtype
        lags = self.first_column.transpose(1, 2, 0)
        gap = xp.zeros((channels, channels, length - 2 * delays + 1), dtype)
        toeplitz = transform(xp.concatenate([lags, gap, lags.swapaxes(0, 1)[..., :0:-1].conj()], 2), length)
        ends = xp.pad(self.edges.samples.reshape(-1, delays - 1, channels), ((0, 0), (1, 0), (0, 0)))
        triangles = transform(ends.swapaxes(1, 2), length)
        signs = xp.repeat(xp.array([-1, 1], dtype), len(ends) // 2)[:, None]

        def multiply(columns: Columns) -> Columns:
            spectra = transform(columns.reshape(delays, channels, -1).transpose(2, 1, 0), length)
            overlaps = signs * invert(contract(spectra, triangles.conj()), length, dtype)[..., :delays]
            total = contract(spectra, toeplitz) + contract(
                transform(overlaps, length), triangles.swapaxes(0, 1)
            )
            return invert(total, length, dtype)[..., :delays].transpose(2, 1, 0).reshape(columns.shape)

        return multiply

    def moments(self, columns: Columns, windows: Int[Array, ""]) -> Moments:
        """The moments of one unbroken segment of `windows` windows, each two margins shorter than these."""
        extended, channels, _ = self.first_column.shape
        delays, index = extended - 2 * MARGIN, np.arange(2 * MARGIN)
        now, later = (place_between_margins(columns, channels, by) for by in (0, 1))
        image = self.operator()(now)
        margins = xp.concatenate([image[: MARGIN * channels], image[-MARGIN * channels :]])
        # The first and the last MARGIN windows lack a margin, so they are taken from the segment's ends.
        samples = self.edges.samples[:, 0, index[:, None] + np.arange(delays)]
        outputs = (samples.reshape(4 * MARGIN, -1) @ columns.conj()).T
        edge, place = xp.append(index < MARGIN, index >= MARGIN), xp.arange(4 * MARGIN)
        masks = WindowMasks(edge, edge & (place < len(place) - 1), edge & (place > 0), xp.zeros_like(edge))
        ends = sum_moments(lambda n: xp.roll(outputs, -n, 1), lambda _: xp.zeros_like(margins), masks)
        return add(gram_moments(now, later, image, margins, windows - 2 * MARGIN), ends)


def moments_of_segments(
    normal: Callable[[int], Callable[[Columns], Columns]],
    columns: Columns,
    channels: int,
    counts: Float[Array, " 3"],
) -> Moments:
    """The moments of any segments, from the Gram matrices of windows that are so many samples longer."""

    def images(before: int, after: int, *more: Columns) -> list[Array]:
        placed = xp.pad(columns, ((before * channels, after * channels), (0, 0)))
        both = xp.hstack([placed, *more])
        image = normal(before + after)(both)
        return [image, adjoint(both) @ image]

    rank, later = columns.shape[1], xp.pad(columns, ((channels, 0), (0, 0)))
    gram, pairs, (image, inner) = images(0, 0)[1], images(0, 1, later)[1], images(MARGIN, MARGIN)
    margins = xp.concatenate([image[: MARGIN * channels], image[-MARGIN * channels :]])
    return Moments(
        gram, pairs[:rank, :rank], pairs[rank:, :rank], pairs[rank:, rank:], inner, margins, counts
    )
