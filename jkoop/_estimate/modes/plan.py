"""The plan of a fit with no settings: its modes, as a model of a given window."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._data.samples import bridged, whole_windows
from ..._data.source import Source
from ..._judge.advice import is_known_to_have
from ..._judge.judge import Evidence
from ..._judge.standard_errors import LEAD_OF_VARIATES, standard_errors
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Estimate, Faults, Plan, Problem
from ..._numerics.derivative import Solved
from ..._numerics.dispatch import dispatched, to_host
from ..._numerics.linalg import nan_unless, zero_filled
from ..._numerics.namespace import xp
from ..._reporting.diagnostics import warn
from ..._reporting.status import Status, flag
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.problem import HankelProblem, on_record
from ..._subspace.spectrum import ModeErrors, paired_modes
from ..assemble import valid_step
from ..from_modes import ModalSolution, model_of_modes
from ..gaps import misses_the_power, too_few_windows
from .modes import Estimates, Modes
from .screening import Screening
from .trust import outsized, repeated, stands_alone

_INEFFICIENCY = 1.25
"""Of a driven mode's estimate, whose windows have spare rank. Measured on seeds under 150."""


class ModePlan(Plan):
    modes: Modes
    delays: int = eqx.field(static=True)
    estimator: Estimator
    """It only names the method."""

    def estimate(self, problem: Problem, judged: bool = True) -> Estimate:
        modes = self.modes.for_record(problem.record)
        return dataclasses.replace(self, modes=modes).from_estimates(
            modes.estimate(problem.record, judged), problem
        )

    def from_estimates(self, found: Estimates, problem: Problem) -> Estimate:
        record, kept, filled = problem.record, self.modes.kept, np.False_
        if found.completed is not None:
            values, filled = _filled(
                self.modes.screening, record.values, found.completed, self.delays, len(kept)
            )
            record = record.with_values(to_host(values))
        arguments = (found._replace(completed=None), kept, filled, problem.dt, self.estimator, problem.origin)
        return on_record(_estimate, record, self.delays, found.scaling.choice, *arguments)

    def advise(self, model: Model, problem: Problem) -> None:
        if is_known_to_have(model, Status.NO_STEADY_MODE) and self.modes.has_candidates:
            warn("The record bears out none of the model's modes. To see what it holds, fit it anew.")

    @property
    def needs_windows(self) -> bool:
        return False

    @property
    def screening_of_histories(self) -> Faults:
        return "all" if len(self.modes.screening.faults) else "spikes"


@dispatched(lean=True, any_size=True)
def _filled(
    screening: Screening, values: Array, completed: Array, delays: int, rank: int
) -> tuple[Array, Any]:
    """Faults of up to half a window are always filled, and gaps of that length if they spoil most windows."""
    sound = screening.without_faults(values)
    short = bridged(sound, max(1, delays // 2))[:, None] & xp.isnan(sound)
    mended, filled = (xp.where(where, completed, sound) for where in (short & ~xp.isnan(values), short))
    whole, once_filled = (whole_windows(x, delays + 1).sum() for x in (mended, filled))
    needed = too_few_windows(whole, once_filled, rank) | (once_filled > whole) & misses_the_power(
        mended, delays
    )
    return xp.where(needed, filled, mended), needed


def _estimate(
    problem: HankelProblem,
    found: Estimates,
    kept: tuple[int, ...],
    filled: Array,
    dt: Array,
    rule: Estimator,
    origin: Origin,
    solution: ModalSolution | None = None,
) -> Solved[Estimate]:
    places = np.array(kept)
    rates, shapes, trusted = (x[places] for x in (found.rates, found.shapes, found.trusted))
    partners = xp.searchsorted(places, found.partners[places])
    leaders, every = xp.minimum(partners, xp.arange(len(rates))), ~xp.isnan(rates)
    rates = zero_filled(rates)
    valid = problem.finite & valid_step(dt)
    status = flag(filled, Status.GAPS_FILLED)
    status |= flag(~valid, Status.BAD_INPUT) | flag(~found.converged, Status.NOT_CONVERGED)
    modes = (rates[leaders], shapes[leaders], partners, every & valid)
    known = solution
    model, solution = model_of_modes(
        problem.with_scaling(found.scaling),
        *modes,
        dt,
        status,
        rule,
        origin,
        largest_first=True,
        solution=solution,
    )
    spectrum = model.spectrum
    errors = found.errors
    if kept[-1] >= len(found.redundant) and known is None:
        errors = _with_errors_of_driven(found, model, problem.with_scaling(found.scaling).source)
    errors = jax.tree.map(lambda part: part[places], errors)
    evidence = Evidence.of(trusted & trusted[partners], errors).carried_over(rates, every, spectrum)
    cancels = outsized(spectrum.amplitudes, found.size) & ~repeated(spectrum.rates, problem.source.length)
    borne_out = evidence.borne_out & ~cancels
    slowest = xp.where(spectrum.mode_mask, xp.abs(spectrum.rates), xp.inf).argmin()
    constant = (xp.arange(len(rates)) == slowest) & (every & (rates == 0)).any()
    borne_out &= ~constant | stands_alone(spectrum, constant, borne_out, problem.source.length)
    evidence = Evidence.of(borne_out, evidence.errors, none_steady=~(borne_out & ~constant).any())
    return Solved(Estimate(model, evidence), solution)


def _with_errors_of_driven(found: Estimates, model: Model, source: Source) -> ModeErrors:
    """Those modes come from canonical variates, and have the errors of that estimator."""
    is_driven = xp.arange(len(found.rates)) >= len(found.redundant)
    nearest = paired_modes(nan_unless(is_driven, found.rates), model.spectrum)
    errors = standard_errors(model, source, LEAD_OF_VARIATES)
    errors = jax.tree.map(lambda part: _INEFFICIENCY * part[nearest], errors)
    return jax.tree.map(lambda *parts: xp.where(is_driven, *parts), errors, found.errors)
