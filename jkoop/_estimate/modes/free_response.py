"""Whether lines are all that a record holds at their frequencies. A search would model the rest instead.

Lines can be fitted to a driven peak or across a break, and each is then significant and means nothing.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._data.samples import Values, periodogram
from ..._numerics.linalg import safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.ragged import summed
from ..._numerics.runs import true_ahead
from .exponentials import LinearFit, Rates
from .projection import Pieces

_NEAR_CYCLES, _NEAR_WIDTHS = 4, 2
"""A line's band reaches so many cycles over the record, plus so many times its decay rate."""
_RING = (2, 8)
"""In units of that reach: where the noise beside a line is measured."""
_EXCESS = 3.5
"""White noise is so much higher in a band than beside it about once in a thousand lines."""
_NEGLIGIBLE = 1e-4
"""A misfit with less than this share of a line's energy moves its rate by under 2% of its width."""
_CLOSE_CYCLES, _CLOSE_WIDTHS = 2.15, 1.2
"""Two lines are close within so many cycles, plus so many times the sum of their decay rates."""
_DIES = 3
"""A line with so many decay times in the record has died out by its end."""
_CANCELS = 0.3
"""The power of the lines' sum at the first sample, as a share of the sum of their powers."""
_CLEAR = 100
"""Times the detection threshold. A peak's lines fade into the noise, and true close modes stand clear."""
_BLOCKS, _BURST = 16, 8
"""The residual's power is taken in so many blocks. One that is so many standard errors high is a burst."""


def is_free_response(
    plain: Pieces, white_fits: Any, rates: Rates, strengths: Float[Any, " rates"]
) -> tuple[Bool[Any, ""], Bool[Any, " rates"]]:
    """For the record, and for each line. A drive or a break acts on every mode, so any sign counts for all.

    A doubt about a line that does not oscillate counts against it alone, since red noise raises those.
    `strengths` are multiples of the detection threshold.
    """
    fits = plain.fits(rates)
    energies = summed(lambda fit: fit.line_energies, fits)
    doubtful = _leaves_a_peak(plain, fits, rates, energies)
    doubtful |= _shapes_one_peak(rates, fits, energies, plain.longest) & (strengths < _CLEAR)
    has_break = _has_burst(white_fits) | (summed(_stands_still, plain.values, fits) > 0)
    oscillates = xp.abs(rates.imag) > _reach(rates, plain.longest)
    matters = energies > xp.finfo(energies.dtype).eps * energies.max()  # else it is fitted to round-off
    is_free = ~(doubtful & oscillates & matters).any() & ~has_break
    return is_free, is_free & ~doubtful


def _reach(rates: Rates, length: int) -> Float[Any, " rates"]:
    return 2 * np.pi * _NEAR_CYCLES / length + _NEAR_WIDTHS * xp.abs(rates.real)


def _leaves_a_peak(plain: Pieces, fits: Any, rates: Rates, energies: Any) -> Bool[Any, " rates"]:
    length = plain.longest
    reach = _reach(rates, length)[:, None]
    power = summed(lambda fit: periodogram(fit.residual, length).sum(1), fits) / length
    distance = _turn(2 * np.pi * xp.arange(length, dtype=reach.dtype) / length - rates.imag[:, None])
    free = ~(distance < 2 * np.pi / length).any(0)  # the lines have taken all from their own bins
    near = free & (distance < reach)
    ring = free & (distance > xp.minimum(_RING[0] * reach, 1)) & (distance < _RING[1] * reach)
    # A geometric mean, since other peaks may lie in the ring. For one periodogram it is exp(−γ) of the mean.
    bias = np.euler_gamma / (len(plain.values) * plain.values[0].shape[1])
    beside = xp.exp(safe_divide(ring @ xp.log(power + xp.finfo(power.dtype).tiny), ring.sum(1)) + bias)
    return (near @ power > _EXCESS * beside * near.sum(1)) & (near @ power > _NEGLIGIBLE * energies)


def _shapes_one_peak(rates: Rates, fits: Any, energies: Any, length: int) -> Bool[Any, " rates"]:
    """Close lines that last, as a drive's do, or cancel at first, as before an onset; and those beside."""
    reach = np.pi * _CLOSE_CYCLES / length + _CLOSE_WIDTHS * xp.abs(rates.real)
    close = _turn(rates.imag[:, None] - rates.imag) < reach[:, None] + reach
    close &= xp.outer(xp.sign(rates.imag), xp.sign(rates.imag)) > 0
    close &= energies[:, None] > _NEGLIGIBLE * energies
    lasts = (close & (rates.real * length > -_DIES)).any(1)
    together, apart = summed(
        lambda fit: (squared(close @ fit.amplitudes).sum(1), close @ squared(fit.amplitudes).sum(1)), fits
    )
    return (close & (close.sum(1) > 1) & (lasts | (together < _CANCELS * apart))).any(1)


def _turn(angles: Float[Any, "..."]) -> Float[Any, "..."]:
    return xp.abs((angles + np.pi) % (2 * np.pi) - np.pi)


def _stands_still(values: Values, fit: LinearFit) -> Any:
    """Whether the samples repeat for a stretch in which the lines go on, as they do in padding."""
    repeats = true_ahead((values[1:] == values[:-1]).all(1))
    is_still = repeats >= max(len(values) // (2 * _BLOCKS), _BLOCKS)
    moves = squared(xp.diff(fit.signal, axis=0)).sum(1)
    return (moves @ is_still > _NEGLIGIBLE * moves.sum()) * 1


def _has_burst(fits: Any) -> Bool[Any, ""]:
    """Whether the residual stands out somewhere in time, as it does at a blow, an onset or a spike."""

    def bursts(fit: LinearFit) -> Any:
        def in_blocks(values: Any) -> Any:
            return xp.pad(values, (0, -len(values) % _BLOCKS)).reshape(_BLOCKS, -1).sum(1)

        sums, counts = in_blocks(squared(zero_filled(fit.residual)).sum(1)), in_blocks(fit.table.present * 1)
        level = xp.nanmedian(
            xp.where(counts > 0, safe_divide(sums, counts), xp.where(counts.any(), xp.nan, 0))
        )
        excess = sums - level * (counts + _BURST * xp.sqrt(2 * counts))
        return (excess > _NEGLIGIBLE * xp.nansum(squared(fit.signal))).sum()

    return summed(bursts, fits) > 0
