"""The plan of a fit with settings. A sweep chooses a window that is left out, and a rule chooses a rank."""

import numpy as np

from .._data.record import Record
from .._estimate.closed import ClosedPlan
from .._estimate.gaps import filled_if_needed, windows_once_filled
from .._estimate.rank import GavishDonoho, RankRule, choose_rank, rank_by_correlation
from .._estimate.subspace import SubspacePlan, check_size, usable_pairs
from .._model.plan import Choice, Problem
from .._numerics.control import stop_gradient
from .._reporting.diagnostics import handed_on
from .._reporting.status import Status
from .._subspace.bases.borrowed import Borrowed
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.function import converted
from .request import Request, on_host
from .sweep.sweep import sweep

_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 32, 40, 48)
"""Every low rank, and then steps of about a fifth, since neighbours forecast alike."""
_MOST_ROWS, _MOST_SAMPLES = 2000, 200_000
"""They keep the sweep to some seconds."""
_SHORTEST_SWEPT = 40
"""A quarter of a shorter record holds no window and horizon."""


def default_grid(record: Record, least_rank: int = 1, coarse: bool = False) -> tuple[list[int], list[int]]:
    """Windows in equal ratios, up to a fifth of the record, and ranks that such windows can hold."""
    rows, count = (_MOST_ROWS // 4, 5) if coarse else (_MOST_ROWS, 8)
    longest = min(record.length // 5, max(record.lengths) // 2, max(rows // record.channels, 40))
    if coarse and record.runs is not None:  # filling gaps is slow, and of little use with nothing steady
        longest = min(longest, int(record.runs[:, 1].max()) // 2)
    shortest = max(2, min(longest, max(longest // 50, 4, -(-2 * least_rank // record.channels))))
    delays = sorted({int(count) for count in np.geomspace(shortest, max(longest, shortest), count).round()})
    if record.runs is not None:
        delays = [count for count in delays if windows_once_filled(record, count)] or delays[:1]
    highest = max(1, min(delays[-1] * record.channels, record.length // 4))
    return delays, [rank for rank in _RANKS if rank <= (min(highest, 17) if coarse else highest)]


def choose_settings(problem: Problem, request: Request, coarse: bool = False) -> Choice:
    """`coarse` tries fewer and smaller models, for a record that has no lines to resolve."""
    delays, rank, notes, was_filled = request.delays, request.rank, [], False
    if delays is None:
        delays, rank, note = _by_sweep(problem, request, coarse)
        notes.append(note)
    if not isinstance(rank, int):
        check_size(problem.record, delays, None)
        record, was_filled = filled_if_needed(problem.record, delays, None)
        problem = problem._replace(record=record)
        rank, note = _by_rule(problem, request, delays, rank)
        notes.append(note)
    plan = settings_plan(problem, request, delays, rank)
    closed = plan if request.closure is None else ClosedPlan(plan, request.closure)
    return Choice(closed, problem, tuple(notes), Status.GAPS_FILLED * was_filled)


def settings_plan(problem: Problem, request: Request, delays: int, rank: int) -> SubspacePlan:
    basis, dt = request.basis, problem.dt
    basis = basis.for_window(delays, dt.dtype) if isinstance(basis, Borrowed) else basis
    basis = converted(basis, min(rank, delays * problem.record.channels), delays, dt)
    return SubspacePlan(delays, rank, basis, request.estimator, request.preprocess, request.tau)


def _by_rule(problem: Problem, request: Request, delays: int, rule: RankRule | None) -> tuple[int, str]:
    usable_pairs(problem.record, delays, request.basis, request.estimator)
    if rule is None and isinstance(request.basis, CanonicalVariates):
        rank = rank_by_correlation(problem.record, delays, request.preprocess, problem.progress)
        return rank, f"rank {rank} chosen: so many canonical correlations stand above those of noise"
    rule = rule or GavishDonoho()
    rank = choose_rank(rule, problem.record, delays, request.preprocess, problem.progress)
    return rank, f"rank {rank} chosen by {type(rule).__name__}"


def _by_sweep(problem: Problem, request: Request, coarse: bool) -> tuple[int, int | RankRule | None, str]:
    known, rank = on_host(problem), request.rank
    record = known.record.sample(_MOST_SAMPLES)
    delays, ranks = default_grid(record, rank if isinstance(rank, int) else 1, coarse)
    if record.length < _SHORTEST_SWEPT:
        half = max(2, max(record.lengths) // 2)
        return half, rank, f"{half} delays chosen: half the record, which is too short to hold any out"
    with handed_on(dropping="precision"):  # the fit itself may keep the digits
        grid = sweep(
            record,
            known.dt,
            delays=delays,
            ranks=[rank] if isinstance(rank, int) else ranks,
            basis=stop_gradient(request.basis),
            estimator=stop_gradient(request.estimator),
            preprocess=request.preprocess,
            progress=problem.progress,
        )
    if not np.isfinite(grid.forecast_error).any():
        return delays[-1], rank, f"{delays[-1]} delays chosen by the record's length: nothing could be scored"
    i, j = grid.best_cell()
    return grid.delays[i], rank or grid.ranks[j], grid.reason()
