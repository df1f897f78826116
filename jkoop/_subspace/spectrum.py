"""Eigenvalues, modes, amplitudes and residuals, from dynamics and moments alone."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._numerics.control import fori_loop, stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.linalg import (
    adjoint,
    channel_weights,
    nan_unless,
    norm,
    phase,
    safe_divide,
    safe_sqrt,
    squared,
)
from .._numerics.namespace import xp
from .._numerics.tolerances import HALF_THE_DIGITS, ROUND_OFF
from .estimators.dynamics import Dynamics
from .filters.filters import Filters, last_sample
from .hankel.moments import Moments


class ModeErrors(NamedTuple):
    """Standard errors. Where nothing is known they are infinite, since NaN would trip `jax_debug_nans`."""

    growth: Float[Array, " rank"]
    speed: Float[Array, " rank"]
    """Of the rate's imaginary part, in radians a sample."""
    amplitude: Float[Array, " rank"]
    """As a share of it."""

    @staticmethod
    def unknown(rates: Complex[Array, "... rank"]) -> ModeErrors:
        return ModeErrors(*[xp.full(rates.shape, xp.inf, rates.real.dtype)] * 3)

    @staticmethod
    def of_variances(rate: Array, amplitude: Array, is_real: Bool[Array, " rank"]) -> ModeErrors:
        """From those of complex numbers. Half of each is in either part, unless the mode is real."""
        share = xp.where(is_real, 1, 0.5).astype(rate.dtype)
        parts = (share * rate, xp.where(is_real, 0, rate / 2), share * amplitude)
        return ModeErrors(*(xp.sqrt(xp.where(part >= 0, part, xp.inf)).astype(rate.dtype) for part in parts))


def are_real(rates: Complex[Array, " rank"], real_data: bool) -> Bool[Array, " rank"]:
    """The modes that keep their sign or alternate, and so have no conjugate."""
    return real_data & (xp.abs(xp.sin(rates.imag)) < ROUND_OFF(rates))


def is_constant(rates: Complex[Array, "..."], duration: Any) -> Bool[Array, "..."]:
    """The modes that change by under a hundredth over the record."""
    return xp.abs(rates) * duration < 0.01


class Spectrum(eqx.Module):
    """K · dt = right · diag(rates) · left, strongest mode first, in the core's units.

    `left @ w` has unit RMS over the record. Entries outside `mode_mask` are padding.
    """

    generator: Complex[Array, "rank rank"]
    rates: Complex[Array, " rank"]
    right: Complex[Array, "rank rank"]
    left: Complex[Array, "rank rank"]
    modes: Complex[Array, "rank channels"]
    amplitudes: Float[Array, " rank"]
    residuals: Float[Array, " rank"]
    mode_mask: Bool[Array, " rank"]
    defective: Bool[Array, ""]
    trusted: Bool[Array, " rank"]
    errors: ModeErrors

    @property
    def has_doubtful_growth(self) -> Bool[Array, " rank"]:
        """The rate of a mode that truly grows stands well above its residual."""
        return self.rates.real < 3 * self.residuals

    @property
    def known_rates(self) -> Complex[Array, " rank"]:
        """With NaN for the padding."""
        return nan_unless(self.mode_mask, self.rates)


def spectrum_of(
    dynamics: Dynamics,
    filters: Filters,
    moments: Moments,
    active: Bool[Array, " rank"],
    gain: Float[Array, " channels"],
    of_samples: bool,
    solution: Complex[Array, " rank"] | None = None,
) -> Spectrum:
    """The modes come strongest first, or in the order of a `solution` that has their rates.

    The moments are of windows `of_samples`, or else of the free response of a state that inputs drive.
    """
    system, generator, mode_mask = dynamics.diagonalised(moments.scales, active)
    rates, right, left = system.values, system.right, system.left

    def quadratic(matrix: Array) -> Array:
        return ((left @ matrix) * left.conj()).sum(1)

    size = safe_sqrt(safe_divide(quadratic(moments.gram).real, moments.counts[0]))
    factors, power = xp.exp(rates), quadratic(moments.current).real
    misfit = (
        quadratic(moments.following).real
        - 2 * (factors.conj() * quadratic(moments.cross)).real
        + squared(factors) * power
    )
    residuals = safe_sqrt(safe_divide(misfit, power))

    # An even window has no sample at its centre, so the mode is carried there from half a step later.
    width = last_sample(filters)
    late = (width % 2 / 2).astype(size.dtype)
    shapes = (xp.take(filters.samples, (width + 1) // 2, 0, mode="clip") @ right * xp.exp(-rates * late)).T
    channel_gain = xp.where(
        norm(shapes, 1) > 0, safe_divide(norm(shapes * gain, 1), norm(shapes, 1)), gain.mean()
    )
    sums = (moments.gram, moments.current, moments.following)
    ends = xp.stack([filters.samples[0], xp.take(filters.samples, width, 0, mode="clip")]) @ right
    shares = safe_divide(squared(ends).sum(1), squared(right).sum(0))
    energies = [quadratic(part).real for part in sums]
    mean_square = _mean_square(rates.real, energies, shares, moments, filters.measure)
    if of_samples:
        mean_square = mean_square * _allowance_for_drive(rates.real, energies, moments, filters.measure)
    amplitudes = safe_sqrt(mean_square) * norm(right, 0) * channel_gain
    scale = xp.where(size > 0, size, 1) * phase(shapes @ channel_weights(len(gain), shapes.dtype)).conj()

    if solution is None:
        order = strongest_first(rates, amplitudes, mode_mask)
    else:
        order = nearest_pairs(xp.abs(stop_gradient(solution[:, None] - nan_unless(mode_mask, rates))))
    return Spectrum(
        generator=generator,
        rates=rates[order],
        right=(right * scale)[:, order],
        left=(left / scale[:, None])[order],
        modes=(shapes * scale[:, None] * gain)[order],
        amplitudes=amplitudes[order],
        residuals=residuals[order],
        mode_mask=mode_mask[order],
        defective=system.defective,
        trusted=(mode_mask & ~system.defective & is_exact(residuals, moments.counts))[order],
        errors=ModeErrors.unknown(rates),
    )


def _mean_square(
    growth: Array, sums: list[Array], shares: Array, moments: Moments, length: Array
) -> Float[Array, " rank"]:
    """Over the record's samples, for a mode whose energy in a window is |ψ|².

    Each window gives the sample at one end, and a segment's last window gives all of its own. Either end is
    exact for an exponential. The strong end is the less noisy, and a smooth choice keeps the derivative.
    A spurious mode can have a steep rate and a flat shape, so steep ones take each end's share of the
    window's energy from their shapes, `shares`, and not from their rates.
    """
    samples = moments.counts[1] + (moments.counts[0] - moments.counts[1]) * length

    def from_end(rate: Array, seen: Array, others: Array) -> Array:
        small = xp.abs(rate) * length < HALF_THE_DIGITS(rate)
        safe = xp.where(small, 1 / length, xp.minimum(rate, 30 / length))
        share = xp.where(
            small, (1 - rate * (length - 1) / 2) / length, xp.expm1(safe) / xp.expm1(safe * length)
        )
        steep = xp.tanh(growth * length / 4) ** 2
        return ((1 - steep) * share + steep * seen) * others + xp.maximum(sums[0] - others, 0)

    late = (1 + xp.tanh(4 * growth * length)) / 2
    return safe_divide(
        (1 - late) * from_end(2 * growth, shares[0], sums[1])
        + late * from_end(-2 * growth, shares[1], sums[2]),
        samples,
    )


def _allowance_for_drive(
    growth: Array, sums: list[Array], moments: Moments, length: Array
) -> Float[Array, " rank"]:
    """A driven mode does not fade within a window, so the same |ψ|² means up to half the mean square.

    It is driven as far as the record keeps the energy that its rate would lose. The factor is within 2% of
    that of a first-order autoregression. A record of few decay times cannot tell, and gets no allowance.
    """
    decay = xp.maximum(-growth, 0)
    lost, free_loss = sums[1] - sums[2], -xp.expm1(-2 * decay) * sums[1]
    kept, lost = (safe_divide(part, sums[1]) ** 2 for part in (free_loss - lost, lost))
    driven = safe_divide(kept, kept + lost) * xp.tanh(decay * moments.counts[1] / 8) ** 2
    return 1 + driven * xp.expm1(-4 / 3 * decay * length) / 2


def strongest_first(rates: Array, amplitudes: Array, mode_mask: Array) -> Int[Array, " rank"]:
    """The order of the modes. A conjugate pair stays together, with its positive frequency first."""
    index, partners = xp.arange(len(rates)), conjugate_pairs(rates, mode_mask)
    alike = xp.abs(amplitudes - amplitudes[partners]) <= 100 * HALF_THE_DIGITS(amplitudes) * amplitudes
    leaders = xp.where(alike, xp.minimum(index, partners), index)
    keys = (-rates.imag, leaders, xp.where(mode_mask, -amplitudes[leaders], 1))
    return xp.lexsort(stop_gradient(keys))


def conjugate_pairs(rates: Complex[Array, " rank"], mode_mask: Bool[Array, " rank"]) -> Int[Array, " rank"]:
    """The index of each rate's complex conjugate, or its own if it has none."""
    distance = xp.where(mode_mask, xp.abs(rates[:, None].conj() - rates), xp.inf)
    paired = mode_mask & (distance.min(1) < 1e-3 * xp.abs(rates.imag))
    return xp.where(paired, distance.argmin(1), xp.arange(len(rates)))


def nearest_rates(spectrum: Spectrum, other: Spectrum) -> Complex[Array, " rank"]:
    """For each mode, the rate of the other spectrum that is nearest to its own."""
    return other.rates[
        xp.where(other.mode_mask, xp.abs(spectrum.rates[:, None] - other.rates), xp.inf).argmin(1)
    ]


def paired_modes(rates: Complex[Array, " wanted"], spectrum: Spectrum) -> Int[Array, " wanted"]:
    """A different one of the spectrum's modes for each of those rates."""
    distance = xp.abs(stop_gradient(rates[:, None] - spectrum.known_rates))
    return nearest_pairs(distance)


def nearest_pairs(distance: Float[Array, "rows columns"]) -> Int[Array, " rows"]:
    """A different column for each row, the nearest pair first and NaN last. Rows left over get column 0."""
    rows, columns = (xp.arange(size) for size in distance.shape)

    def pair(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, pairing = state
        row, column = xp.divmod(free.argmin(), len(columns))
        taken = (rows == row)[:, None] | (columns == column)
        return xp.where(taken, xp.inf, free), xp.where(rows == row, column, pairing)

    last = np.finfo(distance.dtype).max
    return fori_loop(min(distance.shape), pair, (xp.nan_to_num(distance, nan=last), 0 * rows))[1]


def is_exact(residuals: Float[Array, " rank"], counts: Float[Array, " 3"]) -> Bool[Array, " rank"]:
    """Whether the errors of all the record's steps together are small. A few windows always fit."""
    pairs = counts[..., 1:2]
    return (residuals * pairs < 0.3) & (pairs > 2 * residuals.shape[-1])


def closure_error(step: Inexact[Array, "rank rank"], moments: Moments) -> Float[Array, ""]:
    return safe_sqrt(safe_divide(moments.misfit(step).sum(), xp.trace(moments.current).real))


@dispatched(cheap=True)
def antisymmetry_defect(matrix: Inexact[Array, "rank rank"]) -> Float[Array, ""]:
    """‖T + T*‖ / ‖T‖ in the Frobenius norm.

    Args:
        matrix: Any square one, such as a leading block of `model.T`.

    Returns:
        Zero for an antisymmetric matrix, and two for a symmetric one.

    Example:
        ```python
        print(jkoop.theory.antisymmetry_defect(np.array([[0.0, 1.0], [-1.0, 0.0]])))
        ```
    """
    matrix = xp.asarray(matrix)
    return safe_divide(norm(matrix + adjoint(matrix)), norm(matrix))
