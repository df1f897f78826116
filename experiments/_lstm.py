"""The peer for a field from sensors: SHRED's two LSTM layers of 64 units, and its decoder of 350 and 400."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

COMPONENTS, UNITS = 20, 64
STEPS_A_ROUND = 20
RATE = 1e-2
"""On the validation runs a third of it did worse, and three times it no better."""


class Shred(eqx.Module):
    cells: list
    layers: list

    def __init__(self, sensors, key):
        keys = iter(jax.random.split(key, 5))
        self.cells = [eqx.nn.LSTMCell(size, UNITS, key=next(keys)) for size in (sensors, UNITS)]
        shapes = ((UNITS, 350), (350, 400), (400, COMPONENTS))
        self.layers = [eqx.nn.Linear(*shape, key=next(keys)) for shape in shapes]

    def __call__(self, samples, last_only):
        for cell in self.cells:

            def advance(state, sample, cell=cell):
                state = cell(sample, state)
                return state, state[0]

            samples = jax.lax.scan(advance, (jnp.zeros(UNITS),) * 2, samples)[1]
        hidden = samples[-1:] if last_only else samples
        for layer in self.layers[:-1]:
            hidden = jax.nn.relu(jax.vmap(layer)(hidden))
        return jax.vmap(self.layers[-1])(hidden)


def trained_lstm(sensors, field, held_out, seconds, delays=None):
    """A function from sensors to the field. Its rate falls to zero as the time runs out.

    With `delays` it reads each window afresh, as SHRED does. Without, it runs along whole trajectories, which
    gives far more samples in the same time, and a memory with no limit.
    """
    began = time.perf_counter()
    snapshots = field[~held_out].reshape(-1, field.shape[2])
    mean, (variances, vectors) = snapshots.mean(0), np.linalg.eigh(np.cov(snapshots.T))
    directions = (vectors[:, -COMPONENTS:] * variances[-COMPONENTS:].mean() ** 0.5).astype(field.dtype)
    level, spread = sensors[~held_out].mean((0, 1)), sensors[~held_out].std((0, 1))

    def sequences(y):
        scaled = (y - level) / spread
        if delays is None:
            return scaled
        padded = np.pad(scaled, ((0, 0), (delays - 1, 0), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, delays, 1)
        return windows.swapaxes(2, 3).reshape(-1, delays, y.shape[2])

    def pairs(which):
        inputs = sequences(sensors[which])
        wanted = (field[which] - mean) @ np.linalg.pinv(directions).T
        return jnp.asarray(inputs), jnp.asarray(wanted.reshape(len(inputs), -1, COMPONENTS))

    outputs = eqx.filter_jit(lambda network, x: jax.vmap(lambda one: network(one, delays is not None))(x))

    def loss(network, x, wanted):
        return jnp.linalg.norm(outputs(network, x) - wanted, axis=2).mean()

    training, validation, batch = pairs(~held_out), pairs(held_out), 64 if delays else 8
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(1.0, weight_decay=0.05))

    @jax.jit
    def one_round(state, training, rate, key):
        def step(state, picks):
            network, memory = state
            gradient = jax.grad(loss)(network, *(part[picks] for part in training))
            changes, memory = optimiser.update(gradient, memory, network)
            return (optax.apply_updates(network, optax.tree.scale(rate, changes)), memory), None

        return jax.lax.scan(
            step, state, jax.random.randint(key, (STEPS_A_ROUND, batch), 0, len(training[0]))
        )[0]

    network = Shred(sensors.shape[2], jax.random.key(0))
    state, rounds, kept = (network, optimiser.init(network)), 0, {}
    while (share := (time.perf_counter() - began) / seconds) < 1 or not rounds:
        rate = RATE * min(1, (rounds + 1) / 3) * np.cos(np.pi / 2 * min(share, 0.99)) ** 2
        state = jax.block_until_ready(one_round(state, training, np.float32(rate), jax.random.key(rounds)))
        kept[int(10 * share)], rounds = state[0], rounds + 1
    best = min(kept.values(), key=lambda one: float(loss(one, *validation)))
    return lambda y: np.asarray(outputs(best, sequences(y))).reshape(*y.shape[:2], -1) @ directions.T + mean
