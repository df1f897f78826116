"""The one training loop. Optax or Levenberg–Marquardt lowers a loss, and held-out data picks the step."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._numerics.compilation import compiled
from .._numerics.control import member, when
from .._numerics.factorisations import eigh
from .._numerics.platform import platform
from .._numerics.tolerances import LOSS_FLOOR
from .._numerics.tracing import is_tracing, tracers

_STEPS_A_STAGE = 50
"""A stage is one compiled call. Between stages the progress bar moves, with no callback in the loop."""
_DAMPING_FACTORS = (1 / 8, 1 / 2.5, 1, 3, 12, 100)
"""Each step tries its damping times each of these. They share one Jacobian, so few steps are rejected."""
_RECENCY = 16
"""An average weights each step by this power of its number, so it is mostly of the latest tenth."""

TO_RESUME = "To resume, pass the same delays, rank and optimizer, and the same closure or targets, as before."


class Objective(eqx.Module):
    """What to train. Its fields are the data, and the parameters are any pytree of real arrays."""

    @abc.abstractmethod
    def loss(self, parameters: Any, step: Int[Array, ""]) -> Float[Array, ""]:
        """The number of the step draws any minibatch."""

    @abc.abstractmethod
    def held_out_loss(self, parameters: Any) -> Float[Array, ""]: ...

    def penalty(self, parameters: Any) -> Any:
        """It is added to the loss's logarithm."""
        return 0

    def gauss_newton(self, parameters: Any) -> tuple[Array, Array]:
        """For Levenberg–Marquardt: half the curvature and half the gradient of the loss, flattened."""
        raise NotImplementedError

    def of_start(self, number: Int[Array, ""]) -> "Objective":
        """Where several starts train as a batch, with settings of their own."""
        return self

    @property
    def round_off(self) -> float:
        """The loss below which there is nothing left to gain."""
        return 0

    @property
    def runs_in_turn(self) -> bool:
        """Whether `vmap` on a CPU takes its members one by one, since line searches keep a batch waiting."""
        return False


class LevenbergMarquardt(eqx.Module):
    """In place of an Optax optimiser. Its memory is its damping."""


class Schedule(NamedTuple):
    steps_a_round: int = 1
    """Held-out data is scored once a round. A round of one step is scored where its loss was taken."""
    patience: float = math.inf
    """Training ends once the held-out loss has not fallen for so many steps."""


class Descent(NamedTuple):
    """The state of training, from which it can go on."""

    parameters: Any
    memory: Any
    """The optimiser's."""
    best: Any
    best_loss: Float[Array, ""]
    """The least held-out loss so far, which the `best` parameters had."""
    losses: "Losses"
    """The latest."""
    diverged: Bool[Array, ""]
    steps_taken: Int[Array, ""]
    waited: Int[Array, ""]
    """Steps since `best_loss` last fell."""
    average: Any = None
    """A running average of the parameters, which is then scored in their place. It removes the noise of
    minibatches, as a rate that falls to zero would, but needs no last step."""

    @staticmethod
    def at(parameters: Any, optimiser: Any, dtype: Any, averaged: bool = False) -> "Descent":
        unknown = jnp.full((), jnp.nan, dtype)
        return Descent(
            parameters=parameters,
            memory=_first_memory(optimiser, parameters, dtype),
            best=parameters,
            best_loss=jnp.full((), jnp.inf, dtype),
            losses=Losses(unknown, unknown),
            diverged=jnp.array(False),
            steps_taken=jnp.int32(0),
            waited=jnp.int32(0),
            average=parameters if averaged else None,
        )

    def has_ended(self, objective: Objective, schedule: Schedule) -> Any:
        exact = abs(self.losses.training) <= objective.round_off
        return self.diverged | exact | (self.waited >= schedule.patience)


class Losses(NamedTuple):
    training: Float[Any, "..."]
    held_out: Float[Any, "..."]


@functools.cache
def adam() -> Any:
    """The rate falls with the step's number and not towards a last step, so that a run can be resumed."""
    import optax

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(lambda n: 1e-2 / (1 + (n / 300) ** 1.5)))


def _first_memory(optimiser: Any, parameters: Any, dtype: Any) -> Any:
    """With the strong types that a loop needs."""
    import optax

    if isinstance(optimiser, LevenbergMarquardt):
        return jnp.ones((), dtype)
    memory = optimiser.init(parameters)
    if isinstance(memory, optax.LookaheadState):
        raise ValueError(
            "optax.lookahead needs two sets of parameters, and training keeps one. Pass the optimiser that "
            "it wraps."
        )
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), memory)


def train(
    descent: Descent,
    objective: Objective,
    optimiser: Any,
    steps: int,
    bar: Any = None,
    schedule: Schedule | None = None,
) -> tuple[Descent, Losses]:
    """So many more steps, and the losses at each. A `descent` with a leading axis is a batch of starts."""
    schedule = schedule or Schedule()
    size = _STEPS_A_STAGE if schedule.steps_a_round == 1 else schedule.steps_a_round
    counts = np.minimum(size, np.arange(steps, 0, -size)).astype(np.int32)

    def stage(descent: Descent, count: Any) -> tuple[Descent, Losses]:
        return _stage(descent, objective, optimiser, schedule, size, count)

    if is_tracing() or tracers((descent, objective)):
        descent, every = jax.lax.scan(stage, descent, counts)
        return descent, jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:steps], every)
    stages: list[Losses] = []
    for count in counts:
        standing = descent._replace(parameters=None, memory=None, best=None, average=None)
        if stages and np.all(jax.device_get(standing).has_ended(objective, schedule)):
            latest = jax.tree.map(lambda part: np.repeat(part[-1:], size, 0), stages[-1])
        else:
            descent, latest = stage(descent, count)
        stages.append(member(jax.device_get(latest), slice(count)))
        if bar is not None:
            bar.set_postfix(held_out=float(stages[-1].held_out[-1].min()), refresh=False)
            bar.update(int(count))
    return descent, jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *stages))


@compiled
def _stage(
    descent: Descent, objective: Objective, optimiser: Any, schedule: Schedule, size: int, wanted: Array
) -> tuple[Descent, Losses]:
    """So many steps, of which the `wanted` first count. One program then serves any number."""

    def run(descent: Descent, objective: Objective, wanted: Array) -> tuple[Descent, Losses]:
        def one_round(descent: Descent, first: Array) -> tuple[Descent, Losses]:
            idle = jax.tree.map(lambda loss: jnp.full(schedule.steps_a_round, loss), descent.losses)
            going = (first < wanted) & ~descent.has_ended(objective, schedule)
            return when(
                going,
                lambda: _round(descent, objective, optimiser, schedule, wanted - first),
                (descent, idle),
            )

        descent, losses = jax.lax.scan(
            one_round, descent, jnp.arange(0, size, schedule.steps_a_round, jnp.int32)
        )
        return descent, jax.tree.map(jnp.ravel, losses)

    if descent.steps_taken.ndim:
        numbers = jnp.arange(len(descent.steps_taken))
        return jax.vmap(lambda one, number: run(one, objective.of_start(number), wanted), out_axes=(0, 1))(
            descent, numbers
        )
    if not objective.runs_in_turn or platform() != "cpu":
        return run(descent, objective, wanted)
    arrays, static = eqx.partition((descent, objective, wanted), eqx.is_array)
    return jax.custom_batching.sequential_vmap(lambda arrays: run(*eqx.combine(arrays, static)))(arrays)


def _round(
    descent: Descent, objective: Objective, optimiser: Any, schedule: Schedule, wanted: Array
) -> tuple[Descent, Losses]:
    def step(now: Descent, number: Any) -> tuple[Descent, Array]:
        later = _either((number < wanted) & ~now.diverged, _step(now, objective, optimiser), now)
        return later, later.losses.training

    if schedule.steps_a_round == 1:
        later = _step(descent, objective, optimiser)
        scored, training = descent.parameters, later.losses.training[None]
    else:
        later, training = jax.lax.scan(step, descent, jnp.arange(schedule.steps_a_round))
        scored = later.parameters if later.average is None else later.average
    held_out = objective.held_out_loss(scored).astype(training.dtype)
    later = later._replace(losses=later.losses._replace(held_out=held_out))
    improved = later._replace(best=scored, best_loss=held_out, waited=jnp.int32(0))
    return _either(held_out < later.best_loss, improved, later), Losses(
        training, jnp.full_like(training, held_out)
    )


def _step(descent: Descent, objective: Objective, optimiser: Any) -> Descent:
    @jax.jit  # traced and differentiated once, though a line search calls it in two more places
    def value_of(parameters: Any) -> tuple[Array, Array]:
        # Losses span decades. Their logarithm lets one step size suit them all.
        loss = objective.loss(parameters, descent.steps_taken).astype(descent.best_loss.dtype)
        logarithm = jnp.sign(loss) * jnp.log1p(jnp.abs(loss) / LOSS_FLOOR(loss))
        return logarithm + objective.penalty(parameters), loss

    if isinstance(optimiser, LevenbergMarquardt):
        move = _by_levenberg_marquardt(descent, value_of, objective)
    else:
        move = _by_optax(descent, value_of, optimiser)
    moved = descent._replace(parameters=move.parameters, memory=move.memory)
    if descent.average is not None:
        share = (1 + _RECENCY) / (1 + _RECENCY + descent.steps_taken).astype(descent.best_loss.dtype)
        average = jax.tree.map(lambda old, new: old + share * (new - old), descent.average, move.parameters)
        moved = moved._replace(average=average)
    return _either(
        move.sound & ~move.diverged & (jnp.abs(move.loss) > objective.round_off), moved, descent
    )._replace(
        losses=descent.losses._replace(training=move.loss),
        diverged=move.diverged,
        steps_taken=descent.steps_taken + 1,
        waited=descent.waited + 1,
    )


class _Move(NamedTuple):
    parameters: Any
    memory: Any
    loss: Float[Array, ""]
    """Before the move."""
    diverged: Bool[Array, ""]
    sound: Any = True


def _by_optax(descent: Descent, value_of: Callable[[Any], tuple[Array, Array]], optimiser: Any) -> _Move:
    import optax

    def searched(parameters: Any) -> Array:
        value = value_of(parameters)[0]
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    (value, loss), gradient = jax.value_and_grad(value_of, has_aux=True)(descent.parameters)
    changes, memory = optax.with_extra_args_support(optimiser).update(
        gradient, descent.memory, descent.parameters, value=value, grad=gradient, value_fn=searched
    )
    return _Move(
        parameters=optax.apply_updates(descent.parameters, changes),
        memory=memory,
        loss=loss,
        diverged=~jnp.isfinite(value + optax.tree.norm(gradient)),
        sound=~jnp.isnan(optax.tree.norm(changes)),  # at a minimum, a quasi-Newton step divides by zero
    )


def _by_levenberg_marquardt(
    descent: Descent, value_of: Callable[[Any], tuple[Array, Array]], objective: Objective
) -> _Move:
    flat, rebuild = ravel_pytree(descent.parameters)
    curvature, gradient = objective.gauss_newton(descent.parameters)
    curvatures, directions = eigh(curvature)
    dampings = descent.memory * jnp.array([1e3, *_DAMPING_FACTORS], flat.dtype)
    moves = gradient @ directions / (jnp.maximum(curvatures, 0) + dampings[1:, None]) @ directions.T
    trials = jnp.vstack([flat, flat - moves])  # the first stays, and is damped more next time
    values, losses = jax.vmap(lambda trial: value_of(rebuild(trial)))(trials)
    best = jnp.nan_to_num(values, nan=jnp.inf).argmin()
    return _Move(rebuild(trials[best]), jnp.clip(dampings[best], 1e-12, 1e12), losses[0], jnp.array(False))


def _either(condition: Array, first: Descent, second: Descent) -> Descent:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)


def resumable(earlier: Any, fresh: Descent) -> Descent:
    """The earlier state if there is one, which must have the shapes of the fresh one.

    One from a file is a plain tuple of its arrays, since an optimiser's own classes are code.
    """
    if earlier is None:
        return fresh
    leaves, structure = jax.tree.flatten(fresh)
    same_structure = type(earlier) is tuple or len({jax.tree.structure(earlier), structure}) == 1
    if not same_structure or list(map(np.shape, jax.tree.leaves(earlier))) != list(map(np.shape, leaves)):
        raise ValueError(TO_RESUME)
    return jax.tree.unflatten(structure, jax.tree.leaves(earlier))
