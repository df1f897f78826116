"""The window and rank that `fit` uses when it is given none."""

from typing import Any

import numpy as np

from .._data.record import Record
from .._data.scaling import Preprocess
from .._estimate.gaps import windows_once_filled
from .._estimate.rank import RankRule
from .._numerics.control import stop_gradient
from .._numerics.tracing import concrete
from .._reporting.diagnostics import handed_on
from .._subspace.bases.basis import Basis
from .._subspace.estimators.estimator import Estimator
from .sweep.sweep import sweep

_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 32, 40, 48)
_MOST_ROWS = 2000
_MOST_SAMPLES = 200_000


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


def in_memory_and_concrete(record: Record, dt: Any) -> Record:
    if record.on_disk:
        raise ValueError(
            "A record on disk needs delays. Choose them on a part first: fit(np.array(y[:100_000]), dt)."
        )
    if concrete(record.values) is None or concrete(dt) is None:
        raise ValueError(
            "Choosing sets array shapes, so under jit or vmap give delays and rank, and no horizon. Or fit "
            "one record outside, and call that model's refit inside."
        )
    return record.with_values(np.asarray(concrete(record.values)))


def choose_settings(
    record: Record,
    dt: Any,
    rank: int | RankRule | None,
    basis: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
    progress: bool | None,
    coarse: bool = False,
) -> tuple[int, int | RankRule | None, str]:
    """`coarse` tries fewer and smaller models, for a record that has no lines to resolve."""
    record = in_memory_and_concrete(record, dt).sample(_MOST_SAMPLES)
    delays, ranks = default_grid(record, rank if isinstance(rank, int) else 1, coarse)
    fallback = max(2, max(record.lengths) // 2)
    if record.length < 40:
        return (
            fallback,
            rank,
            f"{fallback} delays chosen: half the record, which is too short to hold any out",
        )
    with handed_on(dropping="precision"):  # the fit itself may keep the digits
        grid = sweep(
            record,
            concrete(dt),
            delays=delays,
            ranks=[rank] if isinstance(rank, int) else ranks,
            basis=stop_gradient(basis),
            estimator=stop_gradient(estimator),
            preprocess=preprocess,
            progress=progress,
        )
    if not np.isfinite(grid.forecast_error).any():
        return delays[-1], rank, f"{delays[-1]} delays chosen by the record's length: nothing could be scored"
    i, j = grid.best_cell()
    return grid.delays[i], rank or grid.ranks[j], grid.reason()
