"""Whether a record with inputs bears each mode out: by the likelihood's curvature, where there is one.

For the subspace estimate, the tests are on the mode's eigenfunction ψ:

- The past predicts ψ better than it could predict noise.
- What it predicts of ψ(t + dt) − exp(λ dt) ψ(t) is small. That residual holds the noise that moves λ, and
  any other mode that the rank left out, so it bounds λ's error.
- That residual does not grow once feedback is allowed for, as it does if the inputs react to the noise.

The thresholds were set on the seeded systems of `experiments.inputs`.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..._judge.judge import Evidence
from ..._model.model import Model
from ..._numerics.control import accumulate, stop_gradient
from ..._numerics.factorisations import eigh
from ..._numerics.linalg import adjoint, diagonal_scales, norm, regress, safe_divide, safe_sqrt, squared
from ..._numerics.matrix_functions import eigensystem
from ..._numerics.namespace import xp
from ..._subspace.bases.canonical_variates import noise_correlation
from ..._subspace.spectrum import ModeErrors, are_real
from .instruments import Instrumented
from .prediction_error import Optimum, damped_solve
from .predictor import Errors, Predictor
from .stretches import Stretches, lagged

_MOST_RESIDUAL = 0.75
"""As a share of the mode's decay rate."""
_STEADY = 0.003
"""A mode that barely decays is allowed this share of its frequency instead."""
_FEEDBACK, _HARMLESS = 2, 0.1
"""A mode is biased if its residual grows by that factor, to more than that share."""


_TESTED_LAGS = 20
"""Of the inputs, against the errors. Each further one dilutes the test."""
_STANDARD_ERRORS = 5.5
"""So many must lie within the error that a trusted mode is allowed. Set on `experiments.inputs`."""
_DRIVEN = 20
"""The χ² at which the inputs surely drive a mode. A pole of the noise alone seldom passes 10."""


def _scales(rates: Array, samples: Array) -> Float[Array, " rank"]:
    return xp.minimum(xp.abs(rates.real), 1) + _STEADY * xp.abs(rates) + 1 / samples


def tolerated_errors(rates: Array, samples: Array) -> Float[Array, " rank"]:
    """The largest that a trusted rate may have."""
    return _MOST_RESIDUAL * _scales(rates, samples)


def evidence_of_instruments(model: Model, data: Instrumented) -> Evidence:
    """Modes that fit the record exactly are trusted already."""
    # At full rank every residual is small, since any filter's successor is a mix of the others.
    if not data.past or model.rank == data.free.rows:
        return Evidence.of(model.spectrum.trusted, model.spectrum.errors)
    (spectrum, weights), data = stop_gradient((model.spectrum, model.basis.weights)), stop_gradient(data)
    free, rates = data.free, spectrum.rates
    filters = spectrum.left @ adjoint(weights.reshape(free.rows, -1))

    def residuals_on(factor: Array) -> Float[Array, " rank"]:
        now, later = filters @ factor[: free.rows], filters @ factor[free.channels :]
        scale = _scales(rates, free.windows)
        return safe_divide(norm(later * xp.exp(-rates)[:, None] - now, 1), norm(now, 1) * scale)

    sizes = data.windows.sizes(filters @ data.unexplained[: free.rows])
    significant = (
        norm(filters @ free.matrix, 1) > noise_correlation(free.factor.shape[1], free.windows) * sizes
    )
    residuals, in_closed_loop = residuals_on(free.factor), residuals_on(data.without_feedback())
    borne_out = significant & (residuals < _MOST_RESIDUAL) & spectrum.mode_mask & ~spectrum.defective
    biased = borne_out & ~spectrum.trusted & (in_closed_loop > xp.maximum(_FEEDBACK * residuals, _HARMLESS))
    # The instruments that the rank leaves spare show how large the noise is on each.
    variance = (residuals * _scales(rates, free.windows)) ** 2 / max(free.factor.shape[1] - model.rank, 1)
    of_amplitudes = safe_divide(variance, (2 * rates.real) ** 2)
    errors = ModeErrors.of_variances(variance, of_amplitudes, are_real(rates, model.origin.real))
    return Evidence.of(spectrum.trusted | (borne_out & ~biased), errors, biased.any())


class Curvature(NamedTuple):
    """What the likelihood's curvature says of each of the plant's modes."""

    rates: Complex[Array, " rank"]
    errors: ModeErrors
    driven: Bool[Array, " rank"]
    """Whether the inputs move it, so that it is not the noise's."""
    misfit: Float[Array, ""]
    """The inputs' effect that the plant leaves out can move any estimate by so many standard errors."""
    error_of_effects: Float[Array, ""]
    """The standard error of B and D, given the modes."""
    excited: Bool[Array, ""]
    """Whether the inputs vary above the noise in enough directions to fix a plant of this order."""

    @staticmethod
    def of(optimum: Optimum, stretches: Stretches, change: Inexact[Array, "rank rank"]) -> "Curvature":
        """`change` takes the state to the coordinates in which B is measured."""
        predictor, curvature = optimum.predictor, optimum.equations.curvature
        free, system = optimum.structure.free(predictor), eigensystem(predictor.plant.A)
        units = xp.eye(len(free), dtype=curvature.dtype)
        parts = jax.tree.map(lambda part: part.astype(np.int32), predictor.with_flat(xp.arange(len(free))))
        # Derivatives of A = F + K C and of B = G + K D in each parameter, which is the last axis.
        of_step = units[parts.F] + xp.einsum("icp,cj->ijp", units[parts.K], predictor.C)
        of_step = of_step + xp.einsum("ic,cjp->ijp", predictor.K, units[parts.C])
        of_drive = units[parts.of_inputs] + xp.einsum("ic,cjp->ijp", predictor.K, units[parts.D])

        def variances(slopes: Array, free: Array) -> Array:
            rows = slopes.reshape(-1, len(free))
            return (
                (rows * damped_solve(curvature, adjoint(rows), free).T).sum(1).real.reshape(slopes.shape[:-1])
            )

        of_values = (xp.tensordot(system.left, of_step, 1) * system.right.T[..., None]).sum(1)
        of_rates = of_values / system.values[:, None]
        if xp.iscomplexobj(curvature):
            of_growth = of_speed = variances(of_rates, free) / 2
        else:
            of_growth, of_speed = variances(of_rates.real, free), variances(of_rates.imag, free)
        modes_held = free & (
            units[xp.concatenate([parts.F.ravel(), parts.K.ravel(), parts.C.ravel()])] == 0
        ).all(0)
        drives = squared(system.left @ predictor.plant.B)
        significance = safe_divide(drives, variances(xp.tensordot(system.left, of_drive, 1), modes_held))
        driven, rates = (significance > _DRIVEN).any(1), xp.log(system.values)
        parts_of_mode = xp.where(are_real(rates, not xp.iscomplexobj(curvature)), 1, 2)
        of_amplitudes = (1 / (parts_of_mode * significance.sum(1))).astype(of_growth.dtype)
        of_effects = xp.concatenate([xp.tensordot(change, of_drive, 1), units[parts.D]])
        error_of_effects = safe_sqrt(variances(of_effects, modes_held).sum())
        errors = ModeErrors(
            *(xp.where(system.defective, xp.inf, safe_sqrt(x)) for x in (of_growth, of_speed, of_amplitudes))
        )
        cross, gram = _products_with_past_inputs(predictor, stretches)
        misfit, excited = _misfit(cross, gram), _is_excited(predictor, stretches, gram)
        return Curvature(rates, errors, driven, misfit, error_of_effects, excited)

    def evidence(self, samples: Float[Array, ""]) -> Evidence:
        bounds = xp.hypot(self.errors.growth, self.errors.speed) * (_STANDARD_ERRORS + self.misfit)
        return Evidence.of(self.driven & (bounds < tolerated_errors(self.rates, samples)), self.errors)


def _products_with_past_inputs(predictor: Predictor, stretches: Stretches) -> tuple[Array, Array]:
    """Those of the white errors, and their own."""
    lags = range(1, min(_TESTED_LAGS, stretches.present.shape[-1] // 3) + 1)

    def on_group(rows: Stretches) -> tuple[Array, Array]:
        past = (lagged(rows.inputs, lags) * rows.scored(len(lags))[..., None, None]).reshape(
            rows.present.size, -1
        )
        return Errors.of(predictor, rows).white.reshape(len(past), -1).T @ past.conj(), past.T @ past.conj()

    return accumulate(on_group, stretches)


def _is_excited(predictor: Predictor, stretches: Stretches, gram: Array) -> Bool[Array, ""]:
    """Persistent excitation: a tone has two directions, and a plant of order one has three parameters."""
    (rank, inputs), white = predictor.of_inputs.shape, stretches.outputs @ predictor.taps[:, 0].T
    scales = diagonal_scales(gram)
    # The χ² that each direction would give, if it moved the outputs as the inputs do on average.
    evidence = eigh(gram / xp.outer(scales, scales))[0] * squared(white).sum()
    # One direction can be the inputs' level, which fixes only the operating point.
    return (evidence > 1).sum() > min(inputs * (rank + 1) + rank, len(gram) // 2)


def _misfit(cross: Array, gram: Array) -> Float[Array, ""]:
    """The root of the χ² by which past inputs predict the errors, beyond what chance gives."""
    explained = (regress(cross, gram) * cross.conj()).sum().real
    return safe_sqrt(explained - cross.size - 3 * (2 * cross.size) ** 0.5)
