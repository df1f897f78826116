"""Which lines a record bears out."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._hankel.blocks import fast_length
from .._numerics.linalg import safe_divide, squared
from .._numerics.namespace import xp
from .exponentials import LinearFit, Rates, weighted
from .projection import Pieces, Prior, summed
from .samples import Values, periodogram

_NEARBY_BINS, _NEARBY_WIDTHS = 12, 10


def detection_threshold(length: int, amplitudes: int) -> float:
    """Noise passes it about once in a hundred records, at any frequency and damping."""
    single = math.log(length) + 7
    return single + (amplitudes - 1) + 1.5 * math.sqrt((amplitudes - 1) * single)


def trusted_lines(pieces: Pieces, prior: Prior, rates: Rates, round_off: float) -> Bool[Any, " rates"]:
    fits = pieces.fits(rates)
    noise = _noise_levels(pieces, fits, rates, round_off)
    sizes = summed(lambda fit: squared(fit.amplitudes) / xp.abs(xp.diagonal(fit.inverse))[:, None], fits)
    threshold = detection_threshold(pieces.longest, len(pieces.values) * noise.shape[1])
    return safe_divide(sizes, noise).sum(1) > threshold


def _noise_levels(pieces: Pieces, fits: Any, rates: Rates, round_off: float) -> Float[Any, "rates channels"]:
    """For each line, the largest of three variances: overall, near its frequency, and while it lasts."""
    size = fast_length(pieces.longest)

    def sums(values: Values, fit: LinearFit) -> tuple[Any, ...]:
        table, errors = fit.table, fit.weighted_residual
        lasting = (table.in_blocks(squared(errors)) * table.block_weights) @ squared(table.inner)
        lasting, spans = (lasting * squared(table.outer)).sum(1).T, table.energies(table.block_weights).sum(0)
        energy = xp.nansum(squared(weighted(values, table.weights)), 0)
        return periodogram(errors, size), lasting, spans, table.present.sum(), energy

    power, lasting, spans, count, energy = summed(sums, pieces.values, fits)
    running = xp.cumsum(xp.concatenate([power] * 3), 0)
    reach = xp.minimum(_NEARBY_BINS + _NEARBY_WIDTHS * xp.abs(rates.real) * size / (2 * np.pi), size // 2 - 1)
    centre, reach = (
        size + xp.round(rates.imag * size / (2 * np.pi)).astype(np.int32) % size,
        reach.astype(np.int32),
    )
    nearby = (running[centre + reach] - running[centre - reach - 1]) / (2 * reach[:, None] + 1)
    overall = power.mean(0) + round_off**2 * energy
    return xp.maximum(xp.maximum(nearby, overall) / count, safe_divide(lasting, spans[:, None]))
