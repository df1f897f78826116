"""The shortest window that resolves Van der Pol's first three harmonics, from one μ × τ × r sweep."""

import jax
import numpy as np
from matplotlib.colors import LogNorm

import jkoop

from ._common import STYLES, crossing_frequency, panels, worst_miss

DT = 0.02


def run(quick):
    mus = np.array([0.5, 1.0] if quick else [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4])
    delays = np.array([20, 110]) if quick else np.unique(np.geomspace(8, 500, 32).round().astype(int))
    ranks = [20] if quick else [6, 10, 14, 20, 26, 32, 40]

    def study(mu):
        x = jkoop.simulate(
            jkoop.systems.VanDerPol(mu), [2.0, 0.0], DT, 2000 if quick else 6000, transient=300.0
        )
        return x[:, 0], jkoop.sweep(x[:, 0], DT, delays=delays, ranks=ranks).eigenvalues

    records, eigenvalues = jax.jit(jax.vmap(study))(mus)
    speeds = np.array([crossing_frequency(np.asarray(x), DT) for x in records])
    pairs = zip(eigenvalues, speeds, strict=True)
    errors = np.array([worst_miss(cells, 1j * omega * np.array([1, 3, 5])).min(1) for cells, omega in pairs])
    widths = (delays - 1) * DT

    figure, (field, shortest) = panels(1, 2)
    image = field.pcolormesh(mus, widths, errors.T.clip(1e-9, 1), norm=LogNorm(1e-9, 1), shading="nearest")
    field.set(
        xlabel="μ",
        ylabel="2τ",
        yscale="log",
        ylim=widths[[0, -1]],
        title="Error of ω, 3ω and 5ω at the best rank",
    )
    figure.colorbar(image, label="worst relative error")
    numbers = {"mu": mus, "period": 2 * np.pi / speeds}
    for tolerance, style in zip((1e-2, 1e-3, 1e-6), STYLES, strict=False):
        # It must hold for every longer window too, so that a lucky cell does not count.
        holds = np.logical_and.accumulate(errors[:, ::-1] < tolerance, axis=1)[:, ::-1]
        found = np.where(holds.any(1), widths[holds.argmax(1)], np.nan)
        shortest.plot(mus, found * speeds / (2 * np.pi), label=f"to {tolerance:g}", **style)
        numbers[f"2tau for {tolerance:g}"] = found
    shortest.set(xlabel="μ", ylabel="2τ / period", ylim=(0, 1), title="The shortest window")
    shortest.legend()
    return figure, numbers
