"""Model predictive control of the Duffing oscillator: from x = −1, hold x = 0 and then x = 1."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ._nonlinear import duffing_step

TARGETS, AHEAD, LIMIT = np.repeat([0.0, 1.0], [100, 80]), 20, 1.5


def _cost(positions, forces, targets):
    return ((positions - targets) ** 2 + 0.01 * forces**2).sum()


def _planned(advance, state, plan, targets):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, 100))

    def descend(carry, _):
        plan, memory = carry
        gradient = jax.grad(lambda plan: _cost(jax.lax.scan(advance, state, plan)[1], plan, targets))(plan)
        change, memory = optimizer.update(gradient, memory)
        return (jnp.clip(plan + change, -LIMIT, LIMIT), memory), None

    return jax.lax.scan(descend, (plan, optimizer.init(plan)), length=100)[0][0]


def control_cost(model=None, seed=0):
    """The planner has the model and the noisy positions, or with no model the true equations and state."""
    delays, ahead = model.delays if model else 1, jnp.pad(TARGETS, (0, AHEAD), mode="edge")
    noise = 0.01 * np.random.default_rng(seed).normal(size=delays + len(TARGETS))

    def step(carry, now):
        (plant, y, u, plan), (index, error) = carry, now
        advance = (lambda state, force: model.advance(state, force)) if model else duffing_step
        state = model.state(y, inputs=u) if model else plant
        plan = _planned(advance, state, plan, jax.lax.dynamic_slice_in_dim(ahead, index, AHEAD))
        plant, position = duffing_step(plant, plan[0])
        later = (
            jnp.append(y[1:], position + error),
            jnp.append(u[1:], plan[0]),
            jnp.append(plan[1:], plan[-1]),
        )
        return (plant, *later), (position, plan[0])

    first = (jnp.array([-1.0, 0.0]), noise[:delays] - 1, jnp.zeros(delays), jnp.zeros(AHEAD))
    positions, forces = jax.lax.scan(step, first, (np.arange(len(TARGETS)), noise[delays:]))[1]
    return float(_cost(positions, forces, TARGETS)), np.asarray(positions)
