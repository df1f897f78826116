"""H H* exactly, from its first column and the samples at the ends of each unbroken segment.

Along a diagonal, (H H*)[i + 1, j + 1] = (H H*)[i, j] + Σ (tail[i] tail[j]* − head[i] head[j]*).
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, inner_products
from .blocks import contract, fast_length, invert, transform
from .moments import Moments
from .operator import Columns

_LARGEST_EXPLICIT = 512


class SegmentEnds(eqx.Module):
    """The heads and the tails of a record's segments. Unused slots are zero."""

    samples: Inexact[Array, "2 segments lags channels"]
    counts: Int[Array, " 2"]

    def merged(self, other: "SegmentEnds") -> "SegmentEnds":
        shifted = jax.vmap(lambda samples, by: jnp.roll(samples, by, 0))(other.samples, self.counts)
        return SegmentEnds(self.samples + shifted, self.counts + other.counts)


class LagProducts(eqx.Module):
    first_column: Inexact[Array, "delays channels channels"]
    edges: SegmentEnds

    @property
    def complete(self) -> Bool[Array, ""]:
        """Whether there was room for every segment. If not, the products are wrong."""
        return self.edges.counts[0] <= self.edges.samples.shape[1]

    def matrix(self) -> Inexact[Array, "rows rows"]:
        delays, channels, _ = self.first_column.shape
        ends = self.edges.samples.reshape(-1, delays - 1, channels)
        signed = (self.edges.samples * self._signs[:, None, None, None]).reshape(len(ends), -1).conj()

        def next_row(row: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            start, samples = known
            row = jnp.concatenate([start, row[:, :-channels] + samples.T @ signed], 1)
            return row, row

        top = self.first_column.reshape(-1, channels).conj().T
        rest = jax.lax.scan(next_row, top, (self.first_column[1:], ends.swapaxes(0, 1)))[1]
        return jnp.concatenate([top, rest.reshape(-1, delays * channels)])

    def operator(self) -> Callable[[Columns], Columns]:
        """Multiplication by H H*: as a matrix if it is small, otherwise by FFTs of twice the window."""
        delays, channels, _ = self.first_column.shape
        if delays * channels <= _LARGEST_EXPLICIT:
            return functools.partial(jnp.matmul, self.matrix())
        length, dtype = fast_length(2 * delays), self.first_column.dtype
        lags = self.first_column.transpose(1, 2, 0)
        gap = jnp.zeros((channels, channels, length - 2 * delays + 1), dtype)
        toeplitz = transform(jnp.concatenate([lags, gap, lags.swapaxes(0, 1)[..., :0:-1].conj()], 2), length)
        ends = jnp.pad(self.edges.samples.reshape(-1, delays - 1, channels), ((0, 0), (1, 0), (0, 0)))
        triangles = transform(ends.swapaxes(1, 2), length)
        signs = jnp.repeat(self._signs, len(ends) // 2)[:, None]

        def multiply(columns: Columns) -> Columns:
            spectra = transform(columns.reshape(delays, channels, -1).transpose(2, 1, 0), length)
            overlaps = signs * invert(contract(spectra, triangles.conj()), length, dtype)[..., :delays]
            total = contract(spectra, toeplitz) + contract(
                transform(overlaps, length), triangles.swapaxes(0, 1)
            )
            return invert(total, length, dtype)[..., :delays].transpose(2, 1, 0).reshape(columns.shape)

        return multiply

    def moments(self, columns: Columns, windows: int) -> Moments:
        """Those of one unbroken segment of `windows` windows, each two margins shorter than these."""
        extended, channels, _ = self.first_column.shape
        size, index = MARGIN * channels, jnp.arange(2 * MARGIN)
        now, later = (jnp.pad(columns, ((size + by, size - by), (0, 0))) for by in (0, channels))
        image = self.operator()(now)
        inner, cross = adjoint(now) @ image, adjoint(later) @ image
        # The first and the last eight windows lack a margin, and lie within the segment's two ends.
        samples = self.edges.samples[:, 0, index[:, None] + jnp.arange(extended - 2 * MARGIN)]
        head, tail = samples.reshape(2, 2 * MARGIN, -1) @ columns.conj()
        first, last = head[: MARGIN + 1].T, tail[MARGIN:].T
        whole = inner + inner_products(*[jnp.hstack([first[:, :-1], last])] * 2)
        return Moments(
            whole,
            whole - inner_products(last[:, -1:], last[:, -1:]),
            cross
            + inner_products(
                jnp.hstack([first[:, 1:], last[:, 1:]]), jnp.hstack([first[:, :-1], last[:, :-1]])
            ),
            whole - inner_products(first[:, :1], first[:, :1]),
            inner,
            jnp.concatenate([image[:size], image[-size:]]),
            jnp.array([windows, windows - 1, windows - 2 * MARGIN], inner.real.dtype),
        )

    @property
    def _signs(self) -> Array:
        return jnp.array([-1, 1], self.first_column.dtype)
