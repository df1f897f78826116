"""Polynomial interpolation on a regular grid, and the interpolant's derivatives."""

import functools

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .control import scan
from .namespace import xp

MARGIN = 8
"""Samples on each side of a stencil's centre, and so how far filters continue past their window."""


def lagrange_weights(
    position: Float[Array, "*shape"], nodes: int, used: int | Int[Array, ""] | None = None
) -> Float[Array, "*shape nodes"]:
    """Weights that interpolate at `position` from the first `used` of the nodes 0, 1, …, nodes − 1."""
    index = xp.arange(nodes, dtype=position.dtype)
    limit = nodes if used is None else used

    def multiply(weights: Array, node: Array) -> tuple[Array, None]:
        skip = (index == node) | (node >= limit)
        factors = (position[..., None] - node) / xp.where(skip, 1, index - node)
        return weights * xp.where(skip, 1, factors), None

    start = xp.broadcast_to(index < limit, (*position.shape, nodes)).astype(position.dtype)
    return scan(multiply, start, index)[0]


def convolve(
    stencil: Float[Array, " stencil"], values: Inexact[Array, "length channels rank"]
) -> Inexact[Array, "longer channels rank"]:
    """The full convolution along the first axis, as products of short blocks with a banded matrix."""
    size = len(stencil) - 1
    blocks = xp.pad(values.reshape(len(values), -1), ((size, size + -len(values) % size), (0, 0)))
    blocks = blocks.reshape(-1, size, blocks.shape[1])
    banded = xp.pad(stencil, size)[2 * size + np.arange(size)[:, None] - np.arange(2 * size)]
    total = banded[:, :size] @ blocks[:-1] + banded[:, size:] @ blocks[1:]
    return total.reshape(-1, *values.shape[1:])[: len(values) + size]


@functools.cache
def derivative_stencils(order: int) -> Float[np.ndarray, "orders stencil"]:
    """Derivatives 0 to `order` of the central interpolant, at its centre."""
    nodes = np.arange(-MARGIN, MARGIN + 1.0)
    others = [np.delete(nodes, i) for i in range(len(nodes))]
    # Integer roots give exact coefficients.
    series = [np.poly(rest)[::-1] / np.prod(node - rest) for node, rest in zip(nodes, others, strict=True)]
    return np.array(series).T[: order + 1] * np.cumprod([1, *range(1, order + 1)])[:, None]
