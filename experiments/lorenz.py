"""Lorenz: coordinates on the attractor, the operator two ways, forcing, and Legendre against the SVD."""

import numpy as np

import jkoop

from ._common import BLUE, GREY, RED, lorenz, panels

DT, DELAYS = 1e-3, 100


def regressed(v):
    """T by least squares, from eighth-order differences of the normalised coordinates."""
    weights = [1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280]
    slope = sum(weight * v[i : len(v) - 8 + i] for i, weight in enumerate(weights)) / DT
    return np.linalg.lstsq(v[4:-4], slope)[0].T


def matrix(ax, values, title):
    limit, edge = np.abs(values).max(), len(values) + 0.5
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=(0.5, edge, edge, 0.5))
    ax.set(xlabel="column", ylabel="row", title=title, xticks=[1, 5, 10, 15], yticks=[1, 5, 10, 15])
    ax.figure.colorbar(image, label="per time unit")


def forcing_against_switches(ax, model, x):
    forced = jkoop.theory.forced_model(model)
    bursts, switches = forced.active_intervals(x), DT * np.flatnonzero(np.diff(np.sign(x)))
    ax.plot(DT * np.arange(len(x)), x, color=BLUE, linewidth=0.8)
    for first, last in bursts:
        ax.axvspan(first, last, color=RED, alpha=0.35, linewidth=0)
    ax.set(xlim=(0, 20), xlabel="time", ylabel="x", title="x, shaded where the forcing is active")
    follows = (switches > bursts[:, :1]) & (switches < bursts[:, 1:] + 0.5)
    return {
        "share of time active": np.diff(bursts).sum() / (DT * len(x)),
        "switches within 0.5 of a burst": follows.any(0).mean(),
        "bursts with a switch within 0.5": follows.any(1).mean(),
    }


def run(quick):
    states = np.asarray(lorenz(20_001 if quick else 100_001))
    x = states[:, 0]
    model = jkoop.fit(x, DT, delays=DELAYS, rank=15)
    sigma = np.asarray(model.singular_values)
    v = np.asarray(model.coordinates(x)) / sigma
    figure, axes = panels(4, 4)
    centres = states[DELAYS // 2 :][: len(v) : 5]
    for ax, j in zip(axes.flat, (1, 2, 3, 5, 7, 10), strict=False):
        limit = np.quantile(np.abs(v[:, j - 1]), 0.98)
        ax.scatter(*centres[:, ::2].T, c=v[::5, j - 1], s=1, cmap="coolwarm", vmin=-limit, vmax=limit)
        ax.set(xlabel="x", ylabel="z", title=f"w{j}: red positive, blue negative")

    def joined(row):
        for ax in axes[row, 2:]:
            ax.remove()
        return figure.add_subplot(axes[0, 0].get_gridspec()[row, 2:])

    numbers = forcing_against_switches(joined(1), model, x)
    by_regression, legendre = regressed(v), np.asarray(jkoop.Legendre().closed_form(15, model.tau))
    normalised = legendre * sigma / sigma[:, None]
    matrix(axes[2, 0], model.T, "T from the filters")
    matrix(axes[2, 1], by_regression, "T by regression")
    diagonal, index = joined(2), np.arange(1, 15)
    diagonal.plot(index, 5 * index, color=GREY, label="Brunton et al. 2017, rounded")
    diagonal.plot(index, np.diag(model.T, 1), "o", color=RED, label="from the filters")
    diagonal.plot(index, np.diag(by_regression, 1), "+", color=BLUE, markersize=12, label="by regression")
    diagonal.set(xlabel="row", ylabel="per time unit", title="The super-diagonal of T")
    diagonal.legend()
    pictures = {"K, SVD": model.K, "K, Legendre": legendre, "T, SVD": model.T, "T, Legendre": normalised}
    for ax, (title, values) in zip(axes[3], pictures.items(), strict=True):
        matrix(ax, values, title)

    def distance(first, second):
        return np.linalg.norm(first - second) / np.linalg.norm(second)

    return figure, {
        "super-diagonal": np.diag(model.T, 1),
        "antisymmetry defect": model.antisymmetry_defect,
        "T against regression": distance(model.T, by_regression),
        "Legendre against SVD": {"K": distance(legendre, model.K), "T": distance(normalised, model.T)},
        **numbers,
    }
