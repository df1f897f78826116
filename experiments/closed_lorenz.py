"""Closed models of Lorenz's x alone: how long they forecast, and whether they keep its statistics."""

import jax
import numpy as np

import jkoop

from ._common import COLOURS, GREY, expecting_trouble, lorenz, panels

DT, LYAPUNOV_EXPONENT, TRAINING = 0.02, 0.906, 10_000
SETTINGS = {"delays": 20, "rank": 5}
BINS = np.linspace(-20, 20, 21)


def valid_time(model, x):
    """The median, over 100 origins, of the Lyapunov times until the error is 0.4 standard deviations."""
    stretches = x[: 100 * 1000].reshape(100, 1000)
    forecasts = jax.vmap(lambda history: model.forecast(history, 900))(stretches[:, :100])
    lost = ~(np.abs(forecasts - stretches[:, 100:]) < 0.4 * x.std())
    return np.median(np.where(lost.any(1), lost.argmax(1), 900)) * DT * LYAPUNOV_EXPONENT


def statistics(x):
    """The share of samples in each bin, and the lobe switches in a unit of time."""
    return np.histogram(x, BINS)[0] / len(x), np.mean(np.diff(x > 0)) / DT


def models(x, seed, quick):
    kernel = jkoop.fit(x, DT, closure=jkoop.KernelClosure(), **SETTINGS)
    if quick:
        return {"SVD, kernel": kernel}
    closure, key = jkoop.NeuralClosure(), jax.random.key(seed)
    run = jkoop.learn(x, DT, horizon=10, closure=closure, steps=4000, key=key, progress=False, **SETTINGS)
    chosen = jkoop.fit(x, DT, horizon=100, progress=False)
    return {
        "chosen": chosen,
        "SVD, kernel": kernel,
        "SVD, neural": run.svd_model,
        "learned, neural": run.model,
    }


def run(quick):
    """A seed picks the training stretch, the network's start and its batches."""
    seeds = range(1 if quick else 5)
    x = np.asarray(lorenz(1000 + len(seeds) * TRAINING + 200_000, DT))[1000:, 0]
    reference = x[len(seeds) * TRAINING :]
    shares, switches = statistics(reference)
    figure, (times, histograms) = panels(1, 2)
    histograms.stairs(shares, BINS, fill=True, color=GREY, alpha=0.5)
    numbers = {}
    for seed in seeds:
        past = x[seed * TRAINING :][:TRAINING]
        with expecting_trouble():
            closed = models(past, seed, quick)
        for (name, model), colour in zip(closed.items(), COLOURS, strict=False):
            own_shares, own_switches = statistics(np.asarray(model.forecast(past, round(1000 / DT))))
            scores = {
                "valid time": valid_time(model, reference),
                "largest exponent": jkoop.lyapunov_exponents(model, past)[0],
                "histogram distance": np.abs(own_shares - shares).sum() / 2,
                "switch rate over the true one": own_switches / switches,
            }
            for measure, score in scores.items():
                numbers.setdefault(name, {}).setdefault(measure, []).append(score)
            times.plot(name, scores["valid time"], "o", color=colour)
            histograms.stairs(own_shares, BINS, color=colour, linewidth=0.8)
    times.set(ylabel="valid time (Lyapunov times)", ylim=(0, None), title="Forecasts, one dot a seed")
    times.margins(x=0.2)
    histograms.set(xlabel="x", ylabel="share of samples", title="1000 time units; the true one is grey")
    return figure, numbers
