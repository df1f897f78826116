"""Eigenvalues, modes, amplitudes and residuals, from dynamics and moments alone."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._estimators.dynamics import Dynamics
from .._filters.filters import Filters
from .._hankel.moments import Moments
from .._numerics.dispatch import numpy_or_eager
from .._numerics.linalg import (
    adjoint,
    as_dtype,
    channel_weights,
    norm,
    phase,
    rescaled,
    safe_divide,
    safe_sqrt,
    squared,
)
from .._numerics.namespace import xp
from .._numerics.tolerances import TIE
from .._record.scaling import Scaling
from .._support.status import Status, flag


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
    factors, power = xp.exp(rates), quadratic(moments.current).real
    misfit = (
        quadratic(moments.following).real
        - 2 * (factors.conj() * quadratic(moments.cross)).real
        + squared(factors) * power
    )
    residuals = safe_sqrt(safe_divide(misfit, power))

    # An even window has no sample at its centre, so the mode is carried there from half a step later.
    width = xp.round(2 * filters.half_width).astype(xp.int32)
    late = (width % 2 / 2).astype(size.dtype)
    shapes = (xp.take(filters.samples, (width + 1) // 2, 0, mode="clip") @ right * xp.exp(-rates * late)).T
    channel_gain = xp.where(
        norm(shapes, 1) > 0, safe_divide(norm(shapes * gain, 1), norm(shapes, 1)), gain.mean()
    )
    amplitudes = size * norm(right, 0) / xp.sqrt(filters.measure) * channel_gain
    scale = xp.where(size > 0, size, 1) * phase(shapes @ channel_weights(len(gain), shapes.dtype)).conj()

    # A conjugate pair's amplitudes differ by round-off alone. The positive frequency goes first.
    strength = amplitudes * (1 + TIE(size) * xp.sign(rates.imag))
    order = xp.argsort(xp.where(mode_mask, -strength, 1), stable=True)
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


def dynamic_fields(
    dynamics: Dynamics,
    filters: Filters,
    moments: Moments,
    active: Bool[Array, " rank"],
    status: Int[Array, ""],
    scaling: Scaling,
) -> dict[str, Any]:
    """The fields of a model that follow from its dynamics."""
    step = dynamics.step(moments.scales, active).astype(moments.gram.dtype)
    spectrum = spectrum_of(dynamics, filters, moments, active, scaling.gain)
    return dict(
        basis=filters,
        step=step,
        closure_error=closure_error(step, moments),
        antisymmetry_defect=antisymmetry_defect(
            rescaled(as_dtype(spectrum.generator, step.dtype), moments.scales)
        ),
        status=status | flag(spectrum.defective, Status.DEFECTIVE),
        spectrum=spectrum,
        moments=moments,
        active=active,
        scaling=scaling,
        method=dynamics.method,
    )


def closure_error(step: Inexact[Array, "rank rank"], moments: Moments) -> Float[Array, ""]:
    return safe_sqrt(safe_divide(moments.misfit(step).sum(), xp.trace(moments.current).real))


@numpy_or_eager
def antisymmetry_defect(matrix: Inexact[Array, "rank rank"]) -> Float[Array, ""]:
    """‖T + T*‖ / ‖T‖ in the Frobenius norm, for any matrix such as a leading block of `model.T`."""
    matrix = xp.asarray(matrix)
    return safe_divide(norm(matrix + adjoint(matrix)), norm(matrix))
