"""Learned, SVD, Legendre and Fourier bases on held-out forecasts, above the least-squares floor."""

import time

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jkoop

from ._common import GREY, STYLES, expecting_trouble, lorenz, measured, panels, rms, van_der_pol

DELAYS, HORIZON, LENGTH, TRAINING = 50, 10, 10_000, 7000


def records(seeds, quick):
    """A seed draws the noise, or for the ECG, the stretch."""
    noise = 0.1 * np.random.default_rng(0).normal(size=(seeds, LENGTH))
    yield "Lorenz", 0.01, np.asarray(lorenz(LENGTH, 0.01))[:, 0] + noise
    if not quick:
        yield "Van der Pol", 0.05, van_der_pol(1.0, 0.05, LENGTH)[0] + noise
        lead = measured("ecg.txt", 2).to_numpy()
        starts = np.linspace(0, len(lead) - LENGTH, seeds).astype(int)
        yield "ECG", 0.004, sliding_window_view(lead - lead.mean(), LENGTH)[starts]


def examples(y):
    rows = sliding_window_view(y, DELAYS + HORIZON)
    return rows[:, :DELAYS], rows[:, DELAYS:]


@jax.jit
def forecasts(model, windows):
    return jax.vmap(lambda window: model.forecast(window, HORIZON))(windows)


def scores(y, dt, rank, quick):
    """The RMS error over all leads, and the seconds that learning took."""
    (past, future), settings = examples(y[TRAINING:]), {"delays": DELAYS, "rank": rank}
    start = time.perf_counter()
    with expecting_trouble():
        learnt = jax.block_until_ready(
            jkoop.learn(y[:TRAINING], dt, horizon=HORIZON, progress=False, **settings)
        )
        seconds, models = time.perf_counter() - start, {"learned": learnt.model, "SVD": learnt.svd_model}
        for basis in () if quick else (jkoop.Legendre(), jkoop.Fourier()):
            models[type(basis).__name__] = jkoop.fit(y[:TRAINING], dt, basis=basis, **settings)
    return {name: rms(forecasts(model, past) - future) for name, model in models.items()}, seconds


def floor(y):
    """No linear forecast from the window fits the training part better than this one."""
    past, future = examples(y[TRAINING:])
    return rms(past @ np.linalg.lstsq(*examples(y[:TRAINING]))[0] - future)


def run(quick):
    ranks = [3] if quick else [3, 5, 7, 9]
    figure, axes = panels(1, 3)
    numbers = {"ranks": ranks}
    for ax, (name, dt, draws) in zip(axes, records(1 if quick else 4, quick), strict=False):
        results = [[scores(y, dt, rank, quick) for y in draws] for rank in ranks]
        numbers[name] = {"floor": np.median([floor(y) for y in draws])}
        numbers[name]["seconds to learn, first call"] = [row[0][1] for row in results]
        for basis, style in zip(results[0][0][0], STYLES, strict=False):
            errors = np.array([[result[0][basis] for result in row] for row in results])
            numbers[name][basis] = np.median(errors, 1)
            ax.semilogy(ranks, numbers[name][basis], label=basis, **style)
            ax.fill_between(ranks, errors.min(1), errors.max(1), color=style["color"], alpha=0.2, linewidth=0)
        ax.axhline(numbers[name]["floor"], color=GREY, linestyle="--", label="least-squares floor")
        ax.set(xlabel="rank", ylabel="held-out RMS error (data units)", title=name, xticks=ranks)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure, numbers
