import argparse
import functools
import importlib.util
import itertools
import json
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.signal import lfilter

import jkoop

from .._common import lorenz, measured_path
from .._misleading import Case, long_sound, trajectories
from . import ours, peers
from .measure import apart, in_turn, medians_in_turn, timed

TONES = np.array([0.01, 0.023])
# The record, its length, the delays, the rank, and PyDMD's method if it has the memory to run.
FITS = [
    ("lorenz", 10**5, 100, 15, peers.havok),
    ("lorenz", 10**5, 1000, 30, peers.havok),
    ("noisy lorenz", 10**5, 500, 20, peers.havok),
    ("breather", 1000, 40, 30, peers.hankel_dmd),
    ("lorenz", 10**6, 2000, 30, None),
    ("noisy lorenz", 10**6, 2000, 30, None),
    ("tones", 10**6, 2000, 4, None),
    ("tones", 10**7, 2000, 4, None),
    ("tones", 10**6, 20_000, 4, None),
]

# Ten fits as a researcher explores: the length, the delays and the rank.
EXPLORED = [(1000 * n, 50 * n, 4 + 2 * n) for n in (3, 1, 7, 10, 2, 5, 8, 4, 9, 6)]


@functools.cache
def record(folder, name, length):
    """The path of the samples, and their step."""
    path, dt, k = folder / f"{name} {length}.npy", 1e-3, np.arange(length)
    if name == "lorenz":
        values = lorenz(length)[:, 0]
    elif name == "noisy lorenz":
        values = np.load(record(folder, "lorenz", length)[0]) + np.random.default_rng(0).normal(size=length)
    elif name == "noisy tones":
        rng = np.random.default_rng(0)
        values = np.sin(np.outer(k, rng.uniform(0.05, 1, 5))).sum(1) + 0.3 * rng.normal(size=length)
    elif name == "ambient":
        rng, poles = np.random.default_rng(0), np.exp([-0.02 + 0.6j, -0.02 - 0.6j])
        values = lfilter([1], np.poly(poles).real, rng.normal(size=length)) + 2 * rng.normal(size=length)
    elif name == "ring-down":
        dt = 0.01
        values = np.exp(-0.5 * dt * k) * np.cos(9 * dt * k) + 0.01 * np.random.default_rng(0).normal(
            size=length
        )
    elif name == "breather":
        dt = 16 * np.pi / 1999
        values = jkoop.systems.NonlinearSchrodinger().breather(dt * k)
    else:
        values = np.sin(np.outer(k, TONES)).sum(1)
    np.save(path, values)
    return path, dt


def disagreement(first, second):
    """Relative, among the six strongest: a peer's finite differences spoil the weak ones."""
    found = {}
    if "sigma" in second:
        found["sigma differs by"] = np.abs(first["sigma"][:6] / second["sigma"][:6] - 1).max()
    if "eigenvalues" in second:
        apart = np.abs(np.subtract.outer(first["eigenvalues"][:6], second["eigenvalues"])).min(1)
        found["eigenvalues differ by"] = apart.max() / np.abs(first["eigenvalues"]).max()
    if not found or found.get("sigma differs by", 0) > 1e-6 or found.get("eigenvalues differ by", 0) > 0.1:
        print("The answers disagree, or the peer failed:", found, file=sys.stderr)
    return found


def exploring(folder):
    path, dt = record(folder, "noisy tones", 10**4)
    runs = in_turn((ours.explore, peers.explore), path, dt, EXPLORED, rounds=9)
    first, havok = (np.array([run["first"] for run in one]) for one in runs)
    medians = {"first": np.median(first), "havok": np.median(havok), "ratio": np.median(havok / first)}
    yield "ten fits", medians | {"ratios": list(havok / first)}


def no_settings(folder):
    for name, length in itertools.product(("noisy tones", "ambient", "noisy lorenz"), (10**4, 10**6)):
        figures = apart(ours.first_fit, *record(folder, name, length))[0]
        yield f"{name}, {length} samples", figures


def many_modes(folder):
    """Records with more lines or trajectories than the search's budget may cover."""
    star = jkoop.read(measured_path("kepler.txt"))
    cases = {
        "a Kepler light curve": Case(star, None, [(16.344755, 0), (21.399003, 0)], errors=(2e-4, 1e-3)),
        "a sound of 16 partials, 1000000 samples": long_sound(np.random.default_rng(0)),
        "32 trajectories of Van der Pol": trajectories(np.random.default_rng(0)),
    }
    for name, case in cases.items():
        yield name, apart(ours.scored_fit, case)


def bridge(folder):
    """A mode is found if its frequency is within 3%. pyOMA2 is told the frequencies, to pick its modes by."""
    data = loadmat(measured_path("bridge.mat"))
    y, truth = data["rz"].T, data["wn"].ravel() / (2 * np.pi)
    calls = {"jkoop": (ours.damping, y, 1 / 15)}
    if importlib.util.find_spec("pyoma2"):
        calls["pyOMA2"] = (peers.stochastic_subspace, y, 1 / 15, truth)
    for name, call in calls.items():
        first, (frequencies, damping) = apart(*call)
        errors = np.abs(frequencies[:, None] / truth - 1)
        ratios = damping[errors.argmin(0)[errors.min(0) < 0.03]]
        yield name, {"first": first, "found": len(ratios), "damping": [ratios.min(), ratios.max()]}


def refits(folder):
    yield "64 ring-downs", apart(ours.refits, 64, 1000)


def batches(folder):
    yield "1000 of 1000 samples", apart(ours.chosen_in_a_batch, 1000, 100)


def ensembles(folder):
    """10,000 trajectories of 200 samples, beside one record of as many samples."""
    for delays, rank in ((20, 4), (50, 4), (80, 16)):
        many, one = (apart(ours.ensemble, count, 2 * 10**6 // count, delays, rank) for count in (10**4, 1))
        yield f"{delays} delays, rank {rank}", many | {"one record": one}


def checks(folder):
    for name, length, delays, rank in [("noisy tones", 10**4, 200, 10), *(case[:4] for case in FITS[:3])]:
        figures = apart(ours.checks, *record(folder, name, length), delays, rank)
        yield f"{name}, {length} samples, {delays} delays, rank {rank}", figures


def fields(folder):
    """Three travelling waves in noise. PyDMD is told the rank, and has the memory for the small one only."""
    rng, speeds, path = np.random.default_rng(0), np.array([0.21, 0.47, 0.9]), folder / "field.npy"
    for side, length in ((64, 300), (256, 1000)):
        x, y = np.meshgrid(*[np.linspace(0, 2 * np.pi, side)] * 2)
        shapes = np.array([np.exp(1j * n * x) * np.sin(n * y / 2) / n for n in (1, 2, 3)])
        snapshots = ((np.exp(1j * speeds * k) @ shapes.swapaxes(0, 1)).real for k in range(length))
        np.save(path, [snapshot + 0.1 * rng.normal(size=x.shape) for snapshot in snapshots])
        figures, rates = apart(ours.first_fit, path, 1.0)
        figures["error"] = np.abs(np.subtract.outer(rates, 1j * speeds)).min(0).max()
        figures["own gigabytes"] = path.stat().st_size / 1e9
        if side == 64:
            figures["hankel_dmd"] = apart(peers.hankel_dmd, path, 1.0, 10, 6)[0]
        yield f"{side} by {side} by {length}", figures


def reading(folder):
    k, path = np.arange(10**6), folder / "table.csv"
    for name, times in (("dates", pd.date_range("2020", periods=len(k), freq="min")), ("seconds", k / 1000)):
        table = pd.DataFrame({"time": times, "level": np.sin(0.01 * k), "other": np.cos(0.3 * k)})
        table.to_csv(path, index=False, float_format="%.6f")
        read_csv = functools.partial(peers.read_csv, dates=["time"] * (name == "dates"))
        figures, pandas = medians_in_turn((ours.read, read_csv), path)
        yield name, figures | {"read_csv": pandas, "over read_csv": figures["first"] / pandas["first"]}


def fits(folder, cases=FITS):
    for name, length, delays, rank, pydmd in cases:
        arguments = (*record(folder, name, length), delays, rank)
        figures, answer = apart(ours.fit, *arguments)
        figures["over the floor"] = figures["warm"] / apart(ours.floor, *arguments)
        for peer in filter(None, (pydmd, peers.propack)):
            theirs, their_answer = apart(peer, *arguments)
            ratio = {
                "ratio": theirs["warm"] / figures["warm"],
                "first ratio": theirs["first"] / figures["first"],
            }
            figures[peer.__name__] = theirs | ratio | disagreement(answer, their_answer)
        yield f"{name}, {length} samples, {delays} delays, rank {rank}", figures


def sweeps(folder):
    delays, ranks = np.linspace(100, 1000, 32).round().astype(int).tolist(), list(range(2, 18))
    for name in ("lorenz", "noisy lorenz"):
        figures = apart(ours.sweep, *record(folder, name, 10**5), delays, ranks)
        havok = apart(peers.havok, *record(folder, name, 10**5), 1000, 17)[0]["warm"]
        yield name, figures | {"havok": havok, "ratio": havok / figures["warm"]}


def gradients(folder):
    for name, length, delays, rank, _ in FITS[:3]:
        yield (
            f"{name}, {delays} delays, rank {rank}",
            apart(ours.gradient, *record(folder, name, length), delays, rank),
        )


def first_gradient(folder):
    arguments = (*record(folder, "ring-down", 1000), 50, 2)
    figures, bare = medians_in_turn((ours.first_gradient, peers.autodiff_through_svd), *arguments)
    yield "ring-down", figures | {"bare program": bare["first"]}


def learning(folder):
    yield "noisy lorenz", apart(ours.learn, *record(folder, "noisy lorenz", 10**5), 50, 5)


def streams(folder):
    for length in (10**7, 5 * 10**7):
        yield f"{length} samples", apart(ours.from_disk, *record(folder, "tones", length), 2000, 4)


def updates(folder):
    """Two tones in noise, in chunks of 100,000 samples that hold whole cycles."""
    chunk = np.sin(np.outer(np.arange(10**5), 2 * np.pi * TONES)).sum(1)
    chunk += 0.1 * np.random.default_rng(0).normal(size=len(chunk))
    online = apart(peers.online_dmd, chunk[:5000], 100)
    for count in (10, 100, 1000):
        figures = apart(ours.streamed, chunk, count, 100, 4)
        figures["online DMD"] = online * count * len(chunk)
        if count < 1000:
            figures["one fit"] = apart(ours.at_once, chunk, count, 100, 4)
        yield f"{count * len(chunk)} samples", figures
        if count == 100:
            yield "10000000 samples, under `jit`", figures | apart(ours.streamed, chunk, count, 100, 4, True)


def windows(folder):
    for verb in ("fit", "sweep", "learn"):
        figures, rates = apart(ours.long_window, *record(folder, "tones", 10**6), verb, 10_000, 4)
        yield verb, figures | {"error": np.abs(np.subtract.outer(rates, 1j * TONES)).min(0).max()}


def command(folder):
    path = measured_path("tides_la_jolla_2018.csv")
    flags = ["--column", "Verified (ft)", "--delays", "720", "--rank", "24"]
    programs = {"jkoop": ["-m", "jkoop", "analyze", path, *flags], "pydmd": ["-c", peers.COMMAND, path]}
    settings = {"env": os.environ | {"XDG_CACHE_HOME": str(folder)}, "capture_output": True, "check": True}
    for name, words in programs.items():
        figures = timed(functools.partial(subprocess.run, [sys.executable, *words], **settings))[0]
        yield name, {"first": figures["first"], "warm": figures["warm"]}


def main():
    first_calls = (
        exploring,
        no_settings,
        many_modes,
        bridge,
        refits,
        fields,
        reading,
        command,
        first_gradient,
    )
    others = (fits, batches, ensembles, checks, sweeps, gradients, learning, streams, updates, windows)
    parts = {part.__name__: part for part in (*first_calls, *others)}
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmark", description="Time jkoop and its peers."
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; see --help")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the measurements share a GPU with this
    machine = {
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    machine |= {name: version(name) for name in ("jax", "pydmd", "scipy")}
    path = arguments.out / "benchmark.json"
    earlier = json.loads(path.read_text()) if path.exists() else {}
    results = earlier if earlier.get("machine") == machine else {"machine": machine}  # keep the other parts
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.parts or parts:
            for name, figures in parts[part](Path(folder)):
                rounded = json.loads(
                    json.dumps(figures), parse_float=lambda text: float(f"{float(text):.3g}")
                )
                results.setdefault(part, {})[name] = rounded
                print(f"{part}: {name}: {rounded}", flush=True)
                path.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
