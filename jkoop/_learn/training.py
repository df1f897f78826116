"""The compiled training loop."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from .._forecast.neural import first_memory
from .._numerics.compilation import compiled, compiled_unoptimised
from .._numerics.control import when
from .._numerics.conversion import Converted, is_users
from .._numerics.platform import platform
from .._numerics.tolerances import EPSILON, LOSS_FLOOR
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.basis import Frame
from .._subspace.bases.continuous import under_sum
from .._subspace.bases.learnable import Learnable
from ..losses import Examples, Loss

# One object, so that a second run finds the first's compiled loop.
DEFAULT_OPTIMIZER = optax.lbfgs(memory_size=20)


class TrainingState(NamedTuple):
    family: AnalyticBasis
    optimizer: Any
    best: AnalyticBasis
    best_loss: Float[Array, ""]
    diverged: Bool[Array, ""]


class TrainingProblem(NamedTuple):
    training: Examples
    validation: Examples
    dt: Float[Array, ""]
    rank: int
    loss: Loss

    @property
    def frame(self) -> Frame:
        delays, channels, _ = self.training.windows.shape
        return Frame(self.dt, jnp.asarray((delays - 1) / 2, self.dt.dtype), delays, delays, channels)

    @property
    def round_off(self) -> float:
        """The loss below which there is nothing left to gain. A forecast's round-off grows with its lead."""
        return max(LOSS_FLOOR(self.dt), (10 * EPSILON(self.dt) * len(self.training.future)) ** 2)

    def with_converted_loss(self, family: AnalyticBasis) -> "TrainingProblem":
        if not is_users(self.loss):
            return self

        def filters() -> Any:
            like = self.training.windows[..., :1].repeat(self.rank, 2)
            whole = (
                family.matching(like, slice(None), alone=True) if isinstance(family, Learnable) else family
            )
            return under_sum(whole, self.frame, self.rank)

        return self._replace(loss=Converted.of(self.loss, jax.eval_shape(filters), self.training))

    def losses(self, family: AnalyticBasis) -> tuple[Array, Array]:
        filters = under_sum(family, self.frame, self.rank)
        independent = (jnp.diagonal(filters.mixing) != 0).all()
        parts = (self.training, self.validation)
        first, second = (jnp.where(independent, self.loss(filters, part), jnp.nan) for part in parts)
        return first.astype(self.dt.dtype), second.astype(self.dt.dtype)


def as_reals(family: AnalyticBasis) -> tuple[Any, Any]:
    """The trainable leaves, complex ones as two real parts, and the function that puts them back."""
    leaves, structure = jax.tree.flatten(family)
    fixed = {id(leaf) for leaf in getattr(family, "fixed", ())}
    trained = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf) and id(leaf) not in fixed]

    def rebuild(reals: list[Array]) -> AnalyticBasis:
        new = {
            i: jax.lax.complex(x[0], x[1]) if jnp.iscomplexobj(leaves[i]) else x
            for i, x in zip(trained, reals, strict=True)
        }
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [
        jnp.stack([leaves[i].real, leaves[i].imag]) if jnp.iscomplexobj(leaves[i]) else leaves[i]
        for i in trained
    ], rebuild


@compiled_unoptimised
def first_state(family: AnalyticBasis, optimizer: Any, dtype: Any) -> TrainingState:
    reals = as_reals(family)[0]
    if not reals:
        raise ValueError(
            "The basis has no parameters to train. Give it floating-point arrays, as an Equinox module has."
        )
    return TrainingState(
        family, first_memory(optimizer, reals), family, jnp.asarray(jnp.inf, dtype), jnp.array(False)
    )


@compiled
def train(
    state: TrainingState, problem: TrainingProblem, optimizer: Any, steps: int
) -> tuple[TrainingState, tuple[Array, Array]]:
    """A batch waits at each step for its longest line search, so on a CPU `vmap` runs members in turn."""
    if platform() != "cpu":
        return _train(state, problem, optimizer, steps)
    arrays, static = eqx.partition((state, problem), eqx.is_array)

    @jax.custom_batching.sequential_vmap
    def in_turn(arrays: Any) -> Any:
        state, problem = eqx.combine(arrays, static)
        return eqx.filter(_train(state, problem, optimizer, steps), eqx.is_array)

    new, losses = in_turn(arrays)
    return eqx.combine(new, static[0]), losses


def _train(
    state: TrainingState, problem: TrainingProblem, optimizer: Any, steps: int
) -> tuple[TrainingState, tuple[Array, Array]]:
    """Each step scores the present parameters and then moves them. A finished run stands still."""
    update = optax.with_extra_args_support(optimizer).update

    def choose(condition: Array, first: Any, second: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)

    def step(state: TrainingState) -> tuple[TrainingState, tuple[Array, Array]]:
        reals, rebuild = as_reals(state.family)

        @jax.jit  # traced and differentiated once, though the line search calls it in two more places
        def objective(reals: list[Array]) -> tuple[Array, tuple[Array, Array]]:
            losses = problem.losses(rebuild(reals))
            # Losses span decades. Their logarithm lets one step size suit them all.
            logarithm = jnp.sign(losses[0]) * jnp.log1p(jnp.abs(losses[0]) / LOSS_FLOOR(losses[0]))
            return logarithm, losses

        def searched(reals: list[Array]) -> Array:
            value = objective(reals)[0]
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        (value, losses), gradient = jax.value_and_grad(objective, has_aux=True)(reals)
        diverged = state.diverged | ~jnp.isfinite(value + optax.tree.norm(gradient))
        unchanged = (state.family, state.optimizer)

        def move() -> tuple[AnalyticBasis, Any]:
            changes, memory = update(
                gradient, state.optimizer, reals, value=value, grad=gradient, value_fn=searched
            )
            # At a minimum, a quasi-Newton step divides by zero.
            sound = ~jnp.isnan(optax.tree.norm(changes))
            return choose(sound, (rebuild(optax.apply_updates(reals, changes)), memory), unchanged)

        moved = when(~diverged & (jnp.abs(losses[0]) > problem.round_off), move, unchanged)
        best = choose(losses[1] < state.best_loss, (state.family, losses[1]), (state.best, state.best_loss))
        return TrainingState._make([*moved, *best, diverged]), losses

    def unless_finished(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state, losses = carry
        finished = state.diverged | (jnp.abs(losses[0]) <= problem.round_off)
        carry = when(~finished, lambda: step(state), carry)
        return carry, carry[1]

    unknown = jnp.full((), jnp.nan, problem.dt.dtype)
    (state, _), losses = jax.lax.scan(unless_finished, (state, (unknown, unknown)), length=steps)
    return state, losses
