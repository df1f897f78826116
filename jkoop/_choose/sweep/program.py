"""The sweep itself: a small problem for each window, and a mask for each rank."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._estimate.assemble import estimate_at_rank, fields_of
from ..._forecast.system import Observer, free_response, reading_ahead
from ..._model.dynamics import FittedDynamics
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.updated import as_computed
from ..._numerics.compilation import compiled, compiled_unoptimised
from ..._numerics.control import scan_list, sequential_map, stop_gradient, vmap, when
from ..._numerics.factorisations import left_svd
from ..._numerics.linalg import nan_unless
from ..._numerics.namespace import xp
from ..._numerics.tolerances import SUBSPACE_ERROR, SWEEP_SUBSPACE_ERROR
from ..._reporting.status import Status, flag
from ..._subspace.bases.basis import Basis, Frame, Projection
from ..._subspace.bases.hankel_svd import HankelSVD
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.operator import HankelOperator
from ..._subspace.hankel.routes import sweep_approximates_training, sweep_solves_exactly
from ..._subspace.solvers.iteration import subspace_iteration, vector_tolerances
from ..._subspace.solvers.solver import OVERSAMPLING
from .prepare import Layout, Prepared, error_of

T = TypeVar("T")

_MAX_STEPS = 24
"""What has not converged by then lies in a flat noise floor, and is flagged."""
# Where the fit before the cut is approximate, it takes so many steps.
_TRAINING_STEPS = 2


class Cells(NamedTuple):
    eigenvalues: Complex[Array, "windows ranks rank"]
    singular_values: Float[Array, "windows ranks rank"]
    amplitudes: Float[Array, "windows ranks rank"]
    residuals: Float[Array, "windows ranks rank"]
    closure_error: Float[Array, "windows ranks"]
    antisymmetry_defect: Float[Array, "windows ranks"]
    forecast_error: Float[Array, "windows ranks"]
    status: Int[Array, "windows ranks"]


def cell_of(model: Model, error: Float[Array, ""], scored: Bool[Array, ""]) -> Cells:
    return Cells(
        eigenvalues=model.eigenvalues,
        singular_values=nan_unless(model.active, model.singular_values),
        amplitudes=nan_unless(model.spectrum.mode_mask, model.spectrum.amplitudes * model.scaling.unit),
        residuals=model.residuals,
        closure_error=model.closure_error,
        antisymmetry_defect=model.antisymmetry_defect,
        forecast_error=nan_unless(scored, error),
        status=model.status | flag(~scored, Status.UNSCORED),
    )


def widened(cells: Cells, rank: int) -> Cells:
    """With NaN for the modes up to that rank."""

    def padded(values: Array) -> Array:
        nan = complex("nan+nanj") if xp.iscomplexobj(values) else xp.nan
        return xp.concatenate(
            [values, xp.full((*values.shape[:-1], rank - values.shape[-1]), nan, values.dtype)], -1
        )

    names = ("eigenvalues", "singular_values", "amplitudes", "residuals")
    return cells._replace(**{name: padded(getattr(cells, name)) for name in names})


def _block(rows: int, rank: int) -> int:
    return rows if sweep_solves_exactly(rows, rank + OVERSAMPLING) else rank + OVERSAMPLING


def project_masked(
    windows: HankelOperator,
    basis: Basis,
    frame: Frame,
    rank: int,
    start: Array | None = None,
    steps: Array | int = _MAX_STEPS,
) -> tuple[Any, Projection]:
    """For a window whose length is traced. The SVD's iteration begins at `start` unless that is zero."""
    if not isinstance(basis, HankelSVD):
        return start, basis.project(windows, frame, rank)
    constant, block = stop_gradient(windows), _block(windows.rows, rank)
    start = xp.zeros((windows.rows, block), windows.dtype) if start is None else start

    def tolerance(sigma: Array) -> Array:
        limits = vector_tolerances(sigma) + SWEEP_SUBSPACE_ERROR(sigma)
        return xp.where(sigma <= constant.floor * sigma[0], xp.inf, limits)

    # The training part's vectors are a good start on noisy data. On smooth data a sketch is better.
    cold = ~start.any() | (constant.floor < SUBSPACE_ERROR(frame.dt) / 10)
    start = when(cold, lambda: left_svd(constant.sketch(block))[0], start)
    estimate = subspace_iteration(constant.normal, start, rank, tolerance, steps)
    return estimate.columns, basis.project(windows, frame, rank, estimate)


def _over_windows(function: Callable[..., T], batch: int, *windows: Any) -> T:
    """`vmap`, over so many windows at a time."""
    count = len(jax.tree.leaves(windows)[0])
    if batch >= count:
        return vmap(function)(*windows)
    batches = jax.tree.map(lambda x: x.reshape(-1, batch, *x.shape[1:]), windows)
    results = sequential_map(lambda members: vmap(function)(*members), batches)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def project_windows(
    hankel: HankelOperator,
    starts: Inexact[Array, "windows rows block"],
    steps: Int[Array, ""],
    dt: Array,
    delays: Int[Array, " windows"],
    taus: Float[Array, " windows"] | None,
    basis: Basis,
    layout: Layout,
) -> tuple[Inexact[Array, "windows rows block"], Projection]:
    """Where each window's iteration ended, and its projection at the highest rank."""

    def on_window(start: Array, length: Array, tau: Array | None) -> tuple[Array, Projection]:
        windows = dataclasses.replace(hankel, delays=length)
        end, projection = project_masked(
            windows, basis, Frame.of(windows, dt, tau), layout.rank, start, steps
        )
        return end, projection.with_instruments(windows) if layout.instruments else projection

    return _over_windows(on_window, layout.batch, starts, delays, taus)


def estimate_cells(
    projections: Projection,
    ranks: Int[Array, " ranks"],
    valid: Bool[Array, ""],
    basis: Basis,
    estimator: Estimator,
    layout: Layout,
) -> FittedDynamics:
    def on_window(projection: Projection) -> FittedDynamics:
        return vmap(lambda rank: estimate_at_rank(projection, basis, estimator, rank, valid)[1])(ranks)

    return _over_windows(on_window, layout.batch, projections)


def score_cells(
    prepared: Prepared,
    delays: Int[Array, " windows"],
    projections: tuple[Projection, ...],
    estimates: tuple[FittedDynamics, ...],
    estimator: Estimator,
    layout: Layout,
) -> Cells:
    """The spectrum of the whole record's estimate, and the held-out error of the one before the cut."""
    (training_scaling, scaling), held_out = prepared.scalings, prepared.held_out

    def on_window(
        length: Array, training: Projection, whole: Projection, *estimates: FittedDynamics
    ) -> Cells:
        weights = xp.roll(training.filters.weights, layout.span - length, 0)
        states = Observer(weights.conj())(prepared.histories)

        def on_rank(before_cut: FittedDynamics, estimate: FittedDynamics) -> Cells:
            fields = fields_of(whole, estimate, scaling)
            model = as_computed(Model(**fields, rule=estimator, shortest=length, origin=Origin(real=False)))
            system = before_cut.autonomous_system(training.filters)
            system = system._replace(A=xp.linalg.matrix_power(system.A, layout.stride))
            forecasts = free_response(reading_ahead(system), states, held_out.leads)
            scored = (length <= prepared.reach) & held_out.scored.any() & before_cut.active.any()
            return cell_of(model, error_of(forecasts, held_out, training_scaling), scored)

        return vmap(on_rank)(*estimates)

    return _over_windows(on_window, layout.batch, delays, *projections, *estimates)


# The first two serve both parts of the record, so that their code is compiled once. Optimising the last two
# would make the first sweep wait for as long as ten repeats of it save.
_project, _estimate, _score = (
    compiled(project_windows),
    compiled_unoptimised(estimate_cells),
    compiled_unoptimised(score_cells),
)


class WindowResults(NamedTuple):
    cells: Cells
    before_cut: Projection
    whole: Projection


def run_windows(
    prepared: Prepared,
    dt: Array,
    delays: Int[Array, " windows"],
    taus: Float[Array, " windows"] | None,
    ranks: Int[Array, " ranks"],
    basis: Basis,
    estimator: Estimator,
    layout: Layout,
) -> WindowResults:
    rows, dtype = prepared.windows[0].rows, prepared.windows[0].dtype

    def on_part(
        starts: Any, part: tuple[HankelOperator, Array]
    ) -> tuple[Array, tuple[Projection, FittedDynamics]]:
        ends, projections = _project(part[0], starts, part[1], dt, delays, taus, basis, layout)
        return ends, (projections, _estimate(projections, ranks, prepared.valid, basis, estimator, layout))

    steps = [_TRAINING_STEPS if sweep_approximates_training(rows) else _MAX_STEPS, _MAX_STEPS]
    parts = list(zip(prepared.windows, map(np.int32, steps), strict=True))
    cold: Any = np.zeros((len(delays), rows, _block(rows, layout.rank)), dtype)
    projections, estimates = zip(*scan_list(on_part, cold, parts), strict=True)
    cells = _score(prepared._replace(windows=()), delays, projections, estimates, estimator, layout)
    return WindowResults(cells, *projections)
