"""A record's lines in arrays of fixed size: seeded by the Hankel SVD, descended, and pruned.

The constant comes first, and a rate of NaN is an empty place.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._data.record import Record
from ..._data.samples import Taps, Values
from ..._data.source import Gaps, InMemory
from ..._forecast.burg import levinson_predictors, reflection_coefficients
from ..._numerics.control import as_complex, fori_loop, while_loop
from ..._numerics.factorisations import eig, orthonormal
from ..._numerics.linalg import adjoint, graded_eigh, nan_unless, regress, safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.ragged import each, summed
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.hankel import Hankel
from .exponentials import Rates, partners_of, scaled_inverse
from .projection import Pieces, Prior, bounded, descend_rates
from .trust import detection_threshold

_SPARE_COLUMNS, _POWER_STEPS = 4, 2
"""A seed need only be within a line's width, so the singular vectors need not converge."""
_ABOVE_NOISE = 3
"""A squared singular value, over the mean of those left out. White noise reaches about 5, which is pruned."""
_FASTEST_DECAY = 1
"""A line that dies within a sample fits an odd first sample."""
_BRIEF_SHARE, _BRIEF_LINES = 12, 4
"""So many more lines are looked for in the first part of so many."""
_ROUGH_STEPS = 5
NOISE_ORDER = 2
"""Of the filter that whitens the noise. The verdict allows for any colour that is left."""
_LEVELS = 16
"""The filter is rounded to so many steps of its own scale, so that like any choice it is locally constant."""


def svd_seeds(parts: list[Values], count: int, round_off: float) -> Rates:
    """Up to `count` rates from the shift invariance of the leading singular vectors, and the constant."""
    length, channels = max(map(len, parts)), parts[0].shape[1]
    delays, values = max(length // 3, 2), Record.of(list(map(zero_filled, parts))).values
    hankel = Hankel.of(InMemory(values, delays), delays, Gaps(len(parts)), chunk_samples())
    columns = orthonormal(hankel.sketch(min(count + _SPARE_COLUMNS, hankel.rows)))
    columns = fori_loop(_POWER_STEPS - 1, lambda _, old: orthonormal(hankel.normal(old)), columns)
    image = hankel.normal(columns)
    rotation, sigma = graded_eigh(adjoint(columns) @ image)
    vectors, energies = (image @ rotation)[:, :count], sigma[:count] ** 2

    windows = sum(max(len(part) - delays + 1, 0) for part in parts)
    total = sum(_hankel_energy(part, delays) for part in parts if len(part) >= delays)
    floor = (total - energies.sum()) / max(min(hankel.rows, windows) - count, 1)
    held = (energies > _ABOVE_NOISE * floor) & (sigma[:count] > round_off * sigma[0])
    earlier, later = (xp.where(held, part, 0) for part in (vectors[:-channels], vectors[channels:]))
    scales = safe_divide(1, energies)
    earlier, later = earlier * scales, later * scales
    factors = eig(regress(adjoint(later) @ earlier, adjoint(earlier) @ earlier).conj())[0]
    rates = xp.log(xp.where(factors == 0, 1, factors))
    rates = as_complex(rates.real, xp.where(rates.imag == -np.pi, np.pi, rates.imag))
    # One slow seed is the constant, which removing the mean of a decay leaves. A second is a trend.
    is_slow = (factors != 0) & (xp.abs(rates) * length < 1)
    is_trend = is_slow & (xp.cumsum(is_slow) == 2)
    rates = xp.where(is_trend, -0.5 / length, bounded(rates, length))
    rates = nan_unless((factors != 0) & (is_trend | ~is_slow), rates)
    return xp.pad(xp.pad(rates, (0, count - len(rates)), constant_values=xp.nan), (1, 0))


def with_brief_lines(pieces: Pieces, rates: Rates, round_off: float) -> Rates:
    """A long window drowns a line that dies early. It shows in the start of what the others leave."""
    size = pieces.longest // _BRIEF_SHARE
    if size < 3 * (_BRIEF_LINES + 1):
        return rates
    starts = each(lambda fit: fit.residual[:size], pieces.fits(rates))
    brief = svd_seeds(list(starts), _BRIEF_LINES, round_off)[1:]
    brief = nan_unless(brief.real * size < -1, brief)
    has_room = (~xp.isnan(brief)).sum() <= xp.isnan(rates).sum()
    every = xp.concatenate([rates, xp.where(has_room, brief, xp.nan)])
    return every[xp.argsort(xp.isnan(every), stable=True)[: len(rates)]]


def _hankel_energy(values: Values, delays: int) -> Float[Any, ""]:
    positions = np.arange(len(values))
    windows = np.minimum(np.minimum(positions, positions[::-1]) + 1, min(delays, len(values) - delays + 1))
    return windows.astype(values.real.dtype) @ squared(zero_filled(values)).sum(1)


def free_prior(rates: Rates, real: bool, stiffness: Any = 0.0) -> Prior:
    used = ~xp.isnan(rates)
    partners = xp.where(used, partners_of(xp.where(used, rates, 1e3), real), xp.arange(len(rates)))
    return Prior(rates, partners, used & (xp.arange(len(rates)) > 0), stiffness)


def descended(pieces: Pieces, rates: Rates) -> tuple[Rates, Any]:
    """Roughly the best rates, and their fits."""
    prior = free_prior(rates, not xp.iscomplexobj(pieces.values[0]))
    return descend_rates(pieces, prior, _ROUGH_STEPS, bound=lambda rates: bounded(rates, pieces.longest))[:2]


def noise_taps(residuals: Values, round_off: float) -> Taps:
    """They whiten each channel, if the BIC finds it coloured, and bring it to about unit variance."""
    count = (~xp.isnan(residuals)).sum(0)
    variances = safe_divide(squared(zero_filled(residuals)).sum(0), count) + round_off**2
    reflections = reflection_coefficients(residuals, NOISE_ORDER)
    coloured = squared(reflections) * count > 2 * xp.log(xp.maximum(count, 2))
    reflections = xp.where(coloured, xp.round(reflections * _LEVELS) / (_LEVELS + 0.1), 0)
    reflections = reflections / xp.maximum(xp.abs(reflections) * 1.005, 1)
    gains = 2 ** (xp.round(-2 * xp.log2(variances * (1 - squared(reflections)).prod(0))) / 4)
    predictor = levinson_predictors(reflections, (NOISE_ORDER,))[0]
    return xp.concatenate([-predictor[::-1], xp.ones_like(predictor[:1])]) * gains


def pruned(pieces: Pieces, fits: Any, rates: Rates, round_off: float) -> tuple[Rates, Float[Any, " rates"]]:
    """Without the lines that noise could give, weakest first. Also the others' multiples of that level."""
    partners = free_prior(rates, not xp.iscomplexobj(pieces.values[0])).partners
    misfit, count, energy = summed(
        lambda values, fit: (fit.misfit, fit.table.present.sum(), xp.nansum(squared(values))),
        pieces.values,
        fits,
    )
    channels = pieces.values[0].shape[1]
    variance = safe_divide(misfit + round_off**2 * energy, count * channels)
    least = variance * detection_threshold(pieces.longest, len(pieces.values) * channels)
    sums = each(lambda values, fit: (fit.table.gram(), fit.table.project(values)), pieces.values, fits)

    def strengths(used: Bool[Any, " rates"]) -> Float[Any, " rates"]:
        def gains(own: tuple[Any, Any]) -> Any:
            inverse = scaled_inverse(xp.where(xp.outer(used, used), own[0], 0))
            return squared(inverse @ (used[:, None] * own[1])).sum(1) / xp.abs(xp.diagonal(inverse))

        return xp.where(used & (xp.arange(len(used)) > 0), safe_divide(summed(gains, sums), least), xp.inf)

    def without_weakest(state: tuple[Any, Any]) -> tuple[Any, Any]:
        weakest = xp.arange(len(rates)) == state[1].argmin()
        used = state[0] & ~weakest & ~weakest[partners]
        return used, strengths(used)

    used = rates.real > -_FASTEST_DECAY
    used, found = while_loop(lambda state: state[1].min() < 1, without_weakest, (used, strengths(used)))
    return nan_unless(used, rates), found
