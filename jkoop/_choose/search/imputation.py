"""Short gaps, filled with what an autoregression expects there, so that its filter can run through them."""

import math

import numpy as np
from jaxtyping import Float

from ..._data.samples import Taps, Values
from ..._estimate.modes.imputation import conditional_mean, least_innovations, short_gaps
from ..._numerics.runs import runs
from .autoregression import Autoregression

_MOST_ORDER = 24
_SAMPLES_PER_TAP = 12
_EM_TURNS = 5
_LEAST_WHOLE = 0.03
"""The share of the windows that must be whole, for the filter to be fitted on those alone."""


def imputed(values: Values, noise: Autoregression) -> Values:
    """Noise with its conditional mean in each short gap. White noise has nothing to say there."""
    return conditional_mean(values, noise.taps)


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


def _filling_process(parts: list[Values]) -> Autoregression | None:
    """None if there is no short gap to fill."""
    if not any(short_gaps(part).any() for part in parts):
        return None
    return autoregression_through_gaps(parts, np.full(parts[0].shape[1], 1e-24))


def filling_taps(parts: list[Values]) -> Taps:
    process = _filling_process(parts)
    return np.ones((1, 1)) if process is None else process.taps


def with_short_gaps_filled(parts: list[Values], keep_power: bool = False) -> list[Values]:
    """By their conditional means, which keep a record's poles, or by a seeded draw, to `keep_power` too."""
    if (process := _filling_process(parts)) is None:
        return parts
    if keep_power:
        return _drawn(parts, process, _EM_TURNS)
    return [least_innovations(part, process.taps)[0] for part in parts]


def _drawn(parts: list[Values], process: Autoregression, seed: int) -> list[Values]:
    rng, filled = np.random.default_rng(seed), []
    for part in parts:
        real, imaginary = rng.normal(size=(2, 2, *part.shape))
        unit = (real + 1j * imaginary) / math.sqrt(2) if np.iscomplexobj(part) else real
        filled.append(least_innovations(part, process.taps, unit * np.sqrt(process.variances))[0])
    return filled


def _with_exact_cost(parts: list[Values], noise: Autoregression) -> Autoregression:
    """The likelihood of the measured samples, with those in short gaps integrated out."""
    filled, log_determinants = zip(*(least_innovations(part, noise.taps) for part in parts), strict=True)
    innovations = np.concatenate([noise.whiten(part) for part in filled])
    measured, known, equations = (
        int((~np.isnan(np.concatenate(values)).any(1)).sum()) for values in (parts, filled, [innovations])
    )
    freedom = max(equations - (known - measured), 1)
    variances = np.nansum(np.abs(innovations) ** 2, 0) / freedom + noise.least_variances
    count = measured * len(variances)
    cost = count * np.log(variances).mean() + noise.taps[1:].size * math.log(count) + sum(log_determinants)
    return noise._replace(variances=variances, cost=cost)
