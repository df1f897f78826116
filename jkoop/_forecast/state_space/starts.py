"""Several starts of a state-space step, trained as one batch, each with its best parameters so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._numerics.compilation import compiled
from ..._numerics.factorisations import eigh
from ..._numerics.tracing import is_tracing, tracers
from ..neural import first_memory
from ..simulations import Simulations, overall
from .normal_equations import normal_equations
from .segments import Parameters, Segments

_DAMPING_FACTORS = (1 / 8, 1 / 2.5, 1, 3, 12, 100)
_SHARES_OF_THE_HORIZON = (1, 0.5, 1, 0.2)
"""Segments that outlast the growth of errors make the loss rugged, so some starts get shorter ones."""
_WEIGHT_DECAYS = (50, 200, 10)
"""The best one and the best three on 44 seeded systems of six kinds, clean, noisy and disturbed."""
_STAGE = 5
LEVENBERG_MARQUARDT_STEPS = 120
OPTAX_STEPS_FOR_ONE = 20
"""A first-order step does about as much as this share of a Levenberg–Marquardt one."""
_PATIENCE = 30


class Starts(NamedTuple):
    parameters: Parameters
    memory: Any
    """The damping, or an Optax optimiser's state."""
    settings: tuple[Int[Array, " starts"], Float[Array, " starts"]]
    """The segments' length and the weight decay."""
    best: Parameters
    errors: Float[Array, "starts 2"]
    """The held-out errors of `best`."""
    waited: Int[Array, " starts"]
    """Steps since those last fell."""

    @staticmethod
    def at(parameters: Parameters, settings: tuple[Array, Array], optimizer: Any) -> "Starts":
        def one(parameters: Parameters, settings: tuple[Array, Array]) -> Starts:
            dtype = parameters.linear.dtype
            memory = jnp.ones((), dtype) if optimizer is None else first_memory(optimizer, parameters)
            return Starts(parameters, memory, settings, parameters, jnp.full(2, jnp.inf, dtype), jnp.int32(0))

        return jax.vmap(one)(parameters, settings)

    @staticmethod
    def random(
        segments: Segments,
        key: PRNGKeyArray,
        count: int,
        width: int,
        weight_decay: float | None,
        optimizer: Any,
    ) -> "Starts":
        parameters = jax.vmap(lambda key: segments.first_parameters(key, width))(jax.random.split(key, count))
        leads = np.ceil(np.resize(_SHARES_OF_THE_HORIZON, count) * segments.segments.leads)
        decays = np.resize(_WEIGHT_DECAYS if weight_decay is None else weight_decay, count)
        settings = jnp.asarray(leads, jnp.int32), jnp.asarray(decays, segments.units.dtype)
        return Starts.at(parameters, settings, optimizer)


def _levenberg_marquardt(
    segments: Segments, parameters: Parameters, damping: Array
) -> tuple[Parameters, Array]:
    """Several dampings share one Jacobian, so few steps are rejected, and a batch keeps pace."""
    (flat, rebuild), penalties = ravel_pytree(parameters), segments.penalties(parameters)
    (gram, gradient), variance = (
        normal_equations(segments, parameters),
        segments.floored_mean_square(parameters),
    )
    curvatures, directions = eigh(gram / variance + jnp.diag(penalties))
    slopes = (gradient / variance + penalties * flat) @ directions
    dampings = damping * jnp.array([1e3, *_DAMPING_FACTORS], flat.dtype)
    moves = slopes / (jnp.maximum(curvatures, 0) + dampings[1:, None]) @ directions.T
    trials = jnp.vstack([flat, flat - moves])  # the first stays, and is damped more next time
    best = jnp.nan_to_num(jax.vmap(lambda trial: segments.loss(rebuild(trial)))(trials), nan=jnp.inf).argmin()
    return rebuild(trials[best]), jnp.clip(dampings[best], 1e-12, 1e12)


def _by_optax(
    segments: Segments, parameters: Parameters, memory: Any, optimizer: Any
) -> tuple[Parameters, Any]:
    import optax

    value, gradient = jax.value_and_grad(segments.loss)(parameters)
    extras = dict(value=value, grad=gradient, value_fn=segments.loss)
    changes, later = optax.with_extra_args_support(optimizer).update(gradient, memory, parameters, **extras)
    sound = jnp.isfinite(value + optax.tree.norm(changes))
    return optax.tree.where(sound, (optax.apply_updates(parameters, changes), later), (parameters, memory))


def _patience(optimizer: Any) -> int:
    return _PATIENCE * (1 if optimizer is None else OPTAX_STEPS_FOR_ONE)


@compiled
def _stage(
    starts: Starts, segments: Segments, held_out: Simulations, optimizer: Any, steps: int, wanted: Array
) -> tuple[Starts, Float[Array, "steps starts 2"]]:
    """So many steps, of which the `wanted` first count, and then one held-out simulation.

    That simulation is far longer than the segments, so on a GPU it would be nearly all of each step's time.
    """

    def either(condition: Array, first: Any, second: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)

    def train(start: Starts) -> tuple[Starts, Array]:
        own, patient = segments.for_start(*start.settings), start.waited < _patience(optimizer)

        def step(now: tuple[Parameters, Any], number: Array) -> tuple[tuple[Parameters, Any], Array]:
            moved = _levenberg_marquardt(own, *now) if optimizer is None else _by_optax(own, *now, optimizer)
            return either(patient & (number < wanted), moved, now), own.mean_square(now[0])

        (parameters, memory), losses = jax.lax.scan(step, (start.parameters, start.memory), jnp.arange(steps))
        errors = held_out.errors(lambda part: part.forecasts(segments.step(parameters)))
        moved = start._replace(parameters=parameters, memory=memory, waited=start.waited + wanted)
        best = moved._replace(best=parameters, errors=errors, waited=0 * start.waited)
        later = either(overall(errors) < overall(start.errors), best, moved)
        return later, jnp.stack([losses, jnp.full_like(losses, overall(errors) ** 2)], 1)

    return jax.vmap(train, out_axes=(0, 1))(starts)


def trained(
    starts: Starts, segments: Segments, held_out: Simulations, optimizer: Any, steps: int, bar: Any
) -> tuple[Starts, Float[Array, "steps starts 2"]]:
    """The starts, each step's training loss, and the held-out loss at the end of its stage."""
    size = _STAGE * (1 if optimizer is None else OPTAX_STEPS_FOR_ONE)
    counts = np.minimum(size, np.arange(steps, 0, -size)).astype(np.int32)

    def stage(starts: Starts, count: Any) -> tuple[Starts, Array]:
        return _stage(starts, segments, held_out, optimizer, size, count)

    if is_tracing() or tracers((starts, segments)):
        starts, every = jax.lax.scan(stage, starts, counts)
        return starts, every.reshape(-1, *every.shape[2:])[:steps]
    losses: list[np.ndarray] = []
    for count in counts:
        if not losses or np.asarray(starts.waited).min() < _patience(optimizer):
            starts, latest = stage(starts, count)
            losses += list(np.asarray(latest)[:count])
            bar.set_postfix(held_out=float(losses[-1][:, 1].min()) ** 0.5, refresh=False)
        bar.update(int(count))
    return starts, jnp.asarray(np.array(losses + losses[-1:] * (steps - len(losses))))
