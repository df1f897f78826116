"""Forecast intervals from held-out errors."""

import numpy as np
from jaxtyping import Float, Inexact

from .._numerics.namespace import using_numpy, xp
from .._subspace.hankel.blocks import lag_sums

_SIGNIFICANCE = 3
"""Standard errors, which are too small by a half, since neighbouring differences share samples."""


def half_widths(
    errors: Inexact[np.ndarray, "origins leads channels"], span: float, level: float, leads: int = 0
) -> Float[np.ndarray, "leads channels"]:
    """What errors stay within, with that probability. The origins cover `span` samples.

    Each lead has few independent errors. So it gets only a size, which never falls with the lead, and all the
    leads share one quantile. Student's t allows for how few there are. Any further `leads` widen as a
    power of the lead: slowly if neighbouring errors are unlike, and almost in proportion if they persist, as
    a wrong drift's do.
    """
    from scipy.optimize import isotonic_regression
    from scipy.special import ndtri, stdtrit

    known = ~np.isnan(errors)
    sizes, counts = np.nan_to_num(np.abs(errors)), known.sum(0)
    squares = (sizes**2).sum(0) / np.maximum(counts, 1)
    spread = np.sqrt(
        [
            isotonic_regression(square, weights=count + 1e-9).x
            for square, count in zip(squares.T, counts.T, strict=True)
        ]
    ).T
    standard = np.nan_to_num(errors) / np.maximum(spread, np.finfo(sizes.dtype).tiny)
    quantile = np.quantile(np.abs(standard[known]), level)
    # Errors at neighbouring leads are alike, and their correlation says over how many samples.
    with using_numpy():
        sums = np.asarray(lag_sums(xp.asarray(standard).swapaxes(0, 1))).real.sum((1, 2))
    correlation = sums / (sums[0] or 1)
    memory = np.minimum(np.arange(1, len(spread) + 1), max(2 * (correlation**2).sum() - 1, 1))
    tail = (1 + level) / 2
    inflation = stdtrit(np.maximum(span / memory / 2, 1.5), tail) / ndtri(tail)
    widths = quantile * spread * inflation[:, None]
    power = np.clip(0.2 + correlation[:2][-1], 0.2, 1)
    further = (np.arange(len(widths) + 1, leads + 1) / len(widths))[:, None] ** power
    return np.vstack([widths, widths[-1] * further])


def level_exponents(values: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, " channels"]:
    """The power of its level with which each channel's noise grows: 0 if it adds, and 1 if it multiplies.

    It is the slope of the second differences' size against the level, both as logarithms. That is zero
    unless the channel is positive, and the slope is well above its standard error.
    """
    from scipy.stats import linregress

    exponents = np.zeros(values.shape[1])
    for channel in np.flatnonzero((np.nan_to_num(values, nan=1) > 0).all(0) & (len(values) > 8)):
        column = values[:, channel]
        kinks, levels = np.abs(np.diff(column, 2)), (column[:-2] + column[1:-1] + column[2:]) / 3
        used = kinks > 0
        if used.sum() > 8 and np.ptp(levels[used]) > 0:
            line = linregress(np.log(levels[used]), np.log(kinks[used]))
            exponents[channel] = min(line.slope, 1) * (line.slope > _SIGNIFICANCE * line.stderr)
    return exponents
