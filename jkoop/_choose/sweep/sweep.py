"""`sweep`: its checks, and its windows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..._data.aliases import BasisLike, RecordLike, StepLike
from ..._data.record import Record
from ..._data.scaling import Preprocess
from ..._estimate.arguments import as_basis, as_estimator, as_preprocess, delays_for
from ..._forecast.forecaster import Forecaster
from ..._numerics.tracing import concrete
from ..._reporting.diagnostics import public, warn
from ..._reporting.limits import as_delays, whole_number
from ..._reporting.status import Status
from ..._subspace.bases.basis import Basis
from ..._subspace.bases.hankel_svd import HankelSVD
from ..._subspace.estimators.estimator import Estimator
from ..request import Request, problem_of, request_for
from .cells import Sizes
from .grid import Grid
from .prepare import place_cut
from .shared import shared_cells
from .with_inputs import cells_with_inputs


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
    inputs: RecordLike | None = None,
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
        inputs: As for `fit`. The cells are then fitted one by one, so `memory` and `mesh` play no part.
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
    problem = problem_of(y, dt, inputs, progress)
    record, dt, chosen = problem.record, problem.dt, as_basis(basis)
    request = Request(None, None, None, chosen, as_estimator(estimator, chosen), as_preprocess(preprocess))
    for_a_fit = isinstance(y, Record)  # `fit` compiles nothing, and gives its own warnings
    if not isinstance(closures, Sequence) or not all(isinstance(one, Forecaster) for one in closures):
        raise TypeError(f"closures must be a list such as [jkoop.KernelClosure()], not {closures!r}.")
    if isinstance(chosen, HankelSVD) and chosen != HankelSVD() and not for_a_fit and inputs is None:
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
    request = request._replace(horizon=horizon)
    sizes = Sizes(lengths, halves, counts, span, cut)
    if inputs is None:
        results = shared_cells(problem, request, sizes, closures, memory, mesh, for_a_fit)
    else:
        linear = request_for(
            problem, delays=int(lengths.min()), basis=basis, estimator=estimator, preprocess=preprocess
        )
        results = cells_with_inputs(problem, linear._replace(horizon=horizon), sizes, closures)
    grid = Grid(
        **results,
        dt=jax.device_put(dt),
        origin=jax.device_put(problem.origin),
        delays=tuple(lengths.tolist()),
        ranks=tuple(counts.tolist()),
        horizon=horizon,
        cut=int(cut.position),
        by_tau=taus is not None,
        closures=tuple(closures),
    )
    if not for_a_fit:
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
