"""`fit`: the checks, choices and warnings around the core."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._bases.basis import Basis
from .._bases.borrowed import Borrowed
from .._bases.canonical_variates import CanonicalVariates
from .._bases.hankel_svd import HankelSVD
from .._closures.closure import Closure
from .._estimators.estimator import Estimator
from .._estimators.regression import Regression
from .._hankel.past_future import past_and_future
from .._hankel.problem import HankelProblem, on_record
from .._model.apply import with_forecast_shape
from .._model.assemble import fit_problem
from .._model.closed import with_closure
from .._model.diagnose import fitted, with_notes
from .._model.model import Model
from .._model.origin import Origin
from .._numerics.threads import serial_blas
from .._numerics.tolerances import HALF_THE_DIGITS
from .._record.record import Record
from .._record.scaling import Preprocess
from .._record.sharded import shares_of
from .._search.search import Findings
from .._settings.arguments import (
    as_basis,
    as_closure,
    as_delays,
    as_estimator,
    as_preprocess,
    origin_of,
    window,
)
from .._settings.gaps import filled_if_needed
from .._settings.rank import GavishDonoho, RankRule, choose_rank, rank_by_correlation
from .._solvers.solver import Solver
from .._support.aliases import BasisLike, RecordLike, StepLike
from .._support.limits import require_memory, whole_number
from .._support.status import Status, warn
from .automatic import choose_settings, in_memory_and_concrete
from .horizon import fit_for_horizon
from .identify import identify, search
from .inputs import fit_with_inputs
from .masked import fit_masked
from .screen import Screened, screen
from .snapshots import SnapshotSpan, is_wide


def fit(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    delays: int | None = None,
    tau: float | None = None,
    rank: int | RankRule | None = None,
    basis: BasisLike | None = None,
    solver: Solver | None = None,
    estimator: Estimator | None = None,
    preprocess: Preprocess | None = None,
    inputs: RecordLike | None = None,
    horizon: int | None = None,
    closure: Closure | None = None,
    max_delays: int | None = None,
    max_rank: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit a linear model to a record's delay coordinates.

    What you give decides the question:

    - Nothing: what is in this record? The modes that stand above the noise are found, and `model.trusted`
      says which ones the record bears out.
    - `horizon`: what comes next? The window, the rank and a closure are chosen by held-out forecasts.
    - `delays` and `rank`: the model of that size. This works under `jit`, `vmap` and `grad`.

    `model.notes` says what was chosen, and why.

    Args:
        y: Shape (time,), (time, channels) or, for a field, (time, ...). It is real or complex, with NaN for
            missing samples. An array, a pandas or xarray object or a list of numbers; a list of those for
            several trajectories; a memory map or an iterator of chunks for a record larger than memory.
        dt: The step between samples. By default an index gives it, and otherwise it is 1.
        delays: Samples in a window.
        tau: Half the window's duration, instead: 2·tau = (delays − 1)·dt. It is rounded to whole
            samples unless the basis is analytic.
        rank: How many coordinates to keep, or a rule. With `delays` given, `GavishDonoho()` by default.
        basis: `HankelSVD()` by default. Also `CanonicalVariates()`, `Legendre()`, `Fourier()`, `Chebyshev()`,
            a differentiable function from s to (rank,) or (rank, channels), or another model's `basis`.
        solver: Short for `basis=HankelSVD(solver)`.
        estimator: By default `Derivative()` where that is accurate, and `Regression()` on coarse data or
            with a horizon. Use `Instrumental()` for the damping of a driven or noisy record.
        preprocess: What to take out first. By default nothing, but with a horizon the mean, and the
            sizes of up to 32 channels.
        inputs: Known inputs that drive the system, sampled as `y` is.
        horizon: How many samples ahead the model is to forecast.
        closure: What forecasts in place of K: `LinearClosure()`, `KernelClosure()` or `NeuralClosure()`.
        max_delays: The most that `delays` or `tau` will mean, so that either can be traced.
        max_rank: The same for `rank`. With either, the SVD is as accurate as a sweep's.
        progress: Whether a sweep or a record on disk shows a progress bar. By default, after two seconds.

    Returns:
        A `Model`. Trouble that leaves it usable sets `model.status`, and outside `jit` also warns.

    Raises:
        ValueError: If the record has infinite samples, is too short, or does not suit the settings.
        TooLargeError: If the fit would not fit in memory.

    Example:
        ```python
        t = np.arange(2000) * 1e-3
        y = np.exp(-6 * t) * np.cos(2 * np.pi * 31 * t) + 0.01 * np.random.default_rng(0).normal(size=2000)
        model = jkoop.fit(y, dt=1e-3)
        print(model.frequencies, model.growth_rates, model.trusted)
        ```
    """
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    chosen, closure = as_basis(basis, solver), as_closure(closure)
    forecasting = horizon is not None or (closure is not None and delays is None and tau is None)
    if preprocess is None and forecasting:
        preprocess = Preprocess(center=True, scale=1 < record.channels <= 32)
    preprocess, origin = as_preprocess(preprocess), origin_of(record, time_unit, chosen)
    rule = as_estimator(estimator, chosen)
    if sum([forecasting or closure is not None, inputs is not None, bool(max_delays or max_rank)]) > 1:
        raise ValueError(
            "Closures do not see inputs, and neither goes with max_delays or max_rank. So leave horizon and "
            "closure out, or the others."
        )
    if max_delays is not None or max_rank is not None:
        if rank is None or (delays is None and tau is None):
            raise ValueError("max_delays and max_rank bound delays (or tau) and rank, so give both of those.")
        most = window(delays, tau, dt, chosen)[0] if max_delays is None else as_delays(max_delays)
        sizes = (
            as_delays(most),
            whole_number(rank, "rank") if max_rank is None else whole_number(max_rank, "max_rank"),
        )
        record.check_fit(sizes[0])
        check_size(record, *sizes)
        return fit_masked(record, dt, delays, tau, rank, *sizes, chosen, rule, preprocess, origin)

    delays, tau = window(delays, tau, dt, chosen)
    record.check_fit(delays)
    rank = chosen.size(record.channels) if rank is None else _as_rank(rank)
    if inputs is not None:
        return fit_with_inputs(record, inputs, dt, delays, rank, chosen, estimator, preprocess, origin)
    if forecasting and isinstance(rank, RankRule):
        raise ValueError("With a horizon the rank is chosen by forecasts. Give a number, or leave it out.")
    if forecasting and estimator is None and isinstance(chosen, HankelSVD):
        rule = Regression()

    # A rank rule reads the shape of H, which the snapshots' span would change.
    reducible = type(chosen) in (HankelSVD, CanonicalVariates) and not preprocess.scale
    reducible &= isinstance(rank, int) or (rank is None and (forecasting or delays is None))
    span = SnapshotSpan.of(record) if reducible and is_wide(record) else None
    seen, own = (span.reduced, Origin(origin.real, basis=origin.basis)) if span else (record, origin)

    def fit_linear(record: Record, delays: int | None, rank: int | RankRule | None) -> Model:
        return _fit_linear(record, dt, delays, tau, rank, chosen, rule, preprocess, own, progress)

    if forecasting:
        assert not isinstance(rank, RankRule)
        horizon = max(1, max(record.lengths) // 20) if horizon is None else whole_number(horizon, "horizon")
        settings = (horizon, delays, rank, closure, chosen, rule, preprocess)
        model = fit_for_horizon(in_memory_and_concrete(seen, dt), dt, *settings, fit_linear)
    elif any(setting is not None for setting in (delays, rank, basis, solver, estimator)):
        model = fit_linear(seen, delays, rank)
        model = model if closure is None else with_closure(model, closure, seen)
    else:
        screened = screen(in_memory_and_concrete(seen, dt), preprocess, span.longest_window if span else None)
        findings = search(screened)
        if any(mode.trusted for mode in findings.modes):
            model = identify(screened, findings, dt, own)
        elif (relaxation := _relaxation(screened, findings, dt, own)) is not None:
            model = relaxation
        else:
            choices = (None, chosen, rule, preprocess, progress)
            delays, rank, note = choose_settings(screened.record, dt, *choices, coarse=True)
            model = with_notes(fit_linear(screened.record, delays, rank), 0, [*screened.notes, note])
            model = _with_nothing_steady(model, findings)
    return with_forecast_shape(span.lifted(model, origin) if span else model, record)


def _relaxation(screened: Screened, findings: Findings, dt: Any, origin: Origin) -> Model | None:
    """The model of a record that has one driven real pole and no more, as an Ornstein–Uhlenbeck process has.

    Held-out forecasts cannot choose one, since they all soon tie with the record's mean.
    """
    record, delays = screened.record, max(4, findings.decimation // 2)
    basis, preprocess = CanonicalVariates(), dataclasses.replace(screened.scaling.choice, center=True)
    longer = 4 * delays
    enough = max(record.length // 10, 10 * longer * record.channels)
    if not findings.coloured or record.whole_windows(past_and_future(longer)) < enough:
        return None
    if rank_by_correlation(record, longer, preprocess, False) != 1:
        return None
    rule, origin = as_estimator(None, basis), dataclasses.replace(origin, basis=type(basis).__name__)
    model = _fit_linear(record, dt, delays, None, 1, basis, rule, preprocess, origin, False)
    # A moving average is quicker, and a random walk or a trend is slower.
    if not -1 < np.asarray(model.spectrum.rates)[0].real < -10 / record.length:
        return None
    model = with_notes(model, 0, [*screened.notes, f"one real pole, from what {delays} delays predict"])
    return _untrusted(model, "the record is coloured noise, and the model has the rate at which that relaxes")


def _with_nothing_steady(model: Model, findings: Findings) -> Model:
    """The search passes over constants, trends and very short records, so exact modes may stand."""
    residuals = np.asarray(model.residuals)
    # A repeated eigenvalue passes for coloured noise, and only a residual of round-off tells them apart.
    most = min(1e-3, 100 * HALF_THE_DIGITS(residuals)) if findings.coloured else 1e-3
    exact = np.asarray(model.trusted) & (residuals < most)
    if exact.any() and not findings.modes:
        return model
    return _untrusted(model, "nothing in the record keeps its frequency and growth rate")


def _untrusted(model: Model, cause: str) -> Model:
    model = eqx.tree_at(lambda m: m.spectrum.trusted, model, jax.device_put(np.zeros(model.rank, bool)))
    warn(
        f"No steady mode was found: {cause}. For a broad spectrum use jkoop.spectral_measure, for moving "
        "frequencies jkoop.track, and for forecasts fit(y, dt, horizon=...)."
    )
    return with_notes(model, Status.NO_STEADY_MODE, ["no steady mode was found"])


def _fit_linear(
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
        chosen.solver.check(on_record(_hankel, record, delays, preprocess))

    if isinstance(chosen, Borrowed):
        chosen = chosen.for_window(delays, dt.dtype)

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


def _as_rank(rank: Any) -> int | RankRule:
    if isinstance(rank, float) and 0 < rank < 1:
        raise ValueError(
            f"rank counts coordinates. To keep a share of the energy, pass rank=jkoop.Energy({rank})."
        )
    return rank if isinstance(rank, RankRule) else whole_number(rank, "rank")


def check_size(record: Record, delays: int, rank: int | RankRule | None) -> None:
    rows = delays * record.channels
    block = min(rank if isinstance(rank, int) else 48, rows) + 8
    held = 0 if record.on_disk else 4 * record.length * record.channels // shares_of(record.values, delays)
    size = (48 * rows * block + held) * record.dtype.itemsize
    remedy = "Use fewer delays or a lower rank, or pass a long record as a memory map."
    require_memory(size, f"A fit with {delays:,} delays and rank {block - 8:,}", remedy)


def _hankel(problem: HankelProblem) -> Any:
    return problem.hankel
