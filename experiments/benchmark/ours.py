"""jkoop's side of each measurement."""

import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jkoop
from jkoop._model.plan import Estimate
from jkoop._subspace.hankel.blocks import chunk_samples, contract, fast_length

from .._misleading import score
from .._planted import planted
from .measure import peak_gigabytes, seconds, timed


def fit(path, dt, delays, rank):
    y = np.load(path)

    def call():
        model = jkoop.fit(y, dt, delays=delays, rank=rank)
        return model.eigenvalues, model

    figures, (eigenvalues, model) = timed(call)
    return figures, {"eigenvalues": np.asarray(eigenvalues), "sigma": np.asarray(model.singular_values)}


def explore(path, dt, cases):
    y = np.load(path)

    def call():
        models = [
            (jkoop.fit(y[:length], dt, delays=delays, rank=rank), length) for length, delays, rank in cases
        ]
        return [(repr(model), model.forecast(y[:length], 100)) for model, length in models]

    return {"first": seconds(call)[0]}


def first_fit(path, dt):
    """With no settings. It returns the trusted rates too."""
    y = np.load(path)
    warnings.simplefilter("ignore", jkoop.JkoopWarning)  # Lorenz has no steady mode
    first, model = seconds(lambda: jkoop.fit(y, dt, progress=False))
    trusted = np.asarray(model.eigenvalues)[np.asarray(model.trusted)]
    return {"first": first, "gigabytes": peak_gigabytes(), "trusted": len(trusted)}, trusted * dt


def scored_fit(case):
    warnings.simplefilter("ignore", jkoop.JkoopWarning)
    first, model = seconds(lambda: jkoop.fit(case.y, case.dt, progress=False))
    found = {"wanted": len(case.wanted), "found": len(case.wanted) - score(case, model)[0]}
    return {"first": first, "gigabytes": peak_gigabytes(), "trusted": int(np.sum(model.trusted))} | found


def damping(y, dt):
    first, model = seconds(lambda: jkoop.fit(y, dt, progress=False))
    return first, [
        np.asarray(x)[np.asarray(model.trusted)] for x in (model.frequencies, model.damping_ratios)
    ]


def refits(count, length):
    """Ring-downs of unlike damping: one batch of refits, a loop of them, and a loop of whole fits."""
    rng, t = np.random.default_rng(0), 0.01 * np.arange(length)
    ys = np.exp(-rng.uniform(0.3, 0.7, (count, 1)) * t) * np.cos(9 * t) + 0.01 * rng.normal(
        size=(count, length)
    )
    model = jkoop.fit(ys[0], 0.01)
    batch = jax.jit(jax.vmap(model.refit))
    figures = timed(lambda: batch(ys))[0]
    loops = {"refits": model.refit, "fits": lambda y: jkoop.fit(y, 0.01)}
    loops = {name: seconds(lambda call=call: [call(y) for y in ys])[0] for name, call in loops.items()}
    return figures | loops | {"ratio": loops["fits"] / figures["warm"]}


def chosen_in_a_batch(count, looped):
    """Planted ring-downs and tones. The loop's time is scaled up from the first few."""
    ys = np.stack([planted(seed, ("ring-down", "offset")[seed % 2], 1000).y for seed in range(count)])
    batch = jax.jit(jax.vmap(lambda y: jkoop.fit(y, max_rank=12)))
    figures = timed(lambda: batch(ys))[0]
    warnings.simplefilter("ignore", jkoop.JkoopWarning)
    loop = seconds(lambda: [jkoop.fit(y) for y in ys[:looped]])[0] * count / looped
    return figures | {"fits": loop, "ratio": loop / figures["warm"]}


def checks(path, dt, delays, rank):
    """A warm fit, and in turn with it the same with the verdict on each mode left out."""
    y = np.load(path)

    def checked():
        return seconds(lambda: jkoop.fit(y, dt, delays=delays, rank=rank))[0]

    def unchecked():
        with mock.patch(
            "jkoop._estimate.subspace.with_bias_corrected",
            lambda model, *_: (Estimate.of_judged(model), None),
        ):
            return checked()

    warm, without = np.median([(checked(), unchecked()) for _ in range(21)], 0)
    return {"warm": warm, "over the unchecked fit": warm / without}


def read(path):
    read = jkoop.read  # its module is imported on first use
    return {"first": seconds(lambda: read(path, "level"))[0]}


def learn(path, dt, delays, rank):
    y, learn = np.load(path)[::10], jkoop.learn
    return timed(lambda: learn(y, 10 * dt, delays=delays, rank=rank, steps=200, progress=False))[0]


def floor(path, dt, delays, rank):
    """The least that one pass costs: the record's FFT, an inverse FFT for each filter, and two products."""
    y = jnp.asarray(np.load(path))
    y = y.reshape(len(y), -1).T
    size = fast_length(2 * delays if len(y) > 8 else max(1024, 4 * delays))
    packed = 1 if jnp.iscomplexobj(y) else 2  # real blocks go through a complex FFT in pairs
    batch = max(1, chunk_samples() // (packed * size))
    count = -(-y.shape[1] // ((size - delays) * batch * packed))
    blocks = jnp.resize(y, (count, batch, len(y), size)) * (1 + 1j)
    filters = jnp.fft.fft(jnp.resize(y, (rank, len(y), delays)), size)

    @jax.jit
    def one_pass(blocks, filters):
        def on_block(block):
            w = jnp.fft.ifft(contract(filters, jnp.fft.fft(block))).reshape(rank, -1)
            w = jnp.hstack([w.real, w.imag])
            return w @ w.T + w[:, 1:] @ w[:, :-1].T

        return jax.lax.map(on_block, blocks).sum(0)

    return timed(lambda: one_pass(blocks, filters))[0]["warm"]


def gradient(path, dt, delays, rank):
    def loss(y):
        return jnp.abs(jkoop.fit(y, dt, delays=delays, rank=rank).eigenvalues[:2]).sum()

    y, value, both = jnp.asarray(np.load(path)), jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    figures = timed(lambda: both(y))[0]
    jitted = timed(lambda: value(y))[0]["warm"]
    return figures | {"jitted fit": jitted, "over the value": figures["warm"] / jitted}


def first_gradient(path, dt, delays, rank):
    y = np.load(path)
    slope = jax.grad(lambda y: jkoop.fit(y, dt, delays=delays, rank=rank).growth_rates[0])
    start = time.process_time()
    first = seconds(lambda: slope(y))[0]
    return {
        "first": first,
        "CPU seconds": time.process_time() - start,
        "warm": timed(lambda: slope(y))[0]["warm"],
    }


def sweep(path, dt, delays, ranks):
    y = np.load(path)
    figures, grid = timed(lambda: jkoop.sweep(y, dt, delays=delays, ranks=ranks, progress=False))
    # Four cells stand for a loop over all of them.
    cells = [(len(delays) * i // 8, len(ranks) * j // 8) for i, j in ((1, 3), (3, 7), (5, 1), (7, 5))]
    warms, misses = [], []
    for i, j in cells:

        def single(i=i, j=j):
            return jkoop.fit(y, dt, delays=delays[i], rank=ranks[j]).eigenvalues

        warm, eigenvalues = min((seconds(single) for _ in range(3)), key=lambda pair: pair[0])
        warms.append(warm)
        if grid.status[i, j] == 0:
            apart = np.abs(np.subtract.outer(np.asarray(grid.eigenvalues[i, j]), np.asarray(eigenvalues)))
            misses.append(np.nanmin(apart, 0).max() / np.abs(eigenvalues).max())
    return figures | {
        "loop warm": np.mean(warms) * grid.status.size,
        "converged cells": int((grid.status == 0).sum()),
        "difference from fit": float(max(misses, default=np.nan)),
    }


def from_disk(path, dt, delays, rank):
    y = np.load(path, mmap_mode="r")
    first = seconds(lambda: jkoop.fit(y, dt, delays=delays, rank=rank, progress=False))[0]
    return {"first": first, "gigabytes": peak_gigabytes()}


def streamed(chunk, count, delays, rank, jitted=False):
    """The chunk again and again, so that the record itself takes no memory."""
    update = jax.jit(jkoop.Stream.update) if jitted else jkoop.Stream.update

    def run():
        stream = jkoop.Stream(delays=delays, rank=rank)
        for _ in range(count):
            stream = update(stream, chunk)
        return stream.model().eigenvalues

    return timed(run)[0]


def at_once(chunk, count, delays, rank):
    y = np.tile(chunk, count)
    return timed(lambda: jkoop.fit(y, delays=delays, rank=rank, progress=False).eigenvalues)[0]


def long_window(path, dt, verb, delays, rank):
    """One call, compilation included, and the frequencies that it finds."""
    y = np.load(path)
    settings = {"delays": [delays], "ranks": [rank]} if verb == "sweep" else {"delays": delays, "rank": rank}
    first, result = seconds(lambda: getattr(jkoop, verb)(y, dt, progress=False, **settings))
    eigenvalues = np.ravel((result.model if verb == "learn" else result).eigenvalues) * dt
    return {"first": first, "gigabytes": peak_gigabytes()}, eigenvalues


def ensemble(count, length, delays, rank):
    rng, k = np.random.default_rng(0), np.arange(length)
    ys = sum(np.cos(speed * k + rng.uniform(0, 7, (count, 1))) for speed in (0.3, 0.8))
    ys += 0.1 * rng.normal(size=ys.shape)
    given = jkoop.Trajectories(ys) if count > 1 else ys[0]
    return timed(lambda: jkoop.fit(given, delays=delays, rank=rank).eigenvalues)[0]
