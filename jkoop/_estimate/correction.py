"""What the default estimator corrects, once the record has shown that the paper's K is wrong for a record.

Forcing that enters during a window is correlated with that window's coordinates, and not with those of the
window before, so instruments from there mend the rates of a driven record. Noise also gives spare modes
arbitrary rates, and those that grow would swamp a long forecast.
"""

import dataclasses

from jaxtyping import Array, Bool, Inexact

from .._data.scaling import Scaled
from .._data.source import Piece
from .._judge.autocorrelation import Diagnosis
from .._judge.judge import Evidence
from .._model.dynamics import FittedDynamics
from .._model.fields import ModelFields
from .._model.plan import Estimate
from .._numerics.control import stop_gradient, when
from .._numerics.factorisations import solve, whitener
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, as_dtype, squared
from .._numerics.namespace import xp
from .._numerics.replay import recorded, recorded_condition
from .._numerics.tolerances import EPSILON
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.hankel.hankel import Hankel
from .._subspace.hankel.past_future import lagged_moments

_HARMLESS_GROWTH = 0.1
"""Over the record's length. A spare mode then needs over twenty such lengths to grow tenfold."""
_KINKED = 130
"""Four more differences raise the power of white forcing 200 times, and that of a smooth signal far less."""
_CLEAN = 3e-6
"""What twelve differences make of white noise at a millionth of the signal, such as a solver's error."""
_WEAKEST = 0.01
"""Of the variance that a correlation has in noise. Set on the seeded records of `experiments.driven`."""


def with_bias_corrected(model: ModelFields, hankel: Hankel, source: Scaled) -> Estimate:
    """The model and its evidence, once its default estimator has mended what the record contradicts."""
    diagnosis = Diagnosis.of(model, source)
    as_it_is = Estimate(model, diagnosis.evidence(model.rule.corrects_bias))
    if not model.rule.corrects_bias:
        return as_it_is
    driven, needed = recorded(lambda: _faults(stop_gradient(model), diagnosis, stop_gradient(source)))
    driven = recorded_condition(driven)

    def corrected() -> Estimate:
        step = when(driven, lambda: _instrumented_step(model, hankel), model.step)
        method = xp.where(driven, len(model.rule.names) - 1, model.method)
        dynamics = Dynamics(_without_spurious_growth(step, model, diagnosis), True, method)
        fitted = FittedDynamics(dynamics, model.moments, model.active, model.status)
        new = dataclasses.replace(model, **fitted.model_fields(model.basis, model.scaling))
        second = Diagnosis.of(new, source)
        return Estimate(new, Evidence.of(second.borne_out & ~(driven & second.rough), second.biased))

    return when(recorded_condition(needed), corrected, as_it_is)


def _faults(
    model: ModelFields, diagnosis: Diagnosis, source: Scaled
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the record is driven; and whether it is that, or has noise that makes a spare mode grow.

    Clean chaos keeps the paper's K. It is smooth, and its main oscillation keeps much the same size.
    """
    growth = xp.where(_may_grow(model, diagnosis), 0, model.spectrum.rates.real) * model.moments.counts[0]
    swamped = (growth > _HARMLESS_GROWTH).any() & ~model.spectrum.defective
    doubtful = diagnosis.suspect | diagnosis.broad
    noisy = when(doubtful | swamped, lambda: _has_kinks_or_noise(source), xp.array(False))
    driven = (diagnosis.suspect & diagnosis.fluctuates) | (doubtful & noisy)
    return driven, driven | (swamped & noisy)


def _has_kinks_or_noise(source: Scaled) -> Bool[Array, ""]:
    def energies(piece: Piece) -> Array:
        eighth = xp.diff(piece.values[MARGIN : MARGIN + piece.count + 12], 8, 0)
        return xp.stack([xp.nansum(squared(part)) for part in (piece.own, eighth, xp.diff(eighth, 4, 0))])

    total, eighth, twelfth = source.fold(energies)
    return (twelfth > _KINKED * eighth) & (twelfth > _CLEAN * total)


def _may_grow(model: ModelFields, diagnosis: Diagnosis) -> Bool[Array, " rank"]:
    """True growth shows in the record itself."""
    return diagnosis.borne_out | ~model.spectrum.mode_mask | ~model.spectrum.has_doubtful_growth


def _instrumented_step(model: ModelFields, hankel: Hankel) -> Inexact[Array, "rank rank"]:
    """As `Instrumental()`, but what the window before does not predict keeps its regression."""
    moments, active = model.moments, model.active
    lagged = lagged_moments(hankel, xp.where(active, model.basis.weights, 0).reshape(hankel.rows, -1))
    # A window's share of the record is the variance that a correlation has in noise.
    overlap = model.basis.measure / xp.maximum(moments.counts[1], 1)
    scales, regression = moments.scales, moments.regression()
    ridge = xp.where(active, 10 * len(scales) * EPSILON(scales), 1).astype(scales.dtype)
    whitening = whitener(moments.gram / xp.outer(scales, scales) + xp.diag(ridge)) / scales
    correlations = whitening @ lagged[0] @ adjoint(whitening)
    unexplained = (lagged[1] - regression @ lagged[0]) @ adjoint(whitening)
    # This inverts the correlations that are not nearly zero, and smoothly leaves out the others.
    power = correlations @ adjoint(correlations)
    floor = (_WEAKEST * overlap) ** 2 * xp.eye(len(scales), dtype=scales.dtype)
    inverse = adjoint(solve(power @ power + floor, power @ correlations))
    return regression + unexplained @ inverse @ whitening


def _without_spurious_growth(
    step: Inexact[Array, "rank rank"], model: ModelFields, diagnosis: Diagnosis
) -> Inexact[Array, "rank rank"]:
    """A growth rate above the largest that the record bears out is mirrored in that."""
    system = Dynamics(step, discrete=True).diagonalised(model.moments.scales, model.active)[0]
    rates = system.values
    most = xp.maximum(xp.where(_may_grow(model, diagnosis), model.spectrum.rates.real, 0).max(), 0)
    mirrored = rates - 2 * xp.maximum(rates.real - most, 0)
    return step + as_dtype(system.apply(xp.exp(mirrored) - xp.exp(rates)), step.dtype)
