"""Eigenvalues, modes, amplitudes and residuals, from dynamics and moments alone."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._estimators.dynamics import Dynamics
from .._filters.filters import Filters
from .._hankel.moments import Moments
from .._numerics.linalg import (
    adjoint,
    channel_weights,
    epsilon,
    norm,
    phase,
    rescaled,
    safe_divide,
    safe_sqrt,
    squared,
)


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


def spectrum_of(
    dynamics: Dynamics,
    filters: Filters,
    moments: Moments,
    active: Bool[Array, " rank"],
    gain: Float[Array, " channels"],
) -> Spectrum:
    system, generator, mode_mask = dynamics.diagonalised(moments.scales, active)
    rates, right, left = system.values, system.right, system.left

    def quadratic(matrix: Array) -> Array:
        return ((left @ matrix) * left.conj()).sum(1)

    size = safe_sqrt(safe_divide(quadratic(moments.gram).real, moments.counts[0]))
    factors, power = jnp.exp(rates), quadratic(moments.current).real
    misfit = (
        quadratic(moments.following).real
        - 2 * (factors.conj() * quadratic(moments.cross)).real
        + squared(factors) * power
    )
    residuals = safe_sqrt(safe_divide(misfit, power))

    # An even window has no sample at its centre, so the mode is carried there from half a step later.
    width = jnp.round(2 * filters.half_width).astype(jnp.int32)
    late = (width % 2 / 2).astype(size.dtype)
    shapes = (filters.samples[(width + 1) // 2] @ right * jnp.exp(-rates * late)).T
    channel_gain = jnp.where(
        norm(shapes, 1) > 0, safe_divide(norm(shapes * gain, 1), norm(shapes, 1)), gain.mean()
    )
    amplitudes = size * norm(right, 0) / jnp.sqrt(filters.measure) * channel_gain
    scale = jnp.where(size > 0, size, 1) * phase(shapes @ channel_weights(len(gain), shapes.dtype)).conj()

    # A conjugate pair's amplitudes differ by round-off alone. The positive frequency goes first.
    strength = amplitudes * (1 + epsilon(size) ** 0.6 * jnp.sign(rates.imag))
    order = jnp.argsort(jnp.where(mode_mask, -strength, 1))
    return Spectrum(
        generator,
        rates[order],
        (right * scale)[:, order],
        (left / scale[:, None])[order],
        (shapes * scale[:, None] * gain)[order],
        amplitudes[order],
        residuals[order],
        mode_mask[order],
        system.defective,
    )


def closure_error(step: Inexact[Array, "rank rank"], moments: Moments) -> Float[Array, ""]:
    return safe_sqrt(safe_divide(moments.misfit(step).sum(), jnp.trace(moments.current).real))


def antisymmetry_defect(generator: Inexact[Array, "rank rank"], moments: Moments) -> Float[Array, ""]:
    normalised = rescaled(generator, moments.scales)
    return safe_divide(norm(normalised + adjoint(normalised)), norm(normalised))
