"""The main job on the default device and on the CPU, in each precision: `python -m experiments.device`.

It needs no network, no peer and no measured data. It fails if the two disagree, or if a result leaves the
device that its record was put on.
"""

import argparse
import json
import os
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.signal import lfilter

import jkoop
from jkoop._reporting.text import text_table

from ._common import BLUE, GREY, panels
from ._waits import least_waits

SECONDS = 560
SPEEDS = np.array([0.21, 0.47, 0.9])
GENTLE_DESCENT = optax.sgd(1e-3)


class Precision(NamedTuple):
    dtype: str
    x64: bool
    tolerance: float


PRECISIONS = {
    "float64": Precision("float64", True, 1e-6),
    "float32": Precision("float32", False, 5e-3),
    "float32 with x64 on": Precision("float32", True, 5e-3),
}


def tones(length):
    waves = np.sin(np.outer(np.arange(length), SPEEDS)) @ [1, 0.6, 0.3]
    return waves + 0.1 * np.random.default_rng(0).normal(size=length)


def ensemble(large):
    members, samples = (4096, 2000) if large else (32, 200)

    def run(mu):
        system = jkoop.systems.VanDerPol(mu)
        return jkoop.simulate(system, [2.0, 0.0], 0.05, samples, substeps=2, solver=diffrax.Tsit5())[-1]

    return f"{members} runs of {samples} samples", np.linspace(0.5, 2, members), jax.jit(jax.vmap(run))


def long_record(large):
    length, delays = (8_000_000, 1000) if large else (20_000, 100)
    size = f"{length} samples, {delays} delays"
    return size, tones(length), lambda y: jkoop.fit(y, delays=delays, rank=6).eigenvalues


def wide_field(large):
    side, length = (192, 600) if large else (20, 100)
    x, y = np.meshgrid(*[np.linspace(0, 2 * np.pi, side)] * 2)
    shapes = np.array([np.exp(1j * n * x) * np.sin(n * y / 2) / n for n in (1, 2, 3)])
    field = np.tensordot(np.exp(1j * np.outer(np.arange(length), SPEEDS)), shapes, 1).real
    field += 0.1 * np.random.default_rng(0).normal(size=field.shape)
    return f"{side} × {side} × {length}", field, lambda y: jkoop.fit(y, delays=4, rank=6).eigenvalues


def sweep(large):
    length, windows, ranks = (200_000, 32, range(1, 17)) if large else (3000, 4, range(1, 7))
    delays = np.linspace(30, 30 * windows, windows).astype(int)

    def run(y):
        # Past the record's own rank the filters are those of noise, which round-off can change.
        return jkoop.sweep(y, delays=delays, ranks=list(ranks), progress=False).forecast_error[:, 5]

    return f"{windows} × {len(ranks)} cells, {length} samples", tones(length), run


def gradient(large):
    length, delays = (1_000_000, 500) if large else (3000, 40)
    slope = jax.jit(jax.grad(lambda y: jkoop.fit(y, delays=delays, rank=6).frequencies[0]))
    return f"{length} samples, {delays} delays", tones(length), slope


def learning(large):
    length, delays, steps = (200_000, 400, 200) if large else (2000, 30, 50)

    def run(y):
        return jkoop.learn(y, delays=delays, rank=6, steps=steps, progress=False).model.frequencies

    return f"{steps} steps, {delays} delays", tones(length), run


def bank(large):
    batch, length, delays = (1024, 2000, 200) if large else (8, 200, 30)
    first = jkoop.FilterBank(delays, 8, key=jax.random.key(0))

    @jax.jit
    def run(ys):
        def step(bank, _):
            gradient = jax.grad(lambda bank: -(jax.vmap(bank)(ys) ** 2).mean())(bank)
            return jax.tree.map(lambda old, slope: old - 0.1 * slope, bank, gradient), None

        return jax.lax.scan(step, first, length=20)[0].K

    return f"20 steps on {batch} × {length} samples", tones(batch * length).reshape(batch, -1), run


def decoder(large):
    length, points, steps = (100_000, 200, 500) if large else (1000, 40, 50)
    waves = np.cos(SPEEDS[0] * np.arange(length)[:, None] - np.linspace(0, 6, points))
    # Adam would turn the round-off in a gradient into a whole step.
    settings = dict(delays=50, rank=6, optimizer=GENTLE_DESCENT, steps=steps, progress=False)

    def run(both):
        return jkoop.learn(both[:, 0], targets=both[:, 1:], **settings).predict(both[:1000, 0])

    return f"{steps} steps, {points} points", np.column_stack([tones(length), waves]), run


def shared_basis(large):
    systems, length, steps = (1024, 1000, 200) if large else (8, 200, 20)
    ys = np.cos(np.linspace(0.2, 0.3, systems)[:, None] * np.arange(length))
    ys += 0.1 * np.random.default_rng(0).normal(size=ys.shape)
    settings = dict(delays=30, rank=2, basis=jkoop.Polynomials(8), optimizer=GENTLE_DESCENT, steps=steps)

    def run(ys):
        loss = jkoop.losses.forecast_each
        return jkoop.learn(jkoop.Trajectories(ys), loss=loss, progress=False, **settings).losses

    return f"{steps} steps, {systems} systems", ys, run


def refits(large):
    members, length = (1000, 4000) if large else (8, 500)
    batch = tones(length) + 0.1 * np.random.default_rng(1).normal(size=(members, length))
    model = jkoop.fit(batch[0])
    run = jax.jit(jax.vmap(lambda y: model.refit(y).eigenvalues))
    return f"{members} records of {length} samples", batch, run


def chosen_modes(large):
    members, length = (4096, 1000) if large else (4, 300)
    batch = tones(length) + 0.1 * np.random.default_rng(1).normal(size=(members, length))
    run = jax.jit(jax.vmap(lambda y: jkoop.fit(y, max_rank=12).eigenvalues[:6]))
    return f"{members} records of {length} samples", batch, run


def driven(length):
    """The response of a plant, and its input."""
    u, error = np.random.default_rng(0).normal(size=(2, length))
    return np.stack([lfilter([0, 0.3], [1, -1.5, 0.7], u) + 0.1 * error, u])


def inputs(large):
    length = 200_000 if large else 2000
    run = jax.jit(lambda both: jkoop.fit(both[0], inputs=both[1], delays=10, rank=2).eigenvalues)
    return f"{length} samples, 10 delays", driven(length), run


def closure(large):
    length, steps = (20_000, 30) if large else (600, 5)
    # A strong decay keeps the optimum sharp, so that round-off does not steer the training.
    settings = jkoop.StateSpaceClosure(width=8, starts=1, steps=steps, horizon=20, weight_decay=1e-2)

    def run(both):
        y, u = both
        model = jkoop.fit(y, inputs=u, delays=5, rank=2, closure=settings, progress=False)
        return model.forecast(y[:100], 50, inputs=u[:150])

    return f"{length} samples, {steps} steps", driven(length), run


def forecasts(large):
    histories, steps = (4096, 2000) if large else (16, 100)
    windows = np.lib.stride_tricks.sliding_window_view(tones(histories + 499), 500)
    model = jkoop.fit(windows[0], delays=60, rank=6, closure=jkoop.LinearClosure(60))
    run = jax.jit(jax.vmap(lambda history: model.forecast(history, steps)))
    return f"{histories} histories, {steps} steps", windows, run


_JOBS = (ensemble, long_record, wide_field, sweep, gradient, learning, bank, decoder, shared_basis)
_JOBS += (refits, chosen_modes, inputs, closure, forecasts)
JOBS = {job.__name__: job for job in _JOBS}


def timed(run, values):
    """The seconds of the first call and of the better of two more, and the result."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = jax.block_until_ready(run(values))
        seconds.append(time.perf_counter() - start)
    return {"first": seconds[0], "warm": min(seconds[1:])}, result


def measure(job, precision, device, large):
    dtype, x64, tolerance = precision
    with jax.enable_x64(x64):
        # Mixed precision is checked for its answers, and would only repeat the times of float32.
        size, values, run = job(large and x64 == (dtype == "float64"))
        values = values.astype(dtype)
        own, result = timed(run, jax.device_put(values, device))
        with jax.default_device(jax.devices("cpu")[0]):
            cpu, wanted = timed(run, values)
        waits = least_waits(run, values) if dtype == "float64" else None
    difference = float(np.abs(np.asarray(result) - np.asarray(wanted)).max() / np.abs(wanted).max())
    passed = difference < tolerance and result.devices() == {device}
    return {
        "size": size,
        "device": own,
        "cpu": cpu,
        "difference": difference,
        "waits": waits,
        "passed": passed,
    }


def table(report):
    rows = [
        ["job", "size", "first", "warm", "CPU first", "CPU warm", "speed-up", "differ by", "least waits", ""]
    ]
    for name, one in report["jobs"].items():
        if "error" in one:
            rows.append([name, *["-"] * 8, f"FAILED: {one['error']}"])
            continue
        seconds = [f"{one[side][call]:.3g} s" for side in ("device", "cpu") for call in ("first", "warm")]
        ratio, waits = one["cpu"]["warm"] / one["device"]["warm"], one["waits"]
        figures = [f"{ratio:.3g}", f"{one['difference']:.0e}", "-" if waits is None else str(waits)]
        rows.append([name, one["size"], *seconds, *figures, "ok" if one["passed"] else "FAILED"])
    return text_table([report["machine"], report["note"]], rows)


def save(report, folder):
    (folder / "device.json").write_text(json.dumps(report, indent=1) + "\n")
    (folder / "device.txt").write_text(table(report) + "\n", "utf-8")
    done = {name: one for name, one in report["jobs"].items() if "error" not in one}
    figure, axes = panels(1, 2, sharey=True)
    for ax, call in zip(axes, ("first", "warm"), strict=True):
        for side, label, colour, offset in (
            ("device", "on the device", BLUE, -0.2),
            ("cpu", "CPU", GREY, 0.2),
        ):
            seconds = [one[side][call] for one in done.values()]
            ax.barh(np.arange(len(done)) + offset, seconds, 0.4, color=colour, label=label, log=True)
        ax.set(xlabel="seconds", title=f"{call} call", yticks=range(len(done)), yticklabels=list(done))
    axes[0].invert_yaxis()
    axes[1].legend()
    figure.suptitle(report["machine"])
    figure.savefig(folder / "device.png", dpi=90)
    plt.close(figure)


def give_up():
    print(f"Stopped after {SECONDS} s. What had ended is saved. Name the other jobs to run them.", flush=True)
    os._exit(1)  # a running program cannot be interrupted


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments.device", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()!r}; see --help")
    limit = threading.Timer(SECONDS, give_up)
    limit.daemon = True
    limit.start()
    plt.switch_backend("Agg")
    jax.config.update("jax_num_cpu_devices", 2)
    large = jax.default_backend() != "cpu"
    device = jax.devices()[0 if large else 1]
    report = {
        "machine": f"{device.device_kind}, {os.cpu_count()} CPU cores, JAX {jax.__version__}",
        "note": "The CPU runs each job as it would on a machine with no accelerator."
        if large
        else "There is no GPU, so the sizes are smaller, and a second CPU device stands in for one.",
        "jobs": {},
    }
    print(report["note"], flush=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for label, precision in PRECISIONS.items():
        for name in arguments.jobs or JOBS:
            try:
                result = measure(JOBS[name], precision, device, large)
            except Exception as error:  # the other jobs still show what works
                result = {"error": f"{type(error).__name__}: {error}", "passed": False}
            report["jobs"][f"{name}, {label}"] = result
            print(f"{name}, {label}: {'ok' if result['passed'] else 'FAILED'}", flush=True)
            save(report, arguments.out)
            jax.clear_caches()
    print(table(report))
    return int(not all(result["passed"] for result in report["jobs"].values()))


if __name__ == "__main__":
    sys.exit(main())
