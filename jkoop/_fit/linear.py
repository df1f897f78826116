"""The linear model of a record, with whatever of its window and rank is still to choose."""

from __future__ import annotations

from typing import Any

from .._bases.basis import Basis
from .._bases.borrowed import Borrowed
from .._bases.canonical_variates import CanonicalVariates
from .._bases.function import converted
from .._bases.hankel_svd import HankelSVD
from .._estimators.estimator import Estimator
from .._hankel.past_future import past_and_future
from .._hankel.problem import HankelProblem, on_record
from .._model.assemble import fit_problem
from .._model.diagnose import fitted, with_notes
from .._model.model import Model
from .._model.origin import Origin
from .._numerics.threads import serial_blas
from .._record.record import Record
from .._record.scaling import Preprocess
from .._record.sharded import shares_of
from .._settings.gaps import filled_if_needed
from .._settings.rank import GavishDonoho, RankRule, choose_rank, rank_by_correlation
from .._solvers.solver import Solver
from .._support.limits import require_memory
from .._support.status import Status
from .automatic import choose_settings


def linear_model(
    record: Record,
    dt: Any,
    delays: int | None,
    tau: Any,
    rank: int | RankRule | None,
    chosen: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
    origin: Origin,
    progress: bool | None,
) -> Model:
    notes: list[str] = []
    if delays is None:
        delays, rank, note = choose_settings(record, dt, rank, chosen, estimator, preprocess, progress)
        notes.append(note)
    check_size(record, delays, rank)
    record, was_filled = filled_if_needed(record, delays, rank if isinstance(rank, int) else None)
    if record.whole_windows(delays + 1) == 0:
        assert record.runs is not None
        raise ValueError(
            f"No window of {delays} delays is whole: the longest run without a gap has "
            f"{record.runs[:, 1].max()} samples. Use fewer delays than that."
        )
    instruments = chosen.needs_instruments or estimator.needs_instruments
    pairs = record.whole_windows(past_and_future(delays) if instruments else delays + 1)
    if pairs == 0:
        raise ValueError(
            f"Instruments come from the window before, so {delays} delays need {past_and_future(delays)} "
            "samples in a row, and the record has no such run. Use fewer delays."
        )
    if rank is None and isinstance(chosen, CanonicalVariates):
        rank = rank_by_correlation(record, delays, preprocess, progress)
        notes.append(f"rank {rank} chosen: so many canonical correlations stand above those of noise")
    if not isinstance(rank, int):
        rule = rank or GavishDonoho()
        rank = choose_rank(rule, record, delays, preprocess, progress)
        notes.append(f"rank {rank} chosen by {type(rule).__name__}")
    if isinstance(chosen, HankelSVD) and type(chosen.solver).check is not Solver.check:
        chosen.solver.check(on_record(_hankel, record.without_derivative(), delays, preprocess))

    if isinstance(chosen, Borrowed):
        chosen = chosen.for_window(delays, dt.dtype)
    chosen = converted(chosen, min(rank, delays * record.channels), delays, dt)

    def run(rank: int) -> Model:
        return on_record(
            fit_problem,
            record,
            delays,
            preprocess,
            dt,
            tau,
            rank,
            chosen,
            estimator,
            origin,
            progress=progress,
            instruments=instruments,
        )

    rows = delays * record.channels
    with serial_blas(rows <= 256):
        model = fitted(run, rank, rows, pairs, chosen.from_record)
    return with_notes(model, Status.GAPS_FILLED * was_filled, notes)


def check_size(record: Record, delays: int, rank: int | RankRule | None) -> None:
    rows = delays * record.channels
    block = min(rank if isinstance(rank, int) else 48, rows) + 8
    held = 0 if record.on_disk else 4 * record.length * record.channels // shares_of(record.values, delays)
    size = (48 * rows * block + held) * record.dtype.itemsize
    remedy = "Use fewer delays or a lower rank, or pass a long record as a memory map."
    require_memory(size, f"A fit with {delays:,} delays and rank {block - 8:,}", remedy)


def _hankel(problem: HankelProblem) -> Any:
    return problem.hankel
