"""The bootstrap of a model with inputs: blocks of outputs are resampled together with their own inputs.

It simulates nothing, so it needs no model of the noise, and holds for integrators too.
"""

from typing import Any

import jax
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from .._closures.validation import Validation
from .._hankel.blocks import chunk_samples
from .._inputs.choosing import simulated
from .._inputs.estimate import identified
from .._inputs.instruments import instrumented
from .._inputs.recipe import WithInputs, has_instruments
from .._model.forecaster import forecast_one, forecaster_of
from .._model.history import whole_history
from .._model.model import Model
from .._model.recipe import recipe_of
from .._model.spectrum import nearest_rates
from .._numerics.control import sequential_map, slices
from .._numerics.dispatch import numpy_or_jit
from .._numerics.linalg import nan_unless
from .._numerics.namespace import xp
from .._record.record import Record

_BLOCKS = 40
"""Fewer give too rough a spread. More, and so shorter, would cut the errors' correlation."""


def paired_errors(
    model: Model, joint: Record, ahead: Any, key: PRNGKeyArray, draws: int, block: int | None
) -> tuple[Complex[Array, "draws rank"], Any, Any]:
    """The draws' errors in the rates; the forecast under the inputs `ahead`; and their errors in that."""
    recipe, past = recipe_of(model), model.delays * has_instruments(joint, model._input_count, model.delays)
    assert isinstance(recipe, WithInputs)
    span = past + model.delays + 1
    windows = joint.length - span + 1
    block = min(block or max(windows // _BLOCKS, span), max(windows // 4, 1))
    starts = jax.random.randint(key, (draws, windows // block), 0, windows - block + 1)
    end = joint.starts[-1] + joint.lengths[-1]
    history = None if ahead is None else whole_history(model, forecaster_of(model), joint.values, end)
    settings = (block + span - 1, past, recipe.basis, chunk_samples())
    return _errors(model, joint.values, starts, history, ahead, *settings)


@numpy_or_jit
def _errors(
    model: Model,
    values: Array,
    starts: Array,
    history: Any,
    ahead: Any,
    size: int,
    past: int,
    basis: Any,
    chunk: int,
) -> tuple[Array, Any, Any]:
    count, first = model._input_count, xp.zeros(1, xp.int32)

    def forecast(model: Model) -> Float[Array, "steps channels"] | None:
        return (
            None
            if ahead is None
            else forecast_one(forecaster_of(model), model, history, first, len(ahead), ahead)
        )

    def draw(starts: Array) -> tuple[Array, Any]:
        blocks = xp.pad(
            slices(values, starts, size).swapaxes(1, 2), ((0, 0), (0, 1), (0, 0)), constant_values=xp.nan
        )
        data = instrumented(
            blocks.reshape(-1, values.shape[1]), first, count, model.delays, past, model.scaling.choice, chunk
        )
        other = identified(data, model.dt, model.rank, basis, model.rule, model.shortest, model.origin)
        return nearest_rates(model.spectrum, other.spectrum) - model.spectrum.rates, forecast(other)

    (rate_errors, forecasts), own = sequential_map(draw, starts), forecast(model)
    if own is None:
        return rate_errors, None, None
    # The noise that the forecast cannot know is taken from the model's errors along the record.
    origins = Validation.of(values, 0, model.delays, len(ahead), len(starts), count)
    misses = nan_unless(origins.scored, simulated(model, origins) - origins.targets)
    return rate_errors, own, forecasts - own + misses
