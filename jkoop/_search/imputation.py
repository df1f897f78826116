"""Short gaps, filled with what an autoregression expects there, so that its filter can run through them."""

import math

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy.linalg import get_lapack_funcs, hankel

from .._numerics.runs import runs
from .autoregression import Autoregression, Taps, filtered, whole_windows
from .screening import Values

_MOST_ORDER = 24
_LONGEST_GAP = 24
"""A longer gap spoils few windows for its length, and its middle is hard to predict."""
_SAMPLES_PER_TAP = 12
_EM_TURNS = 5
_LEAST_WHOLE = 0.03
"""The share of the windows that must be whole, for the filter to be fitted on those alone."""


def short_gaps(values: Values) -> Bool[np.ndarray, " time"]:
    """The samples in gaps that are short and lie between measured ones."""
    missing = np.isnan(values).any(1)
    starts, lengths = runs(missing)
    short = (lengths <= _LONGEST_GAP) & (starts > 0) & (starts + lengths < len(values))
    missing[missing] = np.repeat(short, lengths)
    return missing


def imputed(values: Values, noise: Autoregression) -> Values:
    """Noise with its conditional mean in each short gap. White noise has nothing to say there."""
    return _least_innovations(values, noise.taps)[0] if noise.order else values


def autoregression_through_gaps(parts: list[Values], floor: Float[np.ndarray, " channels"]) -> Autoregression:
    """Its taps come from the whole windows if those suffice, and its cost from every measured sample."""
    present = [~np.isnan(part).any(1) for part in parts]
    lengths = np.concatenate([runs(own)[1] for own in present])
    segments = sum(len(runs(own | short_gaps(part))[1]) for own, part in zip(present, parts, strict=True))
    count = int(lengths.sum())
    # After each long gap, the filter needs as many samples as its order before it gives any.
    limits = count // len(parts) // _SAMPLES_PER_TAP, count // segments // 3, min(map(len, parts)) // 2
    most = wanted = min(_MOST_ORDER, *limits)
    enough = _LEAST_WHOLE * count
    while most and np.maximum(lengths - most, 0).sum() < max(enough, _SAMPLES_PER_TAP * most / 2):
        most -= 1
    noise = Autoregression.fit(parts, floor, most)
    if not noise.order or segments == len(lengths):
        return noise
    if noise.order < most:  # more of the shorter windows are whole
        noise = Autoregression.fit(parts, floor, noise.order)
    choices = [Autoregression.fit(parts, floor, 0), _with_exact_cost(parts, noise)]
    if most < wanted:
        # The gaps cut the order short, so longer windows are completed by draws: stochastic EM.
        for turn in range(_EM_TURNS):
            noise = Autoregression.fit(_drawn(parts, noise, turn), floor, wanted)
        choices.append(_with_exact_cost(parts, noise))
    return min(choices, key=lambda noise: noise.cost)


def with_short_gaps_filled(parts: list[Values], keep_power: bool = False) -> list[Values]:
    """By their conditional means, which keep a record's poles, or by a seeded draw, to `keep_power` too."""
    if not any(short_gaps(part).any() for part in parts):
        return parts
    process = autoregression_through_gaps(parts, np.full(parts[0].shape[1], 1e-24))
    if keep_power:
        return _drawn(parts, process, _EM_TURNS)
    return [_least_innovations(part, process.taps)[0] for part in parts]


def _drawn(parts: list[Values], process: Autoregression, seed: int) -> list[Values]:
    rng, filled = np.random.default_rng(seed), []
    for part in parts:
        real, imaginary = rng.normal(size=(2, 2, *part.shape))
        unit = (real + 1j * imaginary) / math.sqrt(2) if np.iscomplexobj(part) else real
        filled.append(_least_innovations(part, process.taps, unit * np.sqrt(process.variances))[0])
    return filled


def _with_exact_cost(parts: list[Values], noise: Autoregression) -> Autoregression:
    """The likelihood of the measured samples, with those in short gaps integrated out."""
    filled, log_determinants = zip(*(_least_innovations(part, noise.taps) for part in parts), strict=True)
    innovations = np.concatenate([noise.whiten(part) for part in filled])
    measured, known, equations = (
        int((~np.isnan(np.concatenate(values)).any(1)).sum()) for values in (parts, filled, [innovations])
    )
    freedom = max(equations - (known - measured), 1)
    variances = np.nansum(np.abs(innovations) ** 2, 0) / freedom + noise.least_variances
    count = measured * len(variances)
    cost = count * np.log(variances).mean() + noise.taps[1:].size * math.log(count) + sum(log_determinants)
    return noise._replace(variances=variances, cost=cost)


def _least_innovations(
    values: Values,
    taps: Taps,
    drawn: Inexact[np.ndarray, "2 time channels"] | None = None,
) -> tuple[Values, float]:
    """The filling whose innovations are least, and the log-determinant of its precision matrix.

    The innovations are taken in both directions, so that a gap near either end is as well determined.
    Measured from `drawn` innovations and not from zero, they give a draw from the conditional distribution.
    """
    gaps, size = short_gaps(values), len(taps)
    if len(values) < size or not gaps.any():
        return values, 0
    if taps.shape[1] > 1:
        channels = [np.s_[..., j : j + 1] for j in range(taps.shape[1])]
        rows = np.where(np.isnan(values).any(1, keepdims=True), np.nan, values)
        each = [_least_innovations(rows[j], taps[j], None if drawn is None else drawn[j]) for j in channels]
        return np.hstack([filled for filled, _ in each]), sum(logarithm for _, logarithm in each)
    filled, at = np.where(gaps[:, None], 0, values), np.flatnonzero(gaps)
    whole = whole_windows(filled, size)
    windows = at[:, None] - np.arange(size)
    used = (windows >= 0) & (windows < len(whole)) & np.take(whole, windows, mode="clip")
    products, gradient = np.zeros(used.shape), np.zeros(filled[at].shape)
    for direction, own in enumerate((taps, taps[::-1].conj())):
        known = filtered(np.nan_to_num(filled), own)
        known = known if drawn is None else known - math.sqrt(2) * drawn[direction, : len(known)]
        effects = used * own.T.conj() / 2
        products = products + effects @ hankel(own[:, 0])
        gradient = gradient + (effects[:, None] @ np.take(known, windows, 0, mode="clip"))[:, 0]
    reached = used.any(1)
    products[:, 0] += np.where(reached, 1e-12, 1)
    solution, log_determinant = _solve_banded(at, products, gradient)
    filled[at] = np.where(reached[:, None], -solution, np.nan)
    return filled, values.shape[1] * log_determinant


def _solve_banded(
    at: Int[np.ndarray, " gaps"], products: Inexact[np.ndarray, "gaps lags"], right: Values
) -> tuple[Values, float]:
    """With the log-determinant. `products` has the Hermitian matrix by distance in time."""
    count, lags = products.shape
    width = int((np.searchsorted(at, at + lags) - np.arange(count)).max()) - 1
    bands = np.zeros((3 * width + 1, count), products.dtype, "F")
    for offset in range(width + 1):
        distances = at[offset:] - at[: count - offset]
        entries = np.where(distances < lags, products[np.arange(count - offset), distances % lags], 0)
        bands[2 * width - offset, offset:] = entries
        bands[2 * width + offset, : count - offset] = entries.conj()
    # Round-off can defeat a Cholesky factor here, where a long gap meets a smooth process.
    factors, _, solution, _ = get_lapack_funcs("gbsv", (bands, right))(width, width, bands, right, True)
    return solution, float(np.log(np.abs(factors[2 * width]) + 1e-300).sum())
