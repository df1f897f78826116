"""What the search found, as the choices from which its modes are estimated."""

import dataclasses
import math

import numpy as np

from ..._data.samples import Values, block_means
from ..._estimate.modes.driven import DrivenChoices
from ..._estimate.modes.exponentials import Rates, partners_of
from ..._estimate.modes.imputation import short_gaps
from ..._estimate.modes.lines import LOOSENESS, LineChoices, pieces_of
from ..._estimate.modes.projection import Prior
from ..._reporting.budget import budget_of
from .imputation import filling_taps
from .lines import with_conjugates
from .merging import Mode
from .noise_level import fit_in_noise
from .search import Findings
from .vector_autoregression import VectorAutoregression

_HELD = 1e-3
"""An untrusted line is held by this share of the curvature that it has alone, so that clusters converge."""
_MOST_STEPS, _FEWEST_STEPS = 40, 6
_OPERATIONS = 3e10
"""What the steps of one estimate may cost."""
_FLOOR = 1e-24


def line_choices(findings: Findings, components: list[Values], round_off: float) -> LineChoices:
    stride, real, noise = findings.decimation, not np.iscomplexobj(components[0]), findings.noise
    means = [block_means(part, stride) for part in components]
    pieces = pieces_of(means, findings.spans)
    lines, length = [mode for mode in findings.modes if not mode.driven], max(map(len, pieces))
    rates = with_conjugates(np.array([0, *(mode.rate * stride for mode in lines)], complex), real)
    partners = partners_of(rates, real)
    leaders = np.minimum(partners, np.arange(len(rates)))
    candidates = np.array([False, *(mode.trusted for mode in lines)])[leaders]
    # A line that the search held at a bound has no optimum, and stands in for a polynomial or an edge.
    inside = (np.abs(rates) * length > 0.0101) & (rates.real > -5) & (rates.real * length < 39.9)
    free = inside & np.array([False, *(not mode.fixed for mode in lines)])[leaders]
    assert noise is not None
    if any(mode.driven and mode.trusted for mode in findings.modes):  # it may have replaced lines
        noise = fit_in_noise(pieces, rates, findings.level, np.full(pieces[0].shape[1], _FLOOR), 0)[1]
    widths = np.abs(rates.real) + 1 / length
    unit, edges, weights = noise.variances.mean(), np.zeros(0, np.intp), np.ones(1)
    if not findings.level.steady:
        every = np.concatenate([own for own in findings.level.weights if own is not None])
        edges = np.flatnonzero(np.diff(every)) + 1
        weights = every[np.append(0, edges)]
    gappy = noise.order > 0 and any(short_gaps(piece).any() for piece in pieces)
    taps, prior = (
        noise.taps * np.sqrt(unit / noise.variances),
        Prior(rates, partners, free, unit / (LOOSENESS * widths) ** 2),
    )
    choices = LineChoices(prior, candidates, findings.spans, taps, edges, weights, gappy, _MOST_STEPS)
    with budget_of(_OPERATIONS, "estimate", False) as budget:
        verdict = choices.judged_as_chosen(means, round_off)
    # Judging costs about as much as four steps.
    steps = int(np.clip(4 * _OPERATIONS / budget.spent / (1 + gappy), _FEWEST_STEPS, _MOST_STEPS))
    if any(mode.members for mode in lines):
        modes = [one for mode in findings.modes for one in [Mode(r, False) for r in mode.members] or [mode]]
        detail = line_choices(findings._replace(modes=modes), components, round_off)
        same = rates[:, None] == detail.prior.rates
        choices = dataclasses.replace(
            choices, detail=detail, sources=np.where(same.any(1), same.argmax(1), -1)
        )
        verdict = verdict._replace(
            trusted=np.where(same.any(1), detail.candidates[same.argmax(1)], verdict.trusted)
        )
    trusted = candidates & verdict.trusted & verdict.trusted[partners]
    curvatures = choices.curvatures(means)
    stiffness = np.where(trusted, prior.stiffness, np.maximum(unit / widths**2, _HELD * curvatures))
    prior = dataclasses.replace(prior, stiffness=stiffness)
    return dataclasses.replace(choices, prior=prior, candidates=trusted, steps=steps)


def driven_choices(findings: Findings, components: list[Values]) -> DrivenChoices | None:
    stride, modes = findings.decimation, [mode for mode in findings.modes if mode.windows]
    if not modes:
        return None
    rates, candidates = np.array([mode.rate for mode in modes]), np.array([mode.trusted for mode in modes])
    order = _autoregressive_order(components, rates) if candidates.sum() == len(findings.modes) else 0
    taps = filling_taps([block_means(part, stride) for part in components if len(part) >= 4 * stride])
    return DrivenChoices(rates * stride, candidates, tuple(mode.windows for mode in modes), taps, order)


def _autoregressive_order(parts: list[Values], rates: Rates) -> int:
    """With no sensor noise, the BIC prefers a vector autoregression that has no poles but these."""
    count, samples = len(with_conjugates(rates, not np.iscomplexobj(parts[0]))), sum(map(len, parts))
    order = len(VectorAutoregression.fit(parts, 3 * count + parts[0].shape[1], math.log(samples)).taps) - 1
    return order if order * parts[0].shape[1] == count else 0
