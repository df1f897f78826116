"""`fit`: the checks, choices and warnings around the core."""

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
from .._model.assemble import fit_problem
from .._model.closed import with_closure
from .._model.diagnose import fitted, with_notes
from .._model.fields import Origin
from .._model.model import Model
from .._numerics.threads import serial_blas
from .._record.record import Record
from .._record.scaling import Preprocess
from .._settings.arguments import as_basis, as_closure, as_estimator, as_preprocess, origin_of, window
from .._settings.gaps import filled_if_needed
from .._settings.rank import GavishDonoho, RankRule, choose_rank, rank_by_correlation
from .._solvers.solver import Solver
from .._support.limits import require_memory, whole_number
from .._support.status import Status, warn
from .automatic import choose_settings, in_memory_and_concrete
from .horizon import fit_for_horizon
from .identify import identify, screen, search
from .inputs import fit_with_inputs


def fit(
    y: Any,
    dt: Any = None,
    *,
    delays: int | None = None,
    tau: Any = None,
    rank: int | RankRule | None = None,
    basis: Any = None,
    solver: Solver | None = None,
    estimator: Estimator | None = None,
    preprocess: Preprocess | None = None,
    inputs: Any = None,
    horizon: int | None = None,
    closure: Closure | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit a linear model to a record's delay coordinates.

    With `delays` and `rank` given it works under `jit`, `vmap` and `grad`. With no window, `sweep`
    chooses one, and the rank too, by held-out forecasts; `model.notes` says why.

    Args:
        y: Shape (time,) or (time, channels), real or complex, with NaN for missing samples. An array, a
            pandas object or a list of numbers; a list of arrays for several trajectories; a memory map
            or an iterator of chunks for a record larger than memory.
        dt: The step between samples. By default a pandas index gives it, and otherwise it is 1.
        delays: Samples in a window.
        tau: Half the window's duration, instead: 2·tau = (delays − 1)·dt. It is rounded to whole
            samples unless the basis is analytic.
        rank: How many coordinates to keep, or a rule. By default `GavishDonoho()`.
        basis: `HankelSVD()` by default. Also `Legendre()`, `Fourier()`, `Chebyshev()`, a differentiable
            function from s to (rank,) or (rank, channels), or another model's `basis`.
        solver: Short for `basis=HankelSVD(solver)`.
        estimator: By default `Derivative()` where that is accurate, and `Regression()` on coarse data.
        preprocess: What to take out first. By default nothing is centred or scaled.
        inputs: Known inputs that drive the system, sampled as `y` is.
        progress: Whether a sweep or a record on disk shows a progress bar. By default, after two seconds.
    """
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    chosen, closure = as_basis(basis, solver), as_closure(closure)
    if preprocess is None and (
        horizon is not None or (closure is not None and delays is None and tau is None)
    ):
        preprocess = Preprocess(center=True, scale=1 < record.channels <= 32)
    preprocess = as_preprocess(preprocess)
    delays, tau = window(delays, tau, dt, chosen)
    record.check_fit(delays)
    rank = chosen.size(record.channels) if rank is None else _as_rank(rank)
    origin = origin_of(record, time_unit, chosen)
    if inputs is not None and (horizon is not None or closure is not None):
        raise ValueError("Closures do not see inputs, so with inputs= leave horizon and closure out.")
    if inputs is not None:
        return fit_with_inputs(record, inputs, dt, delays, rank, chosen, estimator, preprocess, origin)

    if horizon is not None or (closure is not None and delays is None):
        record = in_memory_and_concrete(record, dt)
        horizon = max(1, max(record.lengths) // 20) if horizon is None else whole_number(horizon, "horizon")
        if isinstance(rank, RankRule):
            raise ValueError(
                "With a horizon the rank is chosen by forecasts. Give a number, or leave it out."
            )
        plain = estimator is None and isinstance(chosen, HankelSVD)
        rule = Regression() if plain else as_estimator(estimator, chosen)
        settings = (chosen, rule, preprocess)

        def fit_linear(delays: int, rank: int) -> Model:
            return _fit_linear(record, dt, delays, tau, rank, *settings, origin, False)

        return fit_for_horizon(record, dt, horizon, delays, rank, closure, *settings, fit_linear)

    settings = (chosen, as_estimator(estimator, chosen), preprocess)
    if any(setting is not None for setting in (delays, rank, basis, solver, estimator)):
        model = _fit_linear(record, dt, delays, tau, rank, *settings, origin, progress)
        return model if closure is None else with_closure(model, closure, record)

    screened = screen(in_memory_and_concrete(record, dt), preprocess)
    findings = search(screened)
    if any(mode.trusted for mode in findings.modes):
        return identify(screened, findings, dt, origin)
    model = _fit_linear(screened.record, dt, None, None, None, *settings, origin, progress)
    return _with_nothing_steady(with_notes(model, 0, screened.notes), bool(findings.modes))


def _with_nothing_steady(model: Model, refuted: bool) -> Model:
    """The search passes over constants and very short records, so exact modes stand unless `refuted`."""
    if not refuted and (np.asarray(model.trusted) & (np.asarray(model.residuals) < 1e-3)).any():
        return model
    model = eqx.tree_at(lambda m: m.spectrum.trusted, model, jax.device_put(np.zeros(model.rank, bool)))
    warn(
        "No steady mode was found: nothing in the record keeps its frequency and growth rate. For a broad "
        "spectrum use jkoop.spectral_measure, for moving frequencies jkoop.track, and for forecasts "
        "fit(y, dt, horizon=...)."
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
    held = 0 if record.on_disk else 4 * record.length * record.channels
    size = (48 * rows * block + held) * record.dtype.itemsize
    remedy = "Use fewer delays or a lower rank, or pass a long record as a memory map."
    require_memory(size, f"A fit with {delays:,} delays and rank {block - 8:,}", remedy)


def _hankel(problem: HankelProblem) -> Any:
    return problem.hankel
