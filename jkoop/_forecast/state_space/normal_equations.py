"""The Gauss–Newton terms of a state-space step's error on segments. The Jacobian is never held whole."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..system import with_one
from .segments import Parameters, Segments


def normal_equations(
    segments: Segments, parameters: Parameters
) -> tuple[Float[Array, "parameters parameters"], Float[Array, " parameters"]]:
    """JᵀJ and Jᵀr for the residuals r whose squares add up to `segments.mean_square`.

    The filters act only through each segment's first state, so they enter after the sums over time.
    """
    step, count, states = segments.step(parameters), parameters.filters.size, parameters.filters.shape[1]
    histories = segments.segments.histories(step.memory)
    of_starts, total = _products_over_time(segments, parameters, step.start(histories))
    directions = with_one(histories.reshape(len(histories), -1)) @ segments.whitening
    filters = jnp.einsum("sa,sb,ijs->aibj", directions, directions, of_starts[:, :states])
    mixed = jnp.einsum("sa,iqs->aiq", directions, of_starts[:, states:]).reshape(count, -1)
    both = jnp.block([[filters.reshape(count, count), mixed], [mixed.T, total[states:, states:]]])
    return both[:-1, :-1], both[:-1, -1]


def _products_over_time(
    segments: Segments, parameters: Parameters, first_states: Float[Array, "segments states"]
) -> tuple[Float[Array, "states terms segments"], Float[Array, "terms terms"]]:
    """Sums of products of a residual's derivatives in the first state and the weights, and of itself.

    Those with the first state are kept for each segment. A step has few outputs, so its Jacobian is taken in
    reverse and chained forward. Segments are the last axis, since a CPU is slow over short rows.
    """
    known, weights, (count, states) = segments.segments, parameters[1:], first_states.shape
    sizes = segments.units[states:] * jnp.sqrt(
        known.scored.sum(dtype=first_states.dtype) * known.targets.shape[2]
    )

    def advance(weights: tuple[Array, ...], state: Array, inputs: Array | None) -> tuple[Array, Array]:
        both = jnp.concatenate(segments.step(Parameters(parameters.filters, *weights)).advance(state, inputs))
        return both, both

    jacobians = jax.vmap(jax.jacrev(advance, (0, 1), has_aux=True), (None, 0, 0), (-1, 0))

    def accumulate(carry: Any, now: Any) -> tuple[Any, None]:
        (state, sensitivities, of_starts, total), (inputs, targets, scored) = carry, now
        (by_weights, by_state), both = jacobians(weights, state, inputs)
        direct = jnp.zeros((len(by_state), 1, 1, 1), sizes.dtype), *by_weights

        def chained(part: slice) -> list[Array]:
            return [
                own[part] + sum(by_state[part, i, None, None] * earlier[i] for i in range(states))
                for own, earlier in zip(direct, sensitivities, strict=True)
            ]

        slopes = [one.reshape(len(sizes), -1, count) for one in chained(slice(states, None))]
        terms = jnp.concatenate([*slopes, (both[:, states:] - targets).T[:, None]], 1)
        terms = jnp.where(scored, terms / sizes[:, None, None], 0)
        of_starts += (terms[:, :states, None] * terms[:, None]).sum(0)
        total += jnp.einsum("cps,cqs->pq", terms, terms)
        return (both[:, :states], chained(slice(states)), of_starts, total), None

    identity = jnp.tile(jnp.eye(states, dtype=sizes.dtype)[:, None, :, None], count)
    sensitivities = [identity, *(jnp.zeros((states, *part.shape, count), sizes.dtype) for part in weights)]
    size = states + sum(part.size for part in weights) + 1
    sums = jnp.zeros((states, size, count), sizes.dtype), jnp.zeros((size, size), sizes.dtype)
    by_time = jax.tree.map(lambda part: part.swapaxes(0, 1), (known.inputs, known.targets, known.scored))
    return jax.lax.scan(accumulate, (first_states, sensitivities, *sums), by_time)[0][2:]
