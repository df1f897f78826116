"""The paper's conjecture: K grows as a power of k, while σ and the closure error fall exponentially."""

import numpy as np

import jkoop
from jkoop import systems

from ._common import STYLES, expecting_trouble, panels

CASES = {
    "Lorenz": (systems.Lorenz(), [-8.0, 8.0, 27.0], 0.002),
    "Rössler": (systems.Rossler(), [1.0, 1.0, 0.0], 0.01),
    "Duffing": (systems.Duffing(), [1.0, 0.0], 0.02),
    "Van der Pol": (systems.VanDerPol(), [2.0, 0.0], 0.01),
}


def run(quick):
    figure, (growth, decay, closure) = panels(1, 3)
    numbers = {}
    for (name, (system, start, dt)), style in zip(CASES.items(), STYLES[: 1 if quick else 4], strict=False):
        x = jkoop.simulate(system, start, dt, 5000 if quick else 50_000, transient=50.0)[:, 0]
        with expecting_trouble():
            model = jkoop.fit(x, dt, delays=200, rank=8 if quick else 18)
        k, sigma = np.arange(1, model.rank + 1), np.asarray(model.singular_values)
        columns = np.linalg.norm(model.K, axis=0) * float(model.tau)
        scale = sigma[0] / np.sqrt(len(x) - 199) / float(model.tau)
        errors = np.array([jkoop.theory.closure_error(model, rank) for rank in k[:-2]]) / scale
        growth.loglog(k, columns, label=name, **style)
        decay.semilogy(k, sigma / sigma[0], **style)
        closure.semilogy(k[:-2], errors, **style)
        numbers[name] = {
            "power of k in K": np.polyfit(np.log(k[3:]), np.log(columns[3:]), 1)[0],
            "fall of sigma for each k": np.exp(-np.polyfit(k, np.log(sigma), 1)[0]),
            "fall of the closure error for each k": np.exp(-np.polyfit(k[:-2], np.log(errors), 1)[0]),
        }
    growth.set(xlabel="k", ylabel="τ · ‖column k of K‖", title="Growth of K")
    decay.set(xlabel="k", ylabel="σₖ / σ₁", title="Decay of the singular values", xticks=k[1::2])
    closure.set(xlabel="rank", ylabel="τ · E / RMS of w₁", title="Closure error", xticks=k[1::2])
    growth.legend()
    return figure, numbers
