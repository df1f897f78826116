"""Linear systems with random imaginary spectra, seen through one coordinate; then crowding."""

import jax
import numpy as np

import jkoop

from ._common import BLUE, GREY, RED, STYLES, expecting_trouble, panels, rms, worst_miss

DT, DELAYS, PAIRS, SAMPLES = 0.02, 300, 4, 3000


def observe(system):
    return jkoop.simulate(system, np.ones(2 * PAIRS), DT, SAMPLES + 1000)[:, 0]


def fit(y, estimator=None):
    with expecting_trouble():
        return jkoop.fit(y[:SAMPLES], DT, delays=DELAYS, rank=2 * PAIRS, estimator=estimator)


def run(quick):
    figure, (spectrum, path, crowding) = panels(1, 3)
    misses, errors = [], []
    for seed in reversed(range(2 if quick else 50)):
        system = jkoop.systems.Linear.random(jax.random.key(seed), PAIRS)
        y = observe(system)
        model = fit(y)
        forecast = model.forecast(y[:SAMPLES], 1000)
        misses.append(worst_miss(model.eigenvalues, system.eigenvalues))
        errors.append(rms(forecast - y[SAMPLES:]) / rms(y))
    spectrum.plot(system.eigenvalues.imag, system.eigenvalues.real, "o", color=GREY, ms=10, label="true")
    spectrum.plot(model.eigenvalues.imag, model.eigenvalues.real, "x", color=RED, label="from one coordinate")
    spectrum.set(xlabel="Im λ", ylabel="Re λ", ylim=(-1e-9, 1e-9), title="Spectrum")
    times = DT * np.arange(SAMPLES, SAMPLES + 1000)
    path.plot(times, y[SAMPLES:], color=BLUE, label="true")
    path.plot(times, forecast, "--", color=RED, label="forecast")
    path.set(xlabel="time", ylabel="x₁", title="Trajectory after the fitted record")

    gaps, parted = np.geomspace(1e-3, 1, 3 if quick else 10), {}
    rng, tau = np.random.default_rng(0), (DELAYS - 1) * DT / 2
    disturbance = 1e-6 * rng.normal(size=SAMPLES + 1000)
    estimators = [jkoop.Regression()] + [jkoop.Derivative(), jkoop.Shift()] * (not quick)
    for estimator, style in zip(estimators, STYLES, strict=False):
        name = type(estimator).__name__
        parted[name] = []
        for gap in gaps:
            wanted = 1j * np.array([2, 5, 5 + gap / tau, 8])
            y = observe(jkoop.systems.Linear.with_spectrum(wanted)) + disturbance
            parted[name].append(worst_miss(fit(y, estimator).eigenvalues, wanted))
        crowding.loglog(gaps, parted[name], label=name, **style)
    crowding.set(xlabel="(ω₂ − ω₁) τ", ylabel="worst relative error of λ", title="Crowding, with noise 1e-6")
    for ax in figure.axes:
        ax.legend(loc="upper right")
    return figure, {
        "eigenvalue error": {"median": np.median(misses), "worst": max(misses)},
        "forecast error": {"median": np.median(errors), "worst": max(errors)},
        "crowding": {"gap": gaps, **parted},
    }
