"""What the default estimator corrects, once the record has shown that the paper's K is wrong for a record.

Forcing that enters during a window is correlated with that window's coordinates, and not with those of the
window before, so instruments from there mend the rates of a driven record. Noise also gives spare modes
arbitrary rates, and those that grow would swamp a long forecast.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Complex, Inexact

from .._data.scaling import Scaled
from .._data.source import Piece
from .._judge.autocorrelation import Diagnosis
from .._judge.judge import Evidence
from .._judge.standard_errors import LEAD_OF_VARIATES, standard_errors
from .._model.dynamics import FittedDynamics
from .._model.fields import ModelFields
from .._model.plan import Estimate
from .._numerics.control import stop_gradient, when
from .._numerics.derivative import Solved
from .._numerics.factorisations import solve, whitener
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, as_dtype, squared
from .._numerics.namespace import xp
from .._numerics.tolerances import EPSILON
from .._subspace.bases.basis import Basis
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.hankel.operator import HankelOperator
from .._subspace.hankel.past_future import lagged_moments

_HARMLESS_GROWTH = 0.1
"""Over the record's length. A spare mode then needs over twenty such lengths to grow tenfold."""
_KINKED = 130
"""Four more differences raise the power of white forcing 200 times, and that of a smooth signal far less."""
_CLEAN = 3e-6
"""What twelve differences make of white noise at a millionth of the signal, such as a solver's error."""
_CLOSED = 1e-6
"""Under this closure error next to no forcing enters a window, however the coordinates burst."""
_WEAKEST = 0.01
"""Of the variance that a correlation has in noise. Set on the seeded records of `experiments.driven`."""


class Correction(NamedTuple):
    """What the record showed, and what came of it."""

    needed: Any
    driven: Any
    may_grow: Bool[Array, " rank"]
    """Of the modes before it. True growth shows in the record itself."""
    evidence: Evidence
    """Without errors, until it is known which model they are wanted of."""
    rates: Complex[Array, " rank"] | None = None
    """After it."""


def with_bias_corrected(
    model: ModelFields,
    hankel: HankelOperator,
    source: Scaled,
    basis: Basis,
    solution: Correction | None = None,
) -> Solved[Estimate]:
    """The model and its evidence, once its default estimator has mended what the record contradicts."""
    correction = solution or _correction(stop_gradient(model), stop_gradient(source))

    def corrected() -> Estimate:
        step = when(correction.driven, lambda: _instrumented_step(model, hankel), model.step)
        method = xp.where(correction.driven, len(model.rule.names) - 1, model.method)
        dynamics = Dynamics(_without_spurious_growth(step, model, correction.may_grow), True, method)
        fitted = FittedDynamics(dynamics, model.moments, model.active, model.status)
        new = dataclasses.replace(
            model, **fitted.model_fields(model.basis, model.scaling, solution=correction.rates)
        )
        if solution is not None:
            return Estimate(new, solution.evidence)
        second = Diagnosis.of(new, source)
        borne_out = second.borne_out & ~(correction.driven & second.rough)
        return Estimate(new, Evidence.of(borne_out, new.spectrum.errors, second.biased))

    found = when(correction.needed, corrected, Estimate(model, correction.evidence))
    if solution is None:
        lead = LEAD_OF_VARIATES if basis.needs_instruments else 1.0
        lead = lead * (correction.driven | model.rule.needs_instruments)
        errors = standard_errors(found.model, source, lead)
        found = found._replace(evidence=found.evidence._replace(errors=errors))
    return Solved(found, correction._replace(evidence=found.evidence, rates=found.model.spectrum.known_rates))


def _correction(model: ModelFields, source: Scaled) -> Correction:
    """It is needed if the record is driven, or has noise that makes a spare mode grow.

    Clean chaos keeps the paper's K. It is smooth, and its main oscillation keeps much the same size.
    """
    diagnosis, spectrum = Diagnosis.of(model, source), model.spectrum
    may_grow = diagnosis.borne_out | ~spectrum.mode_mask | ~spectrum.has_doubtful_growth
    is_open = model.closure_error > _CLOSED
    # A bias is news only of an estimator that sets out to have none.
    biased = diagnosis.biased & is_open & model.rule.corrects_bias
    evidence = Evidence.of(diagnosis.borne_out, spectrum.errors, biased)
    if not model.rule.corrects_bias:
        return Correction(needed=False, driven=False, may_grow=may_grow, evidence=evidence)
    growth = xp.where(may_grow, 0, spectrum.rates.real) * model.moments.counts[0]
    swamped = (growth > _HARMLESS_GROWTH).any() & ~spectrum.defective
    doubtful = diagnosis.suspect | diagnosis.broad
    noisy = when(doubtful | swamped, lambda: _has_kinks_or_noise(source), xp.array(False))
    driven = (diagnosis.suspect & diagnosis.fluctuates & is_open) | (doubtful & noisy)
    return Correction(needed=driven | (swamped & noisy), driven=driven, may_grow=may_grow, evidence=evidence)


def _has_kinks_or_noise(source: Scaled) -> Bool[Array, ""]:
    def energies(piece: Piece) -> Array:
        eighth = xp.diff(piece.values[MARGIN : MARGIN + piece.count + 12], 8, 0)
        return xp.stack([xp.nansum(squared(part)) for part in (piece.own, eighth, xp.diff(eighth, 4, 0))])

    total, eighth, twelfth = source.fold(energies)
    return (twelfth > _KINKED * eighth) & (twelfth > _CLEAN * total)


def _instrumented_step(model: ModelFields, hankel: HankelOperator) -> Inexact[Array, "rank rank"]:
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
    step: Inexact[Array, "rank rank"], model: ModelFields, may_grow: Bool[Array, " rank"]
) -> Inexact[Array, "rank rank"]:
    """A growth rate above the largest that the record bears out is mirrored in that."""
    system = Dynamics(step, discrete=True).diagonalised(model.moments.scales, model.active)[0]
    rates = system.values
    most = xp.maximum(xp.where(may_grow, model.spectrum.rates.real, 0).max(), 0)
    mirrored = rates - 2 * xp.maximum(rates.real - most, 0)
    return step + as_dtype(system.apply(xp.exp(mirrored) - xp.exp(rates)), step.dtype)
