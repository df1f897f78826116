"""A sweep whose cells share one pass over the record: the plan for memory, and the loop over windows."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._data.record import Record
from ..._data.source import padded_for_reuse
from ..._estimate.gaps import filled, filled_if_needed
from ..._forecast.forecaster import Forecaster
from ..._model.plan import Problem
from ..._numerics.compilation import compiled
from ..._numerics.dispatch import dispatched
from ..._numerics.interpolation import MARGIN
from ..._numerics.namespace import xp
from ..._numerics.platform import platform
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import tracers
from ..._reporting.limits import require_memory
from ..._reporting.progress import progress_bar
from ..._reporting.status import Status, flag
from ..._subspace.bases.basis import Projection
from ..._subspace.bases.function import converted
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.compressed import factor_width
from ..._subspace.hankel.routes import sweep_compresses
from ..request import Request
from .cells import Sizes, SweptRecord, durations
from .closed import closed_errors
from .prepare import ORIGINS, Layout, prepare
from .program import Cells, run_windows, widened
from .sharding import over_windows

_prepare_plain, _prepare_compiled = dispatched(prepare, widened=False), compiled(prepare)
_run_plain = dispatched(run_windows, widened=False)


def shared_cells(
    problem: Problem,
    request: Request,
    sizes: Sizes,
    closures: Sequence[Forecaster],
    memory: float,
    mesh: Any,
    for_a_fit: bool,
) -> dict[str, Any]:
    """The fields of a grid whose cells come from one pass over the record."""
    record, dt, cut, lengths = problem.record, problem.dt, sizes.cut, sizes.delays
    record.warn_of_lost_digits()
    whole, was_filled = filled_if_needed(record, int(lengths[lengths < max(record.lengths)].max()), None)
    training = whole.values
    if was_filled:  # filled again, from nothing after the cut
        hidden = np.where(np.arange(record.length)[:, None] < cut.position, record.values, np.nan)
        training = filled(record.with_values(hidden), max(2, int(cut.reach)), None).values

    layout = _layout(whole, request, sizes, memory, mesh)
    request = request._replace(basis=converted(request.basis, layout.rank, sizes.span, dt))
    padded = [padded_for_reuse(values) for values in (whole.values, training, record.values)]
    # An accelerator makes the passes over the record so much faster that a sweep repays compiling them.
    run_prepare = _prepare_plain if platform(whole.values) == "cpu" or for_a_fit else _prepare_compiled
    with serial_blas():
        prepared = jax.block_until_ready(
            run_prepare(*padded, record.starts, cut, dt, request.preprocess, layout)
        )

    def run(index: np.ndarray) -> Any:
        windows = (np.minimum(lengths, sizes.span)[index], None if sizes.taus is None else sizes.taus[index])
        settings = (sizes.ranks, request.basis, request.estimator, layout)
        return over_windows(_run_plain if for_a_fit else run_windows, mesh, prepared, dt, *windows, *settings)

    size = layout.batch * (1 if mesh is None else mesh.size)
    order = np.argsort(lengths)  # a batch costs as much as its longest window
    chunks = np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)
    if tracers((prepared.valid, sizes.taus)):
        results = [run(chunks.ravel())]
    else:
        with serial_blas(), progress_bar(len(lengths), "sweep", problem.progress, "windows") as bar:
            results = []
            for index in chunks:
                results.append(jax.block_until_ready(run(index)))
                bar.update(len(set(index)))

    closed_error = None
    if closures:
        parts = [result.before_cut for result in results]
        traced = tuple(closure.converted(parts[0].filters.weights, record) for closure in closures)
        for closure in traced:
            closure.check_traced((parts[0].filters.weights, whole.values))
        samples = (whole.values, training, record.starts)
        closed_error = closed_errors(
            traced, parts, prepared, *samples, cut, lengths, sizes.ranks, layout, max(record.lengths)
        )
    wholes = [(result.cells, result.whole) for result in results]
    status = int(Status.GAPS_FILLED * was_filled)
    cells, projections = _gather(wholes, sizes.ranks, np.argsort(order), int(sizes.ranks.max()), status)
    swept = SweptRecord.of(
        problem._replace(record=whole), request, projections=projections, scaling=prepared.scalings[1]
    )
    taus = durations(projections.filters.half_width, dt)
    return cells._asdict() | dict(
        mean_error=prepared.mean_error, closed_error=closed_error, taus=taus, swept=swept
    )


@dispatched(cheap=True)
def _gather(
    results: list[Any], ranks: Array, places: Array, rank: int, status: int
) -> tuple[Cells, Projection]:
    cells, projections = jax.tree.map(lambda *parts: xp.concatenate(parts)[places], *results)
    bits = cells.status | status | flag(ranks > cells.eigenvalues.shape[-1], Status.RANK_REDUCED)
    return widened(cells._replace(status=bits), rank), projections


def _layout(record: Record, request: Request, sizes: Sizes, memory: float, mesh: Any) -> Layout:
    span, rank, windows, ranks = sizes.span, int(sizes.ranks.max()), len(sizes.delays), len(sizes.ranks)
    instruments = request.basis.needs_instruments or request.estimator.needs_instruments
    extended, size = span + 2 * MARGIN, record.dtype.itemsize
    rows, segments = extended * record.channels, record.gaps(extended).segments
    runs = np.array(record.lengths) if record.runs is None else record.runs[:, 1]
    edges = int(np.minimum(runs, extended).sum())
    compressed = not instruments and sweep_compresses(rows, record.length, extended, segments, edges)
    rank, block = min(rank, span * record.channels), min(rank, span * record.channels) + 8
    shared = 8 * record.length * record.channels + ORIGINS * rows + compressed * rows * (5 * rows + 4 * edges)
    width = (
        edges + factor_width(rows, rank)
        if compressed
        else min(chunk_samples(record.values), 4 * record.length) + 4 * rows
    )
    each = 12 * block * (rows + width) + ranks * (
        64 * ORIGINS * record.channels * 3 + 100 * rank**2 + 64 * record.channels * rank
    )
    each += instruments * 40 * rows * (rows + width)
    kept = windows * (rows * rank + ranks * rank * 8)
    require_memory(
        (shared + each + 2 * kept) * size,
        f"A sweep of {windows:,} windows up to {span:,} delays and {ranks:,} ranks up to {rank:,}",
        "Use fewer or shorter windows, or lower ranks.",
    )
    share = -(-windows // (1 if mesh is None else mesh.size))
    # On a CPU a batch waits for its slowest window and falls out of the cache, so it is kept small.
    most = max(1, min(int(memory / (each * size)), 8 if chunk_samples(record.values) < 2**16 else share))
    batch = -(-share // -(-share // most))
    return Layout(
        span=span,
        rank=rank,
        horizon=request.horizon or 1,
        segments=segments,
        edges=edges if compressed else None,
        batch=batch,
        chunk=chunk_samples(record.values),
        instruments=instruments,
    )
