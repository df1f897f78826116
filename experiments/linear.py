"""Linear systems with random imaginary spectra, seen through one coordinate; then crowding."""

import jax
import jax.numpy as jnp
import numpy as np

import jkoop

from ._common import BLUE, GREY, RED, STYLES, expecting_trouble, panels, rms, worst_miss

DT, DELAYS, PAIRS, SAMPLES = 0.02, 300, 4, 3000


class Differences(jkoop.Estimator):
    """The paper's own: second-order differences of the filters."""

    def estimate(self, filters, moments, active):
        u = filters.samples[:, 0]
        ends = jnp.array([-1.5, 2, -0.5]) @ u[:3], jnp.array([0.5, -2, 1.5]) @ u[-3:]
        return jkoop.Dynamics(u.T @ jnp.vstack([ends[0], (u[2:] - u[:-2]) / 2, ends[1]]), discrete=False)


def observe(system):
    return jkoop.simulate(system, np.ones(2 * PAIRS), DT, SAMPLES + 1000)[:, 0]


def fit(y, estimator=None):
    with expecting_trouble():
        return jkoop.fit(y[:SAMPLES], DT, delays=DELAYS, rank=2 * PAIRS, estimator=estimator)


def crowd(ax, speed, gaps, estimators):
    """Two of four tones are drawn together. `speed` scales the frequencies, which coarsens the sampling."""
    tau, disturbance = (DELAYS - 1) * DT / 2, 1e-8 * np.random.default_rng(0).normal(size=SAMPLES + 1000)
    spectra = [1j * (speed * np.array([2, 5, 5, 8]) + [0, 0, gap / tau, 0]) for gap in gaps]
    records = [observe(jkoop.systems.Linear.with_spectrum(wanted)) + disturbance for wanted in spectra]
    errors = {}
    for estimator, style in zip(estimators, STYLES, strict=False):
        pairs, name = zip(records, spectra, strict=True), estimator.names[0]
        errors[name] = [worst_miss(fit(y, estimator).eigenvalues, wanted) for y, wanted in pairs]
        ax.loglog(gaps, errors[name], label=name, **style)
    title = f"Crowding, at {2 * np.pi / (8 * speed * DT):.0f} samples a period"
    ax.set(xlabel="(ω₂ − ω₁) τ", ylabel="worst relative error of λ", title=title, ylim=(1e-13, 1))
    return errors


def run(quick):
    figure, ((spectrum, path), (fine, coarse)) = panels(2, 2)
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

    gaps = np.geomspace(1e-3, 1, 3 if quick else 10)
    estimators = [jkoop.Regression()] + [jkoop.Derivative(), jkoop.Shift(), Differences()] * (not quick)
    parted = {"fine": crowd(fine, 1, gaps, estimators), "coarse": crowd(coarse, 10, gaps, estimators)}
    for ax in figure.axes:
        ax.legend(loc="lower left", fontsize="small")
    return figure, {
        "eigenvalue error": {"median": np.median(misses), "worst": max(misses)},
        "forecast error": {"median": np.median(errors), "worst": max(errors)},
        "crowding": {"gap": gaps, **parted},
    }
