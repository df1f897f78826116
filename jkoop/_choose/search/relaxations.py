"""Relaxations: the real poles of a driven record that has no others, as an Ornstein–Uhlenbeck process has.

Held-out forecasts cannot choose such a model, since they all soon tie with the record's mean.
"""

import dataclasses

import numpy as np

from ..._estimate.modes.exponentials import Rates
from ..._estimate.rank import rank_by_correlation
from ..._estimate.relaxation import RelaxationPlan, decays_within
from ..._estimate.subspace import SubspacePlan
from ..._model.plan import Choice, Problem
from ..._subspace.bases.canonical_variates import CanonicalVariates
from ..._subspace.estimators.formulas import Instrumental
from ..._subspace.hankel.past_future import past_and_future
from .screen import Screened
from .search import Findings

_WINDOWS = 1, 4, 16
"""As multiples of the shortest. An oscillation can look like a decay in a short window, but not in all."""
_WORTH_A_LONGER_WINDOW = 0.7
"""The share of the slowest pole's error that it must leave. A short window forecasts better."""
_MOST_POLES = 3
"""More real poles than these can follow any smooth spectrum."""
_WINDOWS_PER_ROW = 10


def choose_relaxations(screened: Screened, findings: Findings, problem: Problem) -> Choice | None:
    """None, unless a few real decays hold all that the past predicts, in short windows and in long ones."""
    record, preprocess = problem.record, dataclasses.replace(screened.standard.scaling.choice, center=True)

    def has_room_for(delays: int) -> bool:
        enough = max(record.length // 10, _WINDOWS_PER_ROW * delays * record.channels)
        return record.whole_windows(past_and_future(delays)) >= enough

    def fitted(delays: int, rank: int) -> Choice:
        plan = RelaxationPlan(SubspacePlan(delays, rank, CanonicalVariates(), Instrumental(), preprocess))
        note = f"the record only relaxes, and rank {rank} holds all that {delays} delays predict of it"
        return Choice(plan, problem, (note,), trial=plan.estimate(problem._replace(progress=False)))

    windows = [*filter(has_room_for, (times * max(4, findings.decimation // 2) for times in _WINDOWS))]
    if not findings.coloured or len(windows) < 2:
        return None
    ranks = {rank_by_correlation(record, delays, preprocess, False) for delays in windows[:2]}
    if max(ranks) > _MOST_POLES:
        return None
    for rank in sorted(ranks, reverse=True):
        shortest, longer, *_ = choices = [fitted(delays, rank) for delays in windows]
        best = longer if _slowest(longer)[1] < _WORTH_A_LONGER_WINDOW * _slowest(shortest)[1] else shortest
        rate, rates = _slowest(best)[0], _rates(best)
        persists = all(
            abs(_rates(other) - rate).min() < 3 * _slowest(other)[1] - rate.real / 5 for other in choices
        )
        if persists and np.all(decays_within(rates, record.length)):
            return best
    return None


def _rates(choice: Choice) -> Rates:
    assert choice.trial is not None
    return np.asarray(choice.trial.model.spectrum.rates)


def _slowest(choice: Choice) -> tuple[complex, float]:
    """That pole, and the standard error of its growth rate."""
    assert choice.trial is not None
    which = _rates(choice).real.argmax()
    return _rates(choice)[which], float(choice.trial.evidence.errors.growth[which])
