"""The compiled sweep: two summaries of the record, a small problem for each window, a mask for each rank."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._bases.basis import Basis, Projection
from .._bases.hankel_svd import HankelSVD
from .._estimators.estimator import Estimator
from .._hankel.compressed import compress
from .._hankel.hankel import Hankel, zero_filled
from .._hankel.operator import HankelOperator
from .._hankel.problem import frame_of, shortest_trajectory, valid_step
from .._model.assemble import assemble, truncate
from .._model.modal import nan_unless
from .._model.model import Origin
from .._numerics.dispatch import compiled, stop_gradient, when
from .._numerics.factorisations import left_svd
from .._numerics.linalg import epsilon, safe_sqrt
from .._record.scaling import Preprocess, Scaling, sample_numbers, scaled
from .._record.source import Gaps, InMemory
from .._solvers.iteration import subspace_iteration
from .._solvers.solver import OVERSAMPLING
from .._support.status import Status, flag
from .holdout import Cut, Holdout, forecast_error, holdout_forecasts, mean_square, start_states

_MAX_STEPS = 24
# The fit before the cut only has to forecast. Where steps are dear it takes few, and may skip a few windows.
_DEAR_ROWS, _FEW_STEPS, _SKIPPED_SHARE = 900, 2, 0.03
_EXACT_ROWS = 128


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that sets the program's shapes."""

    span: int
    rank: int
    horizon: int
    segments: int
    edges: int | None
    """Room for the windows near the ends of segments, or None to pass over the record for each window."""
    batch: int
    chunk: int


class Prepared(NamedTuple):
    """`windows` and `scalings` have a leading axis: the part before the cut, then the whole record."""

    windows: Any
    scalings: Scaling
    holdout: Holdout
    reach: Int[Array, ""]
    valid: Bool[Array, ""]
    shortest: Int[Array, ""]
    mean_error: Float[Array, ""]


class Cells(NamedTuple):
    eigenvalues: Complex[Array, "windows ranks rank"]
    singular_values: Float[Array, "windows ranks rank"]
    amplitudes: Float[Array, "windows ranks rank"]
    residuals: Float[Array, "windows ranks rank"]
    closure_error: Float[Array, "windows ranks"]
    antisymmetry_defect: Float[Array, "windows ranks"]
    forecast_error: Float[Array, "windows ranks"]
    status: Int[Array, "windows ranks"]


@compiled
def prepare(
    whole: Array,
    training: Array,
    measured: Array,
    starts: Array,
    cut: Cut,
    dt: Array,
    preprocess: Preprocess,
    layout: Layout,
) -> Prepared:
    index = jnp.arange(len(whole))
    clock = sample_numbers(index, starts)

    def summarise(part: tuple[Array, Array]) -> tuple[Any, Scaling, Array]:
        values, spare = part
        view, finite = scaled(InMemory(values, layout.span), starts, preprocess)
        values = view.scaling.apply(values, clock)
        if layout.edges is None:
            hankel = Hankel.of(InMemory(values, layout.span), layout.span, Gaps(), layout.chunk)
            return dataclasses.replace(hankel, delays=jnp.int32(layout.span)), view.scaling, finite
        nested = compress(values, layout.span, layout.rank, layout.segments, layout.edges, layout.chunk)
        nested = nested.without_edges_under(spare)
        return nested, view.scaling, finite & nested.complete

    skipped = _SKIPPED_SHARE * (layout.span * whole.shape[1] > _DEAR_ROWS)
    before = jnp.where((index < cut.position)[:, None], training, jnp.nan)
    windows, scalings, sound = jax.lax.map(summarise, (jnp.stack([before, whole]), jnp.array([skipped, 0.0])))
    training_scaling = _part(scalings, 0)
    holdout = holdout_forecasts(
        training_scaling.apply(whole, clock),
        training_scaling.apply(measured, clock),
        cut,
        layout.span,
        layout.horizon,
    )
    seen = training_scaling.apply(before, clock)
    mean = zero_filled(seen).sum(0) / jnp.maximum((~jnp.isnan(seen)).sum(0), 1)
    mean_error = training_scaling.unit * safe_sqrt(
        mean_square(training_scaling.gain * (holdout.targets - mean), holdout)
    )
    shortest = shortest_trajectory(starts, len(whole))
    valid = sound.all() & valid_step(dt)
    return Prepared(windows, scalings, holdout, jnp.asarray(cut.reach), valid, shortest, mean_error)


def _project(
    both: HankelOperator, basis: Basis, dt: Array, tau: Array | None, delays: Array, rank: int
) -> tuple[Projection, Projection]:
    """One window's projections: of the part before the cut, and of the whole record."""
    frame = frame_of(dt, tau, delays, both.span, both.channels)
    # A block that fills the space is exact at once, and in a small space that costs little.
    block = rank + OVERSAMPLING if both.rows > max(_EXACT_ROWS, 2 * (rank + OVERSAMPLING)) else both.rows

    def project(start: Array, part: tuple[HankelOperator, Array, Array]) -> tuple[Array, Projection]:
        windows, (steps, warm) = eqx.tree_at(lambda w: w.delays, part[0], delays), part[1:]
        if not isinstance(basis, HankelSVD):
            return start, basis.project(windows, frame, rank)
        still = stop_gradient(windows)
        # The training part's vectors are a head start on noisy data. On smooth data a sketch is better.
        cold = ~warm | (still.floor < epsilon(dt) ** 0.6)
        estimate = subspace_iteration(
            still.normal,
            when(cold, lambda: left_svd(still.sketch(block))[0], start),
            rank,
            still.floor,
            steps,
        )
        return estimate.columns, basis.project(windows, frame, rank, estimate)

    steps = [_FEW_STEPS if both.rows > _DEAR_ROWS else _MAX_STEPS, _MAX_STEPS]
    parts = (both, jnp.array(steps), jnp.array([False, True]))
    projections = jax.lax.scan(project, jnp.zeros((both.rows, block), both.dtype), parts)[1]
    return _part(projections, 0), _part(projections, 1)


def _part(both: Any, index: int) -> Any:
    return jax.tree.map(lambda x: x[index], both)


@compiled
def run_windows(
    prepared: Prepared,
    dt: Array,
    delays: Int[Array, " windows"],
    taus: Float[Array, " windows"] | None,
    ranks: Int[Array, " ranks"],
    basis: Basis,
    estimator: Estimator,
    layout: Layout,
) -> tuple[Cells, Projection]:
    """Every cell of these windows, and each window's projection at the highest rank."""
    training_scaling, scaling = _part(prepared.scalings, 0), _part(prepared.scalings, 1)
    holdout = prepared.holdout

    def on_window(window: tuple[Array, Array | None]) -> tuple[Cells, Projection]:
        length, tau = window
        training, whole = _project(prepared.windows, basis, dt, tau, length, layout.rank)
        states = start_states(training.filters, holdout, length)

        def on_rank(rank: Array) -> Cells:
            model = assemble(
                whole, basis, estimator, rank, prepared.valid, scaling, prepared.shortest, Origin(False)
            )
            filters, moments, active, _ = truncate(training, basis, rank, prepared.valid)
            step = estimator.estimate(filters, moments, active).step(moments.scales, active)
            error = forecast_error(
                step, training.filters.samples[length - 1], states, holdout, training_scaling.gain
            )
            scored = (length <= prepared.reach) & holdout.scored.any() & active.any()
            fitted = model.active.any()
            return Cells(
                model.eigenvalues,
                nan_unless(model.active, model.singular_values),
                nan_unless(model.spectrum.mode_mask, model.spectrum.amplitudes * scaling.unit),
                model.residuals,
                nan_unless(fitted, model.closure_error),
                nan_unless(fitted, model.antisymmetry_defect),
                nan_unless(scored, error * training_scaling.unit),
                model.status | flag(~scored, Status.UNSCORED),
            )

        return jax.vmap(on_rank)(ranks), whole

    if layout.batch >= len(delays):
        return jax.vmap(on_window)((delays, taus))
    batches = jax.tree.map(lambda x: x.reshape(-1, layout.batch), (delays, taus))
    results = jax.lax.map(jax.vmap(on_window), batches)
    return jax.tree.map(lambda x: x.reshape(len(delays), *x.shape[2:]), results)
