"""Least squares with a sum of exponentials, in O(L · rates) and with no matrix of L rows."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from ..._data.samples import Values
from ..._numerics.control import add, as_complex, stop_gradient, when
from ..._numerics.factorisations import solve
from ..._numerics.linalg import squared, times_complex, zero_filled
from ..._numerics.namespace import for_backend, xp
from ..._numerics.tolerances import GRAM_RIDGE
from ..._reporting.budget import spend

Rates = Complex[Any, " rates"]
Weights = Float[Any, " time"] | None
"""What each sample counts for in a sum of squares. None is one for all."""

_CACHED_VALUES = 2**16
_FEW_BLOCKS = 2
"""A record with no gaps is uneven only where it ends, and where the verdict cuts its start."""


def _products(table: Complex[Any, "rows rates"], weights: Any, times: Any, count: int) -> list[Any]:
    spend(count * table.size * table.shape[1])
    return [table.conj().T @ ((weights * times**p)[:, None] * table) for p in range(count)]


def weighted(values: Values, weights: Weights) -> Values:
    """Values whose plain sum of squares is the weighted one. They may end before the weights do."""
    return values if weights is None else values * xp.sqrt(weights[: len(values), None])


class Exponentials(NamedTuple):
    """exp(rate · t) over a trajectory, as the product of a table over blocks and one within a block.

    Each is at most 1. A rate of NaN gives a column of zeros.
    """

    outer: Complex[Any, "blocks rates"]
    inner: Complex[Any, "size rates"]
    present: Bool[Any, " time"]
    weights: Weights
    block_weights: Float[Any, "blocks size"]
    """Zero in the gaps."""
    uneven_times: Float[Any, " time"] | None = None
    """They begin at zero. Each sample is then a block of its own."""

    @staticmethod
    def at_times(
        values: Values, rates: Rates, weights: Weights, times: Float[Any, " time"]
    ) -> "Exponentials":
        present = ~xp.isnan(values).any(1)
        counted = (present if weights is None else present * weights).astype(rates.real.dtype)
        outer = xp.exp(times[:, None] * rates - stop_gradient(xp.maximum(rates.real, 0)) * times[-1])
        return Exponentials(outer, xp.ones_like(rates)[None], present, weights, counted[:, None], times)

    @staticmethod
    def of(values: Values, rates: Rates, weights: Weights = None) -> "Exponentials":
        length, size, real = len(values), math.isqrt(len(values)) + 1, rates.real.dtype
        starts, offsets = xp.arange(0, length, size, real)[:, None], xp.arange(size, dtype=real)[:, None]
        present, used, rates = ~xp.isnan(values).any(1), ~xp.isnan(rates), zero_filled(rates)
        counted = (present if weights is None else present * weights).astype(real)
        outer = used * xp.exp(starts * rates - stop_gradient(xp.maximum(rates.real, 0)) * length)
        blocks = xp.pad(counted, (0, -length % size)).reshape(-1, size)
        return Exponentials(outer, xp.exp(offsets * rates), present, weights, blocks)

    @property
    def times(self) -> Float[Any, "blocks size"]:
        if self.uneven_times is not None:
            return self.uneven_times[:, None]
        blocks = self.block_weights
        return xp.arange(blocks.size, dtype=blocks.dtype).reshape(blocks.shape)

    def at(self, time: int) -> Complex[Any, " rates"]:
        return self.outer[time // len(self.inner)] * self.inner[time % len(self.inner)]

    def grams(self, count: int) -> list[Complex[Any, "rates rates"]]:
        """Σ weight · t^p · conj(e_i) · e_j over the samples present, for the first few powers p."""
        return for_backend(numpy=self._grams_by_blocks, jax=self._grams_in_fixed_shapes)(count)

    def _grams_of_even_blocks(self, weights: Float[Any, " blocks"], count: int) -> list[Any]:
        """Over blocks of one weight each, the sum factors."""
        outer = _products(self.outer, weights, self.times[:, 0], count)
        inner = _products(self.inner, 1, self.times[0], count)
        return [sum(math.comb(p, k) * outer[k] * inner[p - k] for k in range(p + 1)) for p in range(count)]

    def _grams_in_fixed_shapes(self, count: int) -> list[Any]:
        """A few uneven blocks are summed sample by sample, which in a batch is far faster than pairs."""
        weights = self.block_weights
        uneven = (weights != weights[:, :1]).any(1)
        few = xp.argsort(~uneven)[:_FEW_BLOCKS]
        table = (self.outer[few, None] * self.inner).reshape(-1, self.inner.shape[1])
        rest = _products(table, (weights * uneven[:, None])[few].ravel(), self.times[few].ravel(), count)
        totals = add(self._grams_of_even_blocks(weights[:, 0] * ~uneven, count), rest)
        return when(uneven.sum() > _FEW_BLOCKS, lambda: self._grams_by_pairs(count), totals)

    def _grams_by_pairs(self, count: int) -> list[Any]:
        """Each pair's product is a product of two short tables too."""
        outer, inner = (
            (t.conj()[:, :, None] * t[:, None]).reshape(len(t), -1) for t in (self.outer, self.inner)
        )
        real, imaginary = inner.real, inner.imag
        within = [self.block_weights * self.times**p for p in range(count)]
        sums = [(outer * as_complex(part @ real, part @ imaginary)).sum(0) for part in within]
        return [total.reshape(self.inner.shape[1], -1) for total in sums]

    def _grams_by_blocks(self, count: int) -> list[Any]:
        weights, size = self.block_weights, len(self.inner)
        # The samples of other weights than their block's usual one are then corrected for.
        usual = np.where((weights == weights[:, :1]).mean(1) > 0.5, weights[:, 0], 0)
        totals = self._grams_of_even_blocks(usual, count)
        others, batch = np.flatnonzero(weights != usual[:, None]), _CACHED_VALUES // (self.inner.shape[1] + 1)
        for first in range(0, len(others), batch):
            blocks, offsets = np.divmod(times := others[first : first + batch], size)
            table, excess = self.outer[blocks] * self.inner[offsets], weights[blocks, offsets] - usual[blocks]
            totals = add(totals, _products(table, excess, times * 1.0, count))
        return totals

    def gram(self) -> Complex[Any, "rates rates"]:
        return self.grams(1)[0]

    def energies(self, weights: Float[Any, "blocks size"]) -> Float[Any, "blocks rates"]:
        """Σ weight · |e|² over each block."""
        return squared(self.outer) * (weights @ squared(self.inner))

    def project(self, values: Values, power: int = 0) -> Complex[Any, "rates channels"]:
        """Σ weight · t^power · conj(e) · values over the samples present."""
        return self.project_blocks(values, power).sum(1).T

    def project_blocks(self, values: Values, power: int = 0) -> Complex[Any, "channels blocks rates"]:
        spend(values.size * self.inner.shape[1])
        blocks = self.in_blocks(values) * (
            self.block_weights * self.times**power if power else self.block_weights
        )
        return times_complex(blocks, self.inner.conj()) * self.outer.conj()

    def in_blocks(self, values: Values) -> Inexact[Any, "channels blocks size"]:
        spare = xp.zeros((values.shape[1], self.block_weights.size - len(values)), values.dtype)
        return xp.hstack([xp.where(self.present, values.T, 0), spare]).reshape(-1, *self.block_weights.shape)

    def combine(self, amplitudes: Complex[Any, "rates channels"], real: bool) -> Values:
        spend(len(self.present) * amplitudes.size)
        left, right = amplitudes.T[:, None] * self.outer, self.inner
        if real:
            left, right = xp.concatenate([left.real, -left.imag], -1), xp.hstack([right.real, right.imag])
        return (left @ right.T).reshape(amplitudes.shape[1], -1).T[: len(self.present)]


class LinearFit(NamedTuple):
    """The best amplitudes of given rates on one trajectory."""

    table: Exponentials
    inverse: Complex[Any, "rates rates"]
    amplitudes: Complex[Any, "rates channels"]
    residual: Values

    @staticmethod
    def of(values: Values, rates: Rates, weights: Weights = None, times: Any = None) -> "LinearFit":
        given, real = (values, rates, weights), not xp.iscomplexobj(values)
        table = Exponentials.of(*given) if times is None else Exponentials.at_times(*given, times)
        inverse = scaled_inverse(table.gram())
        amplitudes, residual = xp.zeros((len(rates), values.shape[1]), rates.dtype), values
        for _ in range(2):  # the second round wins back what the normal equations lose
            amplitudes = amplitudes + inverse @ table.project(residual)
            residual = values - table.combine(amplitudes, real)
        return LinearFit(table, inverse, amplitudes, residual)

    def with_amplitudes(self, amplitudes: Complex[Any, "rates channels"]) -> "LinearFit":
        change = self.table.combine(amplitudes - self.amplitudes, not xp.iscomplexobj(self.residual))
        return self._replace(amplitudes=amplitudes, residual=self.residual - change)

    @property
    def signal(self) -> Values:
        """The sum of the lines, in the gaps too."""
        return self.table.combine(self.amplitudes, not xp.iscomplexobj(self.residual))

    @property
    def line_energies(self) -> Float[Any, " rates"]:
        """Each line's sum of squares, as if it were alone."""
        return squared(self.amplitudes).sum(1) * self.table.energies(self.table.block_weights > 0).sum(0)

    @property
    def weighted_residual(self) -> Values:
        return weighted(self.residual, self.table.weights)

    @property
    def misfit(self) -> Any:
        return xp.nansum(squared(self.weighted_residual))


def scaled_inverse(gram: Any, damping: Any = None) -> Any:
    """Of a Gram matrix whose columns are brought to one size, with a ridge of round-off by default."""
    spend(gram.size * gram.shape[-1])
    diagonal, identity = (
        xp.abs(xp.diagonal(stop_gradient(gram), 0, -2, -1)),
        xp.eye(gram.shape[-1], dtype=gram.dtype),
    )
    sizes = xp.sqrt(xp.where(diagonal > xp.finfo(diagonal.dtype).tiny ** 0.65, diagonal, 1))
    scale = sizes[..., None] * sizes[..., None, :]
    return (
        solve(gram / scale + (GRAM_RIDGE(gram) if damping is None else damping) * identity, identity) / scale
    )


def partners_of(rates: Rates, real: bool) -> Int[Any, " rates"]:
    """The index of each rate's conjugate on real data, and otherwise its own."""
    own = xp.arange(len(rates))
    if not real:
        return own
    return xp.where(xp.abs(rates.imag) % np.pi == 0, own, xp.abs(rates[:, None] - rates.conj()).argmin(1))
