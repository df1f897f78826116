"""Optimized DMD: another plan's eigenvalues, moved until sums of exponentials fit the whole record best."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Complex

from .._judge.advice import is_known_to_have
from .._judge.autocorrelation import Diagnosis
from .._judge.judge import Evidence
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Derived, Estimate, Problem
from .._model.select import conjugate_indices, require_modes
from .._numerics.control import stop_gradient
from .._numerics.derivative import Solved
from .._numerics.dispatch import dispatched
from .._numerics.linalg import nan_unless, zero_filled
from .._numerics.namespace import xp
from .._numerics.precision import in_double_precision
from .._numerics.tolerances import RESOLUTION
from .._reporting.diagnostics import warn
from .._reporting.limits import require_memory
from .._reporting.status import Status, flag
from .._subspace.estimators.formulas import Refined
from .._subspace.hankel.problem import HankelProblem, on_record
from .._subspace.spectrum import ModeErrors
from .from_modes import model_of_modes
from .modes.projection import Pieces, Prior, best_rates, strongest_amplitudes
from .modes.trust import errors_of_lines


class RefinementPlan(Derived):
    max_steps: int = eqx.field(static=True)

    def after(self, found: Estimate, problem: Problem) -> Estimate:
        model, record = found.model, problem.record
        require_modes(model)
        size = 16 * record.length * (model.rank + model.channels) * record.dtype.itemsize
        what = f"Refining rank {model.rank} on {record.length:,} samples"
        require_memory(size, what, "Use part of the record, or fewer modes.")
        optimum = _optimise(model, record.in_memory(shortest=model.delays), self.max_steps)
        return on_record(_rebuilt, record, model.delays, model.scaling.choice, model, optimum, problem.origin)

    def advise(self, model: Model, problem: Problem) -> None:
        if is_known_to_have(model, Status.NOT_CONVERGED):
            warn(
                f"Refinement was still improving after {self.max_steps} steps. Raise max_steps, or drop weak "
                "modes with select."
            )


class _Optimum(NamedTuple):
    rates: Complex[Array, " rank"]
    shapes: Complex[Array, "rank channels"]
    converged: Bool[Array, ""]
    errors: ModeErrors


@dispatched(lean=True, any_size=True)
def _optimise(model: Model, parts: list[Array], max_steps: int, solution: Any = None) -> Solved[_Optimum]:
    scaled = [in_double_precision(model.scaling.apply(part, xp.arange(len(part)))) for part in parts]
    pieces, mask, partners = Pieces.of(scaled), model.spectrum.mode_mask, conjugate_indices(model)
    start, own = in_double_precision(stop_gradient(model.spectrum.rates)), xp.arange(model.rank)
    start = xp.where(partners < own, start[partners].conj(), start)
    prior, errors = Prior(nan_unless(mask, start), partners, mask), ModeErrors.unknown(start)
    rates, converged = optimum = best_rates(pieces, prior, steps=max_steps, solution=solution)
    if solution is None:
        errors = errors_of_lines(*stop_gradient((pieces, prior, rates)), RESOLUTION(parts[0]))
    leaders, shapes = xp.minimum(partners, own), strongest_amplitudes(pieces.fits(rates))
    rates, shapes = (zero_filled(x)[leaders].astype(model.spectrum.rates.dtype) for x in (rates, shapes))
    return Solved(_Optimum(rates, shapes, converged, errors), optimum)


def _rebuilt(
    problem: HankelProblem, model: Model, optimum: _Optimum, origin: Origin, solution: Any = None
) -> Solved[Estimate]:
    known, evidence = solution or (None, None)
    status = model.status & Status.RANK_REDUCED.value | flag(~optimum.converged, Status.NOT_CONVERGED)
    modes = (optimum.rates, optimum.shapes, conjugate_indices(model), model.spectrum.mode_mask)
    refined, known = model_of_modes(problem, *modes, model.dt, status, Refined(), origin, solution=known)
    if evidence is None:
        mask, paired = model.spectrum.mode_mask, conjugate_indices(model) < xp.arange(model.rank)
        rates = xp.where(paired, optimum.rates.conj(), optimum.rates)
        evidence = Evidence.of(mask, optimum.errors).carried_over(rates, mask, refined.spectrum)
        evidence = evidence._replace(borne_out=Diagnosis.of(refined, problem.source).borne_out)
    return Solved(Estimate(refined, evidence), (known, evidence))
