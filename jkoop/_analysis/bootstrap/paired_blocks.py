"""The bootstrap of a model with inputs: blocks of outputs are resampled together with their own inputs.

It simulates nothing, so it holds under feedback, for any noise, and for integrators too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Complex, Float, Inexact, Int, PRNGKeyArray

from ..._data.record import Record
from ..._estimate.inputs.instruments import Instrumented, instrumented
from ..._estimate.inputs.optimal_model import estimate_at, lag_moments_of, optimum_from
from ..._estimate.inputs.plan import InputPlan, layout_for, regressed, without_outliers
from ..._estimate.inputs.prediction_error import damped_solve
from ..._estimate.inputs.predictor import descents_by_block
from ..._estimate.inputs.realisation import identified
from ..._estimate.inputs.stretches import Layout, Stretches
from ..._forecast.held_out import HeldOut
from ..._model.forecaster import forecast_one, forecaster_of, held_out_forecasts
from ..._model.history import whole_history
from ..._model.inputs import scaled_values
from ..._model.model import Model
from ..._model.plan import plan_of
from ..._numerics.control import sequential_map, slices, when
from ..._numerics.dispatch import dispatched
from ..._numerics.namespace import xp
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.spectrum import nearest_rates

_BLOCKS = 40
"""Fewer give too rough a spread. More, and so shorter, would cut the errors' correlation."""

_Outcome = Callable[[Model], Any]


class _Blocks(NamedTuple):
    starts: Int[Array, "draws blocks"]
    size: int
    """In samples, with the windows of its last ones."""
    chunk: int


class _Weights(NamedTuple):
    """For the blocks of the prediction errors."""

    values: Float[Array, "blocks draws"]
    layout: Layout
    size: int


def paired_errors(
    model: Model, joint: Record, ahead: Any, key: PRNGKeyArray, draws: int, block: int | None
) -> tuple[Complex[Array, "draws rank"], Any, Any]:
    """The draws' errors in the rates; the forecast under the inputs `ahead`; and their errors in that."""
    plan, count = plan_of(model).for_spectrum(), model._input_count
    assert isinstance(plan, InputPlan)
    layout = None if model.noise is None else layout_for(joint, count, model.delays, model.rank)
    joint = joint if layout is None else without_outliers(joint, count)[0]
    data = regressed(joint, count, model.delays, model.scaling.choice)
    span = data.past + model.delays + 1
    windows = joint.length - span + 1
    block = min(block or max(windows // _BLOCKS, span), max(windows // 4, 1))
    starts = jax.random.randint(key, (draws, windows // block), 0, windows - block + 1)
    blocks, weights = _Blocks(starts, block + span - 1, chunk_samples()), None
    if layout is not None:
        # The blocks come first, so that the spare rows of a traced record change no other weight.
        shape = (layout.groups * layout.rows * -(-layout.length // block), draws)
        weights = _Weights(jax.random.normal(key, shape, model.dt.dtype), layout, block)
    end = joint.starts[-1] + joint.lengths[-1]
    history = None if ahead is None else whole_history(model, forecaster_of(model), joint.values, end)
    return _errors(model, data, joint.values, joint.starts, history, ahead, blocks, weights, plan.basis)


@dispatched
def _errors(
    model: Model,
    data: Instrumented,
    values: Array,
    starts: Array,
    history: Any,
    ahead: Any,
    blocks: _Blocks,
    weights: _Weights | None,
    basis: Any,
) -> tuple[Array, Any, Any]:
    def forecast(model: Model) -> Inexact[Array, "steps channels"] | None:
        if ahead is None:
            return None
        return forecast_one(forecaster_of(model), model, history, xp.zeros(1, xp.int32), len(ahead), ahead)

    def outcome(other: Model) -> tuple[Array, Any]:
        return nearest_rates(model.spectrum, other.spectrum) - model.spectrum.rates, forecast(other)

    def refitted() -> Any:
        return _refitted(outcome, model, values, blocks, data.past, basis)

    def reweighted() -> Any:
        assert weights is not None
        return _reweighted(outcome, model, data, scaled_values(model, values, starts), weights)

    if weights is None:
        rate_errors, forecasts = refitted()
    else:
        # A clean record keeps the subspace estimate.
        blank = jax.tree.map(
            lambda one: xp.zeros((len(blocks.starts), *one.shape), one.dtype), outcome(model)
        )
        rate_errors, forecasts = when(model.method == 0, refitted, when(model.method != 0, reweighted, blank))
    own = forecast(model)
    if own is None:
        return rate_errors, None, None
    # The noise that the forecast cannot know is taken from the model's errors along the record.
    everywhere = xp.ones(len(values), bool)
    origins = HeldOut.among(
        values,
        everywhere,
        reach=model.delays,
        leads=len(ahead),
        origins=len(blocks.starts),
        inputs=model._input_count,
    )
    misses = origins.misses(held_out_forecasts(model, origins))
    return rate_errors, own, forecasts - own + misses


def _refitted(outcome: _Outcome, model: Model, values: Array, blocks: _Blocks, past: int, basis: Any) -> Any:
    """Of the subspace estimate, on each draw's blocks."""
    settings = (model._input_count, model.delays, past, model.scaling.choice, blocks.chunk)

    def draw(starts: Array) -> Any:
        drawn = slices(values, starts, blocks.size).swapaxes(1, 2)
        drawn = xp.pad(drawn, ((0, 0), (0, 1), (0, 0)), constant_values=xp.nan)
        data = instrumented(drawn.reshape(-1, values.shape[1]), xp.zeros(1, xp.int32), *settings)
        return outcome(
            identified(data, model.dt, model.rank, basis, model.rule, model.shortest, model.origin).model
        )

    return sequential_map(draw, blocks.starts)


def _reweighted(outcome: _Outcome, model: Model, data: Instrumented, values: Array, weights: _Weights) -> Any:
    """Of the least prediction error, one Gauss–Newton step after its blocks are weighted at random."""
    stretches, mean = Stretches.of(values, model._input_count, weights.layout)
    optimum = optimum_from(model, stretches, lag_moments_of(stretches), exact=True)
    predictor = optimum.predictor
    descents = descents_by_block(predictor, stretches, weights.size).T @ weights.values
    changes = damped_solve(optimum.equations.curvature, descents, optimum.structure.free(predictor))

    def draw(change: Array) -> Any:
        moved = optimum._replace(predictor=predictor.with_flat(predictor.flat + change))
        return outcome(estimate_at(moved, stretches, mean, data, model).model)

    return sequential_map(draw, changes.T)
