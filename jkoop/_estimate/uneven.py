"""The plan of a fit at uneven times: the likelihood of the lines, at the samples' own times."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.irregular import Uneven
from .._data.samples import Values
from .._data.scaling import Preprocess, Scaling, unit_for
from .._judge.advice import is_known_to_have
from .._judge.judge import Evidence
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Estimate, Plan, Problem
from .._model.uneven import weights_of
from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.linalg import norm, squared, zero_filled
from .._numerics.namespace import xp
from .._numerics.precision import in_double_precision, in_precision
from .._numerics.tolerances import RESOLUTION
from .._reporting.diagnostics import warn
from .._reporting.status import Status, flag
from .._subspace.spectrum import ModeErrors, are_real, paired_modes, strongest_first
from .from_modes import model_without_windows
from .modes.exponentials import LinearFit, Rates, scaled_inverse
from .modes.projection import NewtonSystem, Pieces, Prior, best_rates
from .modes.trust import outsized

_STEPS = 40
LEAST_LEVEL = 16
"""Squared standard errors, for the constant to be kept and trusted."""


class UnevenPlan(Plan):
    """Rates are for one step of the model's dt, and the constant comes first."""

    prior: Prior
    """Its ties hold each period's harmonics together."""
    periods: Bool[Array, "rates rates"]
    """Which lines are harmonics of one period, and are judged as one."""
    thresholds: Float[Array, " rates"]
    """What their summed Wald statistics must pass. It is infinite for those that are never trusted."""
    colours: Float[Array, " rates"]
    """The noise near each line, over the noise overall."""
    gains: Float[Array, " channels"]
    """They bring the channels' noise to about one size."""
    scatter: Float[Array, ""]
    """What is added to the given errors, in squares."""
    delays: int = eqx.field(static=True)
    has_constant: bool = eqx.field(static=True)

    def estimate(self, problem: Problem) -> Estimate:
        record: Any = problem.record
        assert isinstance(record, Uneven)
        if len(record.times) <= len(self.prior.rates):
            raise ValueError(
                f"These lines need over {len(self.prior.rates)} samples, and got {len(record.times)}."
            )
        found = _estimate(self, record.values, record.times, record.errors, problem.dt, problem.origin)
        return in_precision(problem.dt.dtype, found)

    def advise(self, model: Model, problem: Problem) -> None:
        if is_known_to_have(model, Status.NO_STEADY_MODE):
            remarks = "".join(f"; {note}" for note in model.notes)
            warn(f"No mode is trusted{remarks}. More samples, or another band, may settle it.")

    @property
    def takes_any_times(self) -> bool:
        return True

    @property
    def scatter_of_samples(self) -> Any:
        return self.scatter


class LineStatistics(NamedTuple):
    variance: Float[Any, ""]
    """Of a sample of unit weight."""
    wald: Float[Any, " rates"]

    @staticmethod
    def of(fit: LinearFit, prior: Prior) -> LineStatistics:
        real, channels = not xp.iscomplexobj(fit.residual), fit.residual.shape[1]
        assert prior.ties is not None
        spent = len(prior.rates) * channels + prior.ties.any(0).sum() / (1 if real else 2)
        floor = RESOLUTION(fit.residual) ** 2 * (fit.line_energies.sum() + 1)
        variance = (fit.misfit + floor) / xp.maximum(fit.table.present.sum() * channels - spent, 1)
        return LineStatistics(
            variance, squared(fit.amplitudes).sum(1) / xp.abs(xp.diagonal(fit.inverse)) / variance
        )


@dispatched(lean=True, any_size=True)
def _estimate(
    plan: UnevenPlan, values: Values, times: Array, errors: Any, dt: Array, origin: Origin
) -> Estimate:
    plan, values, real = stop_gradient(plan), in_double_precision(values), origin.real
    unit = unit_for(xp.nanmax(xp.abs(stop_gradient(values))))
    present = ~xp.isnan(values).any(1, keepdims=True)
    level = stop_gradient(xp.where(present, values, 0).sum(0) / present.sum())
    scaled = xp.where(present, (zero_filled(values) - level) * plan.gains, xp.nan)
    times = (times / stop_gradient(dt)).astype(scaled.real.dtype)
    weights = weights_of(errors, plan.scatter)
    pieces = Pieces.at_times(scaled, times, weights)
    prior = dataclasses.replace(plan.prior, rates=in_double_precision(plan.prior.rates))
    rates, converged = best_rates(pieces, prior, steps=_STEPS)

    fit = LinearFit.of(scaled, rates, weights, times)
    is_constant = xp.arange(len(rates)) == 0
    fit = fit._replace(amplitudes=fit.amplitudes + is_constant[:, None] * level * plan.gains)
    shapes = fit.amplitudes / (plan.gains * unit)
    amplitudes = norm(shapes, 1) * _root_mean_square(rates.real * times[-1])
    spread, trusted = _verdict(stop_gradient(fit), stop_gradient(rates), plan, real)
    size = xp.sqrt(xp.nanmean(squared(values / unit), 0).sum())
    trusted &= ~outsized(amplitudes, size)

    first = int(not plan.has_constant)
    partners = plan.prior.partners[first:] - first
    rates, shapes, amplitudes, trusted, is_constant, spread = jax.tree.map(
        lambda part: part[first:], (rates, shapes, amplitudes, trusted, is_constant, spread)
    )
    own, every = xp.arange(len(rates)), xp.ones(len(rates), bool)
    if real:
        shapes = xp.where((partners == own)[:, None], shapes.real, shapes)
    zeros, leaders = xp.zeros(values.shape[1], values.dtype), xp.minimum(partners, own)
    model = model_without_windows(
        modes=(rates[leaders], shapes[leaders], partners, every),
        sizes=xp.maximum(amplitudes, RESOLUTION(values) * size),
        residuals=stop_gradient(xp.minimum(xp.hypot(spread.growth, spread.speed), 1)),
        count=xp.minimum(times[-1], 2**30).astype(np.int32) + 1,
        delays=plan.delays,
        dt=dt.astype(times.dtype),
        scaling=Scaling(unit, zeros, zeros, xp.ones(len(zeros), unit.dtype), Preprocess()),
        origin=origin,
        order=stop_gradient(rates[strongest_first(rates, amplitudes, every)]),
    )
    nearest = xp.argsort(paired_modes(rates, model.spectrum))
    spectrum = dataclasses.replace(model.spectrum, amplitudes=amplitudes[nearest])
    model = dataclasses.replace(
        model, spectrum=spectrum, status=model.status | flag(~converged, Status.NOT_CONVERGED)
    )
    evidence = Evidence.of(trusted, spread, none_steady=~(trusted & ~is_constant).any())
    return Estimate(model, evidence.carried_over(rates, every, spectrum))


def _root_mean_square(growth: Float[Array, " rates"]) -> Float[Array, " rates"]:
    """Over the record's whole span, of a line that grows by so much in it, and is at most 1."""
    shift, small = stop_gradient(xp.maximum(growth, 0)), xp.abs(growth) < 1e-4
    safe = xp.where(small, 1, growth)
    mean = (xp.exp(2 * (safe - shift)) - xp.exp(-2 * shift)) / (2 * safe)
    return xp.sqrt(xp.where(small, 1 + growth - 2 * shift, mean))


def _verdict(
    fit: LinearFit, rates: Rates, plan: UnevenPlan, real: bool
) -> tuple[ModeErrors, Bool[Array, " rates"]]:
    """A steady period's growth rate is zero, with the error that it would have if it were free."""
    statistics, ties, count = LineStatistics.of(fit, plan.prior), plan.prior.ties, len(rates)
    assert ties is not None
    is_first = plan.periods.argmax(1) == xp.arange(count)
    growths = xp.pad(plan.periods & is_first & plan.prior.free, ((0, count), (0, 0))).astype(ties.dtype)
    moves = xp.hstack([growths, ties * ties[count:].any(0)])
    curvature = moves.T @ NewtonSystem.of(fit, False).real_matrix() @ moves
    variances = (
        ((moves @ scaled_inverse(curvature)) * moves).sum(1) * statistics.variance / (1 if real else 2)
    )
    growth, speed = xp.sqrt(xp.abs(variances).reshape(2, count) * plan.colours)
    wald = statistics.wald / plan.colours
    amplitude = xp.sqrt(xp.where(are_real(rates, real), 1, 0.5) / wald)
    gains = wald / xp.where(are_real(rates, real), 1, 1 + real)
    # The harmonics prove a period together, but each must also pay for itself against the noise near it.
    is_proved = (plan.periods @ gains > plan.thresholds) & (gains > math.log(len(fit.residual)))
    return ModeErrors(growth, speed, amplitude), xp.where(
        xp.arange(count) == 0, wald > LEAST_LEVEL, is_proved
    )
