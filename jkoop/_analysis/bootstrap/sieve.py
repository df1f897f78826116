"""The sieve bootstrap, for coloured noise and driven modes: lines, plus draws of a long autoregression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from ..._choose.search.identify import Identified
from ..._choose.search.noise_level import LEVEL_TURNS, NoiseLevel, fit_in_noise
from ..._choose.search.screen import Screened
from ..._choose.search.search import Findings
from ..._choose.search.vector_autoregression import VectorAutoregression
from ..._data.record import Record
from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates
from ..._estimate.modes.lines import pieces_of
from ..._estimate.modes.periodogram import Periodogram
from ..._estimate.modes.plan import ModePlan
from ..._model.model import Model
from ..._model.plan import Plan, Problem
from ..._numerics.linalg import adjoint
from ..._numerics.namespace import using_numpy
from ..._reporting.diagnostics import warn


class Draws(NamedTuple):
    """Estimates, and the errors that each draw made."""

    rates: Rates
    rate_errors: Complex[np.ndarray, "draws rank"]
    forecast_errors: np.ndarray | None


class Sieve:
    """What the search found in a record, as a process that new records can be drawn from."""

    def __init__(self, screened: Screened, findings: Findings, plan: Plan) -> None:
        """A plan of modes has the model's own. In place of any other, the findings give some."""
        if isinstance(plan, ModePlan) and plan.modes.lengths == tuple(screened.record.lengths):
            self.modes = plan.modes
        else:
            self.modes = Identified.of(screened, findings).with_best_trend().chosen
        self.screened, self.real = screened, screened.record.dtype.kind != "c"
        self.truth = jax.device_get(self.modes.estimate(screened.record))
        self.lines = self.truth.rates[: len(self.modes.lines.candidates)].astype(complex)
        pieces = self.pieces(screened.parts)
        with using_numpy():
            components = [piece @ adjoint(findings.directions) for piece in pieces]
            even, turns = NoiseLevel([None] * len(pieces)), LEVEL_TURNS * (not findings.level.steady)
            level = fit_in_noise(
                components, self.lines, even, np.full(len(findings.directions), 1e-24), turns
            )[2]
            self.fits = [LinearFit.of(piece, self.lines, level.weights[i]) for i, piece in enumerate(pieces)]
            self.noise = VectorAutoregression.fit([fit.weighted_residual for fit in self.fits])

    def pieces(self, parts: list[Values]) -> list[Values]:
        return pieces_of(parts, self.modes.lines.spans, self.modes.decimation)

    def draw(self, rng: np.random.Generator, steps: int) -> tuple[list[Values], Values]:
        """A record with the same gaps, and the `steps` samples after it."""
        parts = [part.copy() for part in self.screened.parts]
        for piece, fit in zip(self.pieces(parts), self.fits, strict=True):
            noise = self.noise.draw(rng, len(piece) + steps)
            if fit.table.weights is not None:  # the last level holds on
                noise = noise / np.sqrt(np.pad(fit.table.weights, (0, steps), "edge"))[:, None]
            piece += noise[: len(piece)] - fit.residual
        times = len(piece) + np.arange(steps)[:, None]
        future = np.exp(self.lines * times - np.maximum(self.lines.real, 0) * len(piece)) @ fit.amplitudes
        return parts, (future.real if self.real else future) + noise[len(piece) :]

    def warn_of_unresolved(self, dt: float) -> None:
        with using_numpy():
            residual, length = (
                Periodogram.of([fit.residual for fit in self.fits]),
                self.screened.record.length,
            )
        lines = self.lines[1:][self.truth.trusted[1 : len(self.lines)]]
        lines = lines[(lines.imag >= 0) | (not self.real)]
        neighbours = (np.abs(lines[:, None] - self.lines) * length < 4 * np.pi).sum(1) > 1
        unresolved = [r for r, near in zip(lines, neighbours, strict=True) if near or residual.around(r)[1]]
        if listed := ", ".join(f"{rate.imag / (2 * np.pi * dt):.5g}" for rate in unresolved[:6]):
            warn(
                f"The record does not resolve the modes at frequencies {listed} from what lies beside them, "
                "so their intervals may be too narrow. Use a longer record."
            )


def _nearest(rates: Rates, wanted: Any) -> Any:
    if not np.isfinite(rates).any():
        return wanted * np.nan
    return rates[np.nanargmin(np.abs(np.subtract.outer(wanted, rates)), -1)]


def sieve_draws(
    model: Model,
    sieve: Sieve,
    refit: Callable[[list[Values]], Model],
    rng: np.random.Generator,
    draws: int,
    steps: int,
) -> Draws:
    """Lines are refitted as the model was made. So are driven modes, unless its estimator is biased there."""
    own, searched = np.asarray(model.spectrum.rates, complex), isinstance(model.plan, ModePlan)
    truths = sieve.truth.rates.astype(complex)
    # A biased estimator keeps a mode's frequency, and not its growth rate.
    offsets = own[:, None] - truths
    match = (np.abs(offsets.imag) + 0.01 * np.abs(offsets.real)).argmin(1)
    width = 2 * np.abs(truths.real) + 2 * np.pi / max(model.delays, 4)
    matched = np.abs(own.imag - truths[match].imag) < width[match]
    is_line = matched & (match < len(sieve.lines))
    by_search = searched | (matched & ~is_line & (not model.rule.needs_instruments))

    rates, misses = [], []
    for _ in range(draws):
        parts, future = sieve.draw(rng, steps)
        data = [sieve.screened.in_data_units(part) for part in parts]
        record, found = Record.of(data), truths[match]
        if by_search.any():
            estimates = sieve.modes.estimate(record, judged=False)
            found = np.where(np.asarray(estimates.found), np.asarray(estimates.rates), np.nan)[match]
        if not searched:
            other = refit(data)
            refitted = np.where(other.spectrum.mode_mask, other.spectrum.rates, np.nan)
            found = np.where(by_search, found, _nearest(refitted, own))
        elif steps:
            problem = Problem(record, np.asarray(model.dt), model.origin)
            other = ModePlan(sieve.modes, model.delays, model.rule).from_estimates(estimates, problem).model
        rates.append(found)
        if steps:
            misses.append(other.forecast(data[0], steps) - sieve.screened.in_data_units(future, len(data[0])))
    found = np.array(rates)
    centres = np.nanmedian(found.real, 0) + 1j * np.nanmedian(found.imag, 0)
    centres = np.where(is_line, truths[match], centres)
    reported = np.where(by_search & (not searched), truths[match], own)
    return Draws(reported, found - centres, np.array(misses) if steps else None)
