"""`sweep`: checks, the plan for memory, and the loop over chunks of windows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..._data.aliases import BasisLike, RecordLike, StepLike
from ..._data.record import Record
from ..._data.scaling import Preprocess
from ..._data.source import padded_for_reuse
from ..._estimate.arguments import as_basis, as_delays, as_estimator, as_preprocess, delays_for, origin_of
from ..._estimate.gaps import filled, filled_if_needed
from ..._forecast.forecaster import Forecaster
from ..._numerics.compilation import compiled
from ..._numerics.dispatch import numpy_or_jit
from ..._numerics.interpolation import MARGIN
from ..._numerics.platform import platform
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete
from ..._reporting.diagnostics import public, warn
from ..._reporting.limits import require_memory, whole_number
from ..._reporting.progress import progress_bar
from ..._reporting.status import Status
from ..._subspace.bases.basis import Basis
from ..._subspace.bases.function import converted
from ..._subspace.bases.hankel_svd import HankelSVD
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.compressed import factor_width
from ..._subspace.hankel.routes import sweep_compresses
from .closed import closed_errors
from .grid import Grid
from .prepare import ORIGINS, Layout, place_cut, prepare
from .program import run_windows
from .sharding import over_windows

_prepare_plain, _prepare_compiled = numpy_or_jit(prepare, widened=False), compiled(prepare)
_run_plain = numpy_or_jit(run_windows, widened=False)


@public
def sweep(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    delays: Sequence[int] | ArrayLike | None = None,
    taus: Sequence[float] | ArrayLike | None = None,
    ranks: Sequence[int] | ArrayLike,
    basis: BasisLike | None = None,
    estimator: Estimator | None = None,
    preprocess: Preprocess | None = None,
    closures: Sequence[Forecaster] = (),
    horizon: int | None = None,
    holdout: float = 0.25,
    memory: float = 5e8,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Grid:
    """Fit every window and rank at once, and score each on held-out forecasts.

    Each cell is a fit to the whole record. Its forecast error comes from a second fit that sees only
    what lies before a cut in time. Other values with the same counts and maxima compile nothing.

    Args:
        y: The record, as for `fit`, but in memory.
        dt: The step between samples.
        delays: The windows, in samples.
        taus: The windows as half-durations, instead.
        ranks: The ranks.
        basis: As for `fit`.
        estimator: As for `fit`.
        preprocess: As for `fit`.
        closures: Closures to score on every cell too, as `Grid.closed_error`.
        horizon: How many samples ahead to score. By default half the longest window, or 1/16 of the record.
        holdout: The share of the record after the cut. It grows, up to a half, if long windows need that.
        memory: Roughly how many bytes of work space to use. Windows run in chunks that fit.
        mesh: Devices to share the windows among.
        progress: Whether to show a progress bar. By default, after two seconds.

    Returns:
        A `Grid`. `grid.best()` is its best `Model`, and trouble in a cell sets `grid.status`.

    Raises:
        ValueError: If no window fits the record, or both or neither of `delays` and `taus` are given.
        TooLargeError: If one window's work would not fit in memory.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        grid = jkoop.sweep(y, delays=[10, 20, 40], ranks=[1, 2, 4])
        print(grid.forecast_error, grid.best())
        ```
    """
    record = Record.of(y)
    record.warn_of_lost_digits()
    dt, time_unit = record.time_step(dt)
    chosen, preprocess = as_basis(basis), as_preprocess(preprocess)
    estimator = as_estimator(estimator, chosen)
    if not isinstance(closures, Sequence) or not all(isinstance(one, Forecaster) for one in closures):
        raise TypeError(f"closures must be a list such as [jkoop.KernelClosure()], not {closures!r}.")
    if isinstance(chosen, HankelSVD) and chosen != HankelSVD() and not isinstance(y, Record):
        warn(
            "A sweep has a solver of its own, so this one is not used. Leave it out, or loop over jkoop.fit."
        )
    lengths, halves = _windows(delays, taus, dt, chosen)
    counts = np.array([whole_number(rank, "Each of ranks") for rank in _values(ranks, "ranks")], np.int32)
    record.check_fit(int(lengths.min()))
    if not 0 < holdout < 1:
        raise ValueError(
            f"holdout is the share of the record that is held out, between 0 and 1, not {holdout}."
        )
    if record.on_disk:
        raise ValueError(
            "A sweep needs the record in memory. Sweep a part, np.array(y[:n]), then fit the whole."
        )

    # A window too long for the record becomes one with no pairs, so that its cells fail and no others.
    span = min(int(lengths.max()), max(record.lengths))
    if span < lengths.max() or span == max(record.lengths):
        warn(
            f"Windows of {span} delays or more do not fit the record, so their cells are NaN. Leave them out."
        )
    default_horizon = max(1, min(span // 2, record.length // 16))
    horizon = default_horizon if horizon is None else whole_number(horizon, "horizon")
    cut = place_cut(record.length, lengths, horizon, holdout)
    whole, was_filled = filled_if_needed(record, int(lengths[lengths < max(record.lengths)].max()), None)
    training = whole.values
    if was_filled:  # filled again, from nothing after the cut
        hidden = np.where(np.arange(record.length)[:, None] < cut.position, record.values, np.nan)
        training = filled(record.with_values(hidden), max(2, int(cut.reach)), None).values
    instruments = chosen.needs_instruments or estimator.needs_instruments
    layout = _layout(
        whole, span, int(counts.max()), horizon, len(lengths), len(counts), memory, mesh, instruments
    )
    chosen = converted(chosen, layout.rank, span, dt)
    padded = [padded_for_reuse(values) for values in (whole.values, training, record.values)]
    # An accelerator makes the passes over the record so much faster that a sweep repays compiling them.
    on_host = platform(whole.values) == "cpu" or isinstance(y, Record)
    with serial_blas():
        prepared = (_prepare_plain if on_host else _prepare_compiled)(
            *padded, record.starts, cut, dt, preprocess, layout
        )
        jax.block_until_ready(prepared)

    def run(index: np.ndarray) -> Any:
        windows = (np.minimum(lengths, span)[index], None if halves is None else halves[index])
        function = _run_plain if isinstance(y, Record) else run_windows  # `fit` compiles nothing
        return over_windows(function, mesh, prepared, dt, *windows, counts, chosen, estimator, layout)

    size = layout.batch * (1 if mesh is None else mesh.size)
    order = np.argsort(lengths)  # a batch costs as much as its longest window
    chunks = np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)
    if isinstance(prepared.valid, jax.core.Tracer) or isinstance(halves, jax.core.Tracer):
        results = [run(chunks.ravel())]
    else:
        with serial_blas(), progress_bar(len(lengths), "sweep", progress, "windows") as bar:
            results = []
            for index in chunks:
                results.append(jax.block_until_ready(run(index)))
                bar.update(len(set(index)))
    grid = Grid.of(
        results,
        prepared,
        dt=jax.device_put(dt),
        shortest=jax.device_put(record.shortest),
        delays=lengths,
        ranks=counts,
        horizon=horizon,
        record=jax.device_put(whole.values) if isinstance(whole.values, np.ndarray) else whole.values,
        starts=jax.device_put(record.starts),
        cut=int(cut.position),
        by_tau=taus is not None,
        basis=chosen,
        estimator=estimator,
        origin=jax.device_put(origin_of(record, time_unit, chosen)),
        status=Status.GAPS_FILLED * was_filled,
    )
    if closures:
        parts = [before_cut for _, before_cut, _ in results]
        inputs = (prepared, whole.values, training, record.starts, cut, lengths, counts)
        example = parts[0].filters.weights
        traced = tuple(closure.converted(example, record) for closure in closures)
        for closure in traced:
            closure.check_traced((example, whole.values))
        errors = closed_errors(traced, parts, *inputs, layout, max(record.lengths))
        grid = dataclasses.replace(grid, closures=tuple(closures), closed_error=errors)
    if not isinstance(y, Record):  # `fit` sweeps its own Record, and gives its own warnings
        _warn_if_no_cell_is_sound(grid)
    return grid


def _warn_if_no_cell_is_sound(grid: Grid) -> None:
    """A grid is meant to overshoot, so trouble in some cells only sets their status."""
    status, sizes = concrete(grid.status), concrete(grid.singular_values)
    if status is None or sizes is None:
        return
    usable = int(np.isfinite(sizes).sum(-1).max())
    if usable == 0:
        warn("Every cell is NaN: the record is zero throughout, or no window of it is whole. Check the data.")
    elif usable < min(grid.ranks):
        warn(
            f"These windows hold at most {usable} usable coordinates of this record, so every cell's rank "
            f"was cut to {usable} or less. Sweep lower ranks."
        )
    if (status & Status.TOO_FEW_DELAYS.value).all():
        warn(
            "No cell can predict the next sample, though each keeps all that its window holds, so the "
            "eigenvalues are not the signal's. More delays are needed."
        )


def _values(values: Any, name: str) -> list[Any]:
    known = concrete(values)
    if known is None or known.ndim > 1 or not known.size:
        raise ValueError(f"{name} must be a list of at least one number, known before tracing.")
    return np.atleast_1d(known).tolist()


def _windows(delays: Any, taus: Any, dt: Any, basis: Basis) -> tuple[np.ndarray, Any]:
    analytic = basis.any_tau
    if (delays is None) == (taus is None) and not (analytic and isinstance(taus, jax.core.Tracer)):
        raise ValueError("Give the windows as either delays=[...] or taus=[...].")
    if delays is None:
        delays = [delays_for(tau, dt) for tau in _values(taus, "taus")]
    lengths = np.array([min(as_delays(count), 2**30) for count in _values(delays, "delays")], np.int32)
    if taus is None or not analytic:
        return lengths, None
    return lengths, (
        taus.astype(dt.dtype) if isinstance(taus, jax.core.Tracer) else np.asarray(taus, dt.dtype)
    ).ravel()


def _layout(
    record: Record,
    span: int,
    rank: int,
    horizon: int,
    windows: int,
    ranks: int,
    memory: float,
    mesh: Any,
    instruments: bool,
) -> Layout:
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
        span,
        rank,
        horizon,
        segments,
        edges if compressed else None,
        batch,
        chunk_samples(record.values),
        instruments,
    )
