"""Closures scored on every cell of a sweep, from the same origins as the linear models."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._forecast.forecaster import Forecaster
from ..._numerics.compilation import compiled
from ..._numerics.linalg import nan_unless, zero_filled
from ..._subspace.bases.basis import Projection
from .prepare import Cut, Layout, Prepared, error_of


@compiled
def closed_errors(
    closures: tuple[Forecaster, ...],
    projections: list[Projection],
    prepared: Prepared,
    whole: Array,
    training: Array,
    starts: Array,
    cut: Cut,
    delays: Array,
    ranks: Array,
    layout: Layout,
    longest: int,
) -> Float[Array, "windows ranks closures"]:
    """`projections` come in chunks, in order of length. A closure sees nothing from the cut on."""
    scaling, index = prepared.scalings[0], jnp.arange(len(whole))
    whole, training = (scaling.apply_to_record(part, starts) for part in (whole, training))
    training = jnp.where((index < cut.position)[:, None], training, jnp.nan)
    places = jnp.argsort(jnp.argsort(delays))
    before = jax.tree.map(lambda *parts: jnp.concatenate(parts)[places], *projections)
    held_out = prepared.held_out._replace(values=zero_filled(whole))

    def error(closure: Forecaster, analysis: Array) -> Array:
        fitted = closure.fitted(analysis, training, longest * 3 // 4)
        forecasts = fitted.forecast(held_out.histories(fitted.memory), layout.horizon)
        return error_of(forecasts[:, layout.stride - 1 :: layout.stride], held_out, scaling)

    def on_window(closure: Forecaster, projection: Projection, length: Array) -> Array:
        weights = projection.filters.weights
        weights = jnp.roll(weights, len(weights) - length, 0) * projection.above_tolerance
        return jax.lax.map(
            lambda rank: error(closure, weights * (jnp.arange(weights.shape[2]) < rank)), ranks
        )

    def on_grid(closure: Forecaster) -> Array:
        if not closure.uses_coordinates:
            return jnp.full((len(delays), len(ranks)), error(closure, before.filters.weights[0]))
        return jax.lax.map(lambda window: on_window(closure, *window), (before, delays))

    scored = (delays <= prepared.reach) & held_out.scored.any() & prepared.valid
    return nan_unless(scored, jnp.stack([on_grid(closure) for closure in closures], -1))
