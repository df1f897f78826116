"""From a screened record to its modes, and from those to a plan."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._data.samples import Values, interpolated
from ..._estimate.modes.exponentials import Rates
from ..._estimate.modes.modes import Estimates, Modes, line_shapes
from ..._estimate.modes.plan import ModePlan
from ..._judge.advice import is_known_to_have
from ..._model.plan import Choice, Problem
from ..._numerics.linalg import zero_filled
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.precision import in_precision
from ..._numerics.threads import serial_blas
from ..._numerics.tolerances import EPSILON
from ..._reporting.budget import budget_of
from ..._reporting.status import Status
from ..._subspace.estimators.formulas import Instrumental, Refined
from .choices import driven_choices, line_choices
from .imputation import filling_taps
from .merging import Mode
from .remarks import caveats, doubts, reasons
from .screen import Screened
from .screening import principal_directions
from .search import Findings, find_modes
from .window import best_window

SHORTEST_SEARCHED = 12
_OPERATIONS = 8e10
"""The search's budget, which lasts about twenty seconds on one core."""


def search(screened: Screened, progress: bool | None = None, share: float = 1) -> Findings:
    values = np.concatenate(screened.parts)
    size = float(np.sqrt(np.nanmean(np.abs(values) ** 2)))
    precision = EPSILON(screened.record) * (np.abs(screened.standard.means).max() + np.nanmax(np.abs(values)))
    if not size > 10 * precision or (~np.isnan(values).any(1)).sum() < SHORTEST_SEARCHED:
        return Findings([])
    with using_numpy(), serial_blas(), budget_of(share * _OPERATIONS, "search", progress) as budget:
        components = screened.standard.components(directions := principal_directions(values))
        findings = find_modes(components, max(30 * precision / size, 1e-12))
    return findings._replace(directions=directions, cut_short=budget.ran_out)


def modes_for(screened: Screened, findings: Findings) -> Modes:
    real, stride = screened.record.dtype.kind != "c", findings.decimation
    with using_numpy(), serial_blas():
        components = screened.standard.components(findings.directions)
        lines = line_choices(findings, components, screened.resolution)
        driven = driven_choices(findings, components)
        shapes, fits = line_shapes(screened.standard, findings.spans, stride, lines.prior.rates / stride)
        residuals = [fit.residual for fit in fits]
        constant, taps = _has_constant(screened, findings, shapes[0], residuals), filling_taps(residuals)
    twins = np.flatnonzero([real and mode.rate.imag % np.pi for mode in findings.modes if mode.driven])
    count = len(lines.candidates) + len(twins) + sum(mode.driven for mode in findings.modes)
    kept = range(not constant and count > 1, count)
    settings = (
        tuple(screened.record.lengths),
        bool(findings.breaks),
        screened.screening,
        findings.directions,
    )
    chosen = Modes(*settings, stride, lines, driven, tuple(twins.tolist()), tuple(kept), taps)
    chosen = in_precision(screened.record.dtype, chosen)
    return chosen


def _has_constant(screened: Screened, findings: Findings, level: Any, residuals: list[Values]) -> bool:
    """It stays beside a slow line, or if it is well above the scatter of the means of a few stretches."""
    residual = np.concatenate([*map(zero_filled, residuals)])
    means = np.array([part.mean(0) for part in np.array_split(residual, 8)])
    scatter = np.sqrt(np.maximum(means.var(0) / 7, residual.var(0) / len(residual))) + screened.resolution
    slow = any(abs(mode.rate) * len(residual) < 3 for mode in findings.modes)
    return bool(slow or (np.abs(level) > 5 * scatter).any())


class Identified(NamedTuple):
    screened: Screened
    findings: Findings
    chosen: Modes
    found: Estimates

    @staticmethod
    def of(screened: Screened, findings: Findings) -> "Identified":
        chosen = modes_for(screened, findings)
        found = jax.device_get(chosen.estimate(screened.record))
        dropped = np.flatnonzero(found.redundant & found.redundant[found.partners[: len(found.redundant)]])
        kept = tuple(index for index in chosen.kept if index not in dropped)
        return Identified(screened, findings, dataclasses.replace(chosen, kept=kept), found)

    @property
    def modes(self) -> list[Mode]:
        """The findings, with their estimates and verdicts."""
        rates, modes = self.found.rates, self.findings.modes
        lines, driven = iter(range(1, len(rates))), iter(range(len(self.chosen.lines.candidates), len(rates)))
        places = [next(driven if mode.driven else lines) for mode in modes]
        return [
            mode._replace(rate=complex(rates[at]), trusted=bool(self.found.trusted[at]))
            for mode, at in zip(modes, places, strict=True)
        ]

    def with_best_trend(self) -> "Identified":
        """In coloured noise, a line of under two cycles is hard to tell from the noise's own drift.

        Such lines stay only if they forecast the record much better than a level, a slope or a curve does.
        """
        screened, findings = self.screened, self.findings
        if not findings.coloured or findings.breaks or findings.cut_short or len(screened.parts) > 1:
            return self
        length, real = len(screened.parts[0]), screened.record.dtype.kind != "c"
        others = [mode for mode in findings.modes if mode.driven or abs(mode.rate) * length > 4 * np.pi]
        trends: list[tuple[list[complex], float]] = [
            ([], 0),
            ([0.5], 0.05),
            ([1j] if real else [1j, -1j], 0.1),
        ]
        options = [
            ([*others, *(Mode(complex(rate / length), False, fixed=True) for rate in rates)], penalty)
            for rates, penalty in trends
        ]
        if len(others) < len(findings.modes):  # the slow lines that were found
            options.append((findings.modes, 0.5))
        driven = np.s_[len(self.chosen.lines.candidates) :]

        def error(option: tuple[list[Mode], float]) -> float:
            tried = findings._replace(modes=option[0])
            with using_numpy():
                shapes, fits = line_shapes(
                    screened.standard, tried.spans, tried.decimation, tried.lines(real)
                )
            first = not _has_constant(screened, tried, shapes[0], [fit.residual for fit in fits])
            rates = np.append(tried.lines(real), self.found.rates[driven])
            first &= len(rates) > 1
            return (
                self._window(rates[first:], np.vstack([shapes, self.found.shapes[driven]])[first:])[1]
                + option[1]
            )

        best = min(options, key=error)[0]
        return self if best == findings.modes else Identified.of(screened, findings._replace(modes=best))

    def choice(self, problem: Problem) -> Choice | None:
        """None if the record bears out no mode."""
        if not self.found.trusted[1:].any():
            return None
        screened, findings, found = self.screened, self.findings._replace(modes=self.modes), self.found
        kept = list(self.chosen.kept)
        delays = self._window(found.rates[kept], found.shapes[kept])[0]
        rule = Instrumental() if any(mode.driven and mode.trusted for mode in findings.modes) else Refined()
        plan, problem = ModePlan(self.chosen, delays, rule), problem._replace(record=screened.record)
        trial = plan.from_estimates(found, problem)
        model = trial.judged
        if is_known_to_have(model, Status.NO_STEADY_MODE):
            return None
        notes = [*screened.notes, *reasons(findings, model.rank, delays)]
        notes += doubts(self.findings, findings, model, screened.record.length)
        notes += caveats(findings, screened.record.length, float(problem.dt))
        if is_known_to_have(model, Status.GAPS_FILLED):
            notes.append("gaps filled for the amplitudes and residuals; the rates do not rest on that")
        return Choice(plan, problem, tuple(notes), trial=trial)

    def _window(self, rates: Rates, shapes: Any) -> tuple[int, float]:
        screened, record, completed = self.screened, self.screened.record, self.found.completed
        with using_numpy(), serial_blas():
            parts = screened.parts
            if completed is not None:
                scaled = (
                    screened.standard.scaling.apply_to_record(completed, xp.asarray(record.starts))
                    - screened.standard.means
                )
                pairs = zip(parts, record.split(scaled), strict=True)
                parts = [np.where(np.isnan(part), guess, part) for part, guess in pairs]
                parts = [interpolated(part, np.isnan(part)) for part in parts]
            real = record.dtype.kind != "c"
            return best_window(screened, parts, rates.astype(complex), shapes, self.findings.decimation, real)
