"""Van der Pol off its attractor: 28 delay coordinates against the 28 monomials of degree 6."""

import numpy as np

import jkoop

from ._common import BLUE, GREY, RED, expecting_trouble, panels, rms

STARTS = ((3.0, 3.0), (-0.5, 2.5), (1.0, -3.0), (0.1, 0.1))


def run(quick):
    starts, dt = (STARTS[:1], 0.04) if quick else (STARTS, 0.01)
    figure, axes = panels(2, len(starts), squeeze=False)
    numbers = {}
    for (plane, errors), start in zip(axes.T, starts, strict=True):
        states = np.asarray(jkoop.simulate(jkoop.systems.VanDerPol(), start, dt, round(40 / dt) + 1))
        with expecting_trouble():
            model = jkoop.fit(states, dt, tau=4, rank=28, estimator=jkoop.Regression())
            window = states[: model.delays]
            # The first window as the coordinates hold it, and the rest from those alone.
            delayed = np.vstack(
                [model.reconstruct(window), model.forecast(window, len(states) - len(window))]
            )
        edmd = jkoop.baselines.edmd(states, dt, observables=jkoop.baselines.Monomials(6))
        lifted = np.vstack([states[:1], edmd.forecast(states[:1], len(states) - 1)])
        plane.plot(*states.T, color=GREY, linewidth=4, alpha=0.6, label="true")
        numbers[str(start)] = {}
        for name, path, colour, dash in (("EDMD", lifted, BLUE, ":"), ("delays", delayed, RED, "-")):
            plane.plot(*path.T, dash, color=colour, linewidth=1, label=name)
            errors.semilogy(
                dt * np.arange(1, len(path)), np.hypot(*(path - states)[1:].T), dash, color=colour
            )
            numbers[str(start)][name] = rms(path - states) / rms(states)
        plane.set(xlabel="x", ylabel="x′", title=f"from {start}", xlim=(-4, 4), ylim=(-5, 5))
        errors.set(xlabel="time", ylabel="distance from the true state", ylim=(1e-5, 10))
    axes[0, 0].legend(loc="lower right")
    return figure, numbers
