"""Records, measures and figure settings that the experiments share."""

import contextlib
import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jkoop

BLUE, RED, GREEN, ORANGE = COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00")
GREY = "#8C8C8C"
STYLES = [
    {"color": colour, "marker": marker, "markersize": 4}
    for colour, marker in zip(COLOURS, "os^D", strict=True)
]
TIDES = {"M2": 12.4206012, "S2": 12.0, "N2": 12.65834751, "K1": 23.93447213, "O1": 25.81933871}


def panels(rows, columns, **settings):
    return plt.subplots(rows, columns, figsize=(4.2 * columns, 3.3 * rows), layout="constrained", **settings)


def measured_path(name):
    path = Path(os.environ.get("JKOOP_DATA") or Path(__file__).parents[2] / "shared" / "data") / name
    if not path.is_file():
        raise SystemExit(f"{path} is not there. See docs/contributing.md for the measured records.")
    return path


def measured(name, column):
    return jkoop.read(measured_path(name), column)


def lorenz(samples=100_001, dt=1e-3):
    return jkoop.simulate(jkoop.systems.Lorenz(), [-8.0, 8.0, 27.0], dt, samples)


def van_der_pol(mu, dt, samples):
    """x on the limit cycle, and its angular frequency from the times of its upward crossings."""
    x = jkoop.simulate(jkoop.systems.VanDerPol(mu), [2.0, 0.0], dt, samples, transient=300.0)[:, 0]
    return np.asarray(x), crossing_frequency(np.asarray(x), dt)


def crossing_frequency(x, dt):
    from scipy.interpolate import CubicSpline

    upward = CubicSpline(dt * np.arange(len(x)), x).roots(extrapolate=False)[::2]
    return 2 * np.pi * (len(upward) - 1) / (upward[-1] - upward[0])


def worst_miss(eigenvalues, wanted):
    """The largest relative distance from a wanted eigenvalue to the nearest one found."""
    distances = np.abs(np.asarray(eigenvalues)[..., None] / np.asarray(wanted) - 1)
    return np.nan_to_num(distances, nan=np.inf).min(-2).max(-1)


def rms(values):
    return float(np.sqrt(np.nanmean(np.abs(np.asarray(values)) ** 2)))


@contextlib.contextmanager
def expecting_trouble():
    """For fits that are meant to crowd, outrun their rank or blow up."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jkoop.JkoopWarning)
        yield
