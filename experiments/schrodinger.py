"""The nonlinear Schrödinger breather: DMD, EDMD with |u|²u and delay coordinates, against rank."""

import jax.numpy as jnp
import numpy as np

import jkoop

from ._common import STYLES, expecting_trouble, panels, rms

DELAYS = 40


def with_cubic(u):
    return jnp.concatenate([u, jnp.abs(u) ** 2 * u])


def run(quick):
    system = jkoop.systems.NonlinearSchrodinger(points=16 if quick else 256)
    times, half = np.linspace(0, 16 * np.pi, 2000), 1000
    u, dt = np.asarray(system.breather(times)), times[1]
    methods = {
        "DMD": lambda rank: jkoop.baselines.dmd(u[:half], dt, rank=rank),
        "EDMD": lambda rank: jkoop.baselines.edmd(u[:half], dt, observables=with_cubic, rank=rank),
        "delays": lambda rank: jkoop.fit(u[:half], dt, delays=DELAYS, rank=rank),
    }
    ranks = [6] if quick else [2, 6, 10, 14, 18, 22, 26, 30]
    figure, (field, training, test) = panels(1, 3)
    numbers = {"ranks": ranks}
    for (name, method), style in zip(methods.items(), STYLES, strict=False):
        numbers[name] = {"training": [], "test": [], "rank held": []}
        for rank in ranks:
            with expecting_trouble():
                model = method(rank)
                miss = model.forecast(u[:DELAYS], len(u) - DELAYS) - u[DELAYS:]
            numbers[name]["rank held"].append(model.rank)
            for part, values in (("training", miss[: half - DELAYS]), ("test", miss[half - DELAYS :])):
                numbers[name][part].append(rms(values) / rms(u))
        for ax, part in ((training, "training"), (test, "test")):
            ax.semilogy(ranks, numbers[name][part], label=name, **style)
            ax.set(
                xlabel="rank", ylabel="relative RMS error", title=f"{part.capitalize()} half", xticks=ranks
            )
    training.legend()
    image = field.pcolormesh(times[:250], system.grid, np.abs(u[:250]).T)
    field.set(xlabel="t", ylabel="x", ylim=(-4, 4), title="The exact solution")
    figure.colorbar(image, label="|u|")
    return figure, numbers
