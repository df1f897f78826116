"""Least squares with a sum of exponentials, in O(L · rates) and with no matrix of L rows."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .samples import Values

Rates = Complex[np.ndarray, " rates"]
Weights = Float[np.ndarray, " time"] | None
"""What each sample counts for in a sum of squares. None is one for all."""

_CACHED_VALUES = 2**14


def weighted(values: Values, weights: Weights) -> Values:
    """Values whose plain sum of squares is the weighted one. They may end before the weights do."""
    return values if weights is None else values * np.sqrt(weights[: len(values), None])


class Exponentials:
    """exp(rate · t) over a trajectory, as the product of a table over blocks and one within a block."""

    def __init__(self, values: Values, rates: Rates, weights: Weights = None) -> None:
        self.length, size = len(values), math.isqrt(len(values)) + 1
        self.times = np.arange(-(-self.length // size) * size).reshape(-1, size)
        self.present, self.weights = ~np.isnan(values).any(1), weights
        counted = self.present if weights is None else self.present * weights
        self.block_weights = np.pad(counted, (0, self.times.size - self.length)).reshape(self.times.shape)
        # Over the blocks that have one weight throughout, a sum of products factors.
        self.even = (self.block_weights == self.block_weights[:, :1]).all(1)
        self.outer = np.exp(self.times[:, :1] * rates - np.maximum(rates.real, 0) * self.length)
        self.inner = np.ascontiguousarray(np.exp(self.times[:1].T * rates))

    def gram(self, power: int = 0) -> Complex[np.ndarray, "rates rates"]:
        """Σ weight · t^power · conj(e_i) · e_j over the samples present."""

        def products(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return table.conj().T @ (weights[:, None] * table)

        weights, even = self.block_weights, self.even
        starts, offsets = self.times[even, 0] * 1.0, self.times[0] * 1.0
        total = sum(
            math.comb(power, k)
            * products(self.outer[even], weights[even, 0] * starts**k)
            * products(self.inner, offsets ** (power - k))
            for k in range(power + 1)
        )
        uneven, batch = np.flatnonzero(~even), _CACHED_VALUES // max(self.inner.size, 1) + 1
        for first in range(0, len(uneven), batch):
            blocks = uneven[first : first + batch]
            table = np.concatenate(self.outer[blocks, None] * self.inner)
            total = total + products(table, (weights[blocks] * (self.times[blocks] * 1.0) ** power).ravel())
        return np.asarray(total)

    def project(self, values: Values, power: int = 0) -> Complex[np.ndarray, "rates channels"]:
        """Σ weight · t^power · conj(e) · values over the samples present."""
        return self.project_blocks(values, power).sum(1).T

    def project_blocks(self, values: Values, power: int = 0) -> Complex[np.ndarray, "channels blocks rates"]:
        blocks = np.zeros((values.shape[1], self.times.size), values.dtype)
        np.copyto(blocks[:, : self.length], values.T, where=self.present)
        if self.weights is not None:
            blocks[:, : self.length] *= self.weights
        blocks = blocks.reshape(-1, *self.times.shape)
        if power:
            blocks *= self.times**power
        inner = self.inner.conj()
        # A real record takes half the work, with the table's two parts side by side.
        products = blocks @ inner if np.iscomplexobj(blocks) else (blocks @ inner.view(float)).view(complex)
        return products * self.outer.conj()

    def combine(self, amplitudes: Complex[np.ndarray, "rates channels"], real: bool) -> Values:
        left, right = np.ascontiguousarray(amplitudes.T[:, None] * self.outer), self.inner
        values = left.view(float) @ right.conj().view(float).T if real else left @ right.T
        return values.reshape(amplitudes.shape[1], -1).T[: self.length]


class LinearFit(NamedTuple):
    """The best amplitudes of given rates on one trajectory."""

    table: Exponentials
    inverse: Complex[np.ndarray, "rates rates"]
    amplitudes: Complex[np.ndarray, "rates channels"]
    residual: Values

    @staticmethod
    def of(values: Values, rates: Rates, weights: Weights = None) -> "LinearFit":
        table, real = Exponentials(values, rates, weights), not np.iscomplexobj(values)
        inverse = scaled_inverse(table.gram())
        amplitudes, residual = np.zeros((len(rates), values.shape[1]), complex), values
        for _ in range(2):  # the second round wins back what the normal equations lose
            amplitudes = amplitudes + inverse @ table.project(residual)
            residual = values - table.combine(amplitudes, real)
        return LinearFit(table, inverse, amplitudes, residual)

    def with_amplitudes(self, amplitudes: Complex[np.ndarray, "rates channels"]) -> "LinearFit":
        change = self.table.combine(amplitudes - self.amplitudes, not np.iscomplexobj(self.residual))
        return self._replace(amplitudes=amplitudes, residual=self.residual - change)

    @property
    def signal(self) -> Values:
        """The sum of the lines, in the gaps too."""
        return self.table.combine(self.amplitudes, not np.iscomplexobj(self.residual))

    @property
    def weighted_residual(self) -> Values:
        return weighted(self.residual, self.table.weights)

    @property
    def misfit(self) -> float:
        return float(np.nansum(np.abs(self.weighted_residual) ** 2))

    def newton_system(self) -> tuple[Complex[np.ndarray, "rates rates"], Rates]:
        """Gauss–Newton's matrix and gradient for the rates, with the amplitudes eliminated (Kaufman)."""
        mixed, amplitudes = self.table.gram(1), self.amplitudes
        curvature = (self.table.gram(2) - mixed @ self.inverse @ mixed) * (amplitudes.conj() @ amplitudes.T)
        slopes = self.table.project(self.residual, 1) - mixed @ self.inverse @ self.table.project(
            self.residual
        )
        return curvature, (amplitudes.conj() * slopes).sum(1)


def scaled_inverse(gram: np.ndarray, damping: float = 1e-13) -> np.ndarray:
    sizes = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1))) + 1e-100
    scale = sizes[..., None] * sizes[..., None, :]
    return np.linalg.inv(gram / scale + damping * np.eye(gram.shape[-1])) / scale


def optimise(
    parts: list[Values], rates: Rates, partners: np.ndarray, steps: int, weights: list[Weights] | None = None
) -> tuple[Rates, list[LinearFit]]:
    """Levenberg–Marquardt on all rates but the first, which is the constant. `partners` stay conjugate."""

    def misfit(fits: list[LinearFit]) -> float:
        return sum(fit.misfit for fit in fits)

    def fitted(rates: Rates) -> list[LinearFit]:
        return [LinearFit.of(part, rates, weights[i] if weights else None) for i, part in enumerate(parts)]

    longest, samples = max(map(len, parts)), sum(part.size for part in parts)
    fits, damping = fitted(rates), 1e-6
    for _ in range(steps if len(rates) > 1 else 0):
        systems = zip(*(fit.newton_system() for fit in fits), strict=True)
        curvature, gradient = (np.sum(terms, 0) for terms in systems)
        before = misfit(fits)
        for _ in range(5):
            trial = rates + np.append(0, scaled_inverse(curvature[1:, 1:], damping) @ gradient[1:])
            trial = bounded(
                trial if np.iscomplexobj(parts[0]) else _conjugate_symmetric(trial, rates, partners), longest
            )
            trial[0] = 0
            tried = fitted(trial)
            if misfit(tried) < before:
                rates, fits, damping = trial, tried, damping / 100
                break
            damping = max(30 * damping, 1e-3)
        if not before - misfit(fits) > 0.05 * before / samples:  # far under the noise of the estimate
            break
    return rates, fits


def _conjugate_symmetric(trial: Rates, rates: Rates, partners: np.ndarray) -> Rates:
    single = partners == np.arange(len(rates))
    return np.where(single, trial.real + 1j * rates.imag, (trial + trial[partners].conj()) / 2)


def bounded(rates: Rates, length: int) -> Rates:
    """No overflow, and no rate so near zero that it could not be told from the constant."""
    rates = np.clip(rates.real, -5, 40 / length) + 1j * np.clip(rates.imag, -np.pi, np.pi)
    least = 0.01 / length
    return np.where(np.abs(rates) < least, least * np.exp(1j * np.angle(rates)).round(12), rates)


def partners_of(rates: Rates, real: bool) -> Int[np.ndarray, " rates"]:
    own = np.arange(len(rates))
    if not real:
        return own
    return np.where(np.abs(rates.imag) % np.pi == 0, own, np.abs(rates[:, None] - rates.conj()).argmin(1))
