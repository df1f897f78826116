"""A Kuramoto–Sivashinsky field from two sensors: the benchmark of SHRED-ROM, by Tomasetto and others."""

import resource
import time

import jax
import numpy as np

import jkoop

from ._common import COLOURS, expecting_trouble, panels
from ._lstm import trained_lstm

DELAYS, SENSORS, BRIEF_STEPS = 50, [17, 58], 4000
PEERS = {"LSTM on windows": DELAYS, "LSTM on whole runs": None}


def fields(runs, samples=201):
    """The last tenth tests."""
    rng = np.random.default_rng(0)
    nu, omega = rng.uniform(1, 2, runs), rng.uniform(1, 5, runs)
    angles = 2 * np.pi * omega[:, None] * np.linspace(0, 1, 100)

    def run(nu, start):
        return jkoop.simulate(jkoop.systems.KuramotoSivashinsky(nu), start, 1.0, samples, tolerance=1e-5)

    return np.asarray(jax.jit(jax.vmap(run))(nu, np.cos(angles) * (1 + np.sin(angles))), np.float32)


def error(predicted, field):
    return float((np.linalg.norm(predicted - field, axis=2) / np.linalg.norm(field, axis=2)).mean())


def scores(field, places, rank=32, steps=None, noise=0.0, peers=(), seconds=None):
    """Each peer gets as long as the whole of `learn`, which trains two decoders."""
    sensors = field[..., places]
    sensors = sensors + np.float32(
        noise * sensors.std() * np.random.default_rng(1).normal(size=sensors.shape)
    )
    known = len(field) * 9 // 10
    y, targets = jkoop.Trajectories(sensors[:known]), jkoop.Trajectories(field[:known])
    began = time.perf_counter()
    with expecting_trouble():
        run = jkoop.learn(
            y, delays=DELAYS, rank=rank, targets=targets, steps=steps, validation=1 / 9, progress=False
        )
    seconds, unseen = seconds or time.perf_counter() - began, jkoop.Trajectories(sensors[known:])
    found = {"trained": run.predict(unseen), "SVD": run.svd_predict(unseen)}
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    held_out = np.arange(known) % 9 == 8
    for name in peers:
        found[name] = trained_lstm(sensors[:known], field[:known], held_out, seconds, PEERS[name])(
            sensors[known:]
        )
    errors = {name: error(np.asarray(one), field[known:]) for name, one in found.items()}
    return errors | {"steps": len(run.losses), "seconds": seconds, "GB": gigabytes}


def run(quick):
    field = fields(40, 61) if quick else fields(500)
    cases = {"17, 58": dict(places=SENSORS, peers=PEERS)}
    if quick:
        cases = {"17, 58": dict(places=SENSORS, rank=8, steps=200, peers=["LSTM on whole runs"], seconds=1)}
    else:
        cases["17, 58; rank 8"] = dict(places=SENSORS, rank=8)
        cases["17, 58; 5% noise"] = dict(places=SENSORS, steps=BRIEF_STEPS, noise=0.05, peers=PEERS)
        for seed in range(5):
            places = sorted(np.random.default_rng(seed).choice(100, 2, replace=False).tolist())
            cases["{}, {}".format(*places)] = dict(places=places, steps=BRIEF_STEPS, peers=PEERS)
    numbers = {}
    with jax.enable_x64(False):
        for name, settings in cases.items():
            numbers[name] = scores(field, **settings)
            print(name, numbers[name], flush=True)
    figure, ax = panels(1, 1)
    figure.set_figwidth(7)
    for method, colour in zip(("trained", "SVD", *PEERS), COLOURS, strict=True):
        errors = [100 * one.get(method, np.nan) for one in numbers.values()]
        ax.plot(errors, list(numbers), "o", color=colour, label=method)
    ax.set(xlabel="test error (%)", ylabel="sensors", xlim=(0, None))
    ax.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=4)
    return figure, numbers
