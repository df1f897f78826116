"""The breaks that let a sum of exponentials fit a record best, by optimal partitioning."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates, partners_of, scaled_inverse
from ..._estimate.modes.periodogram import Periodogram
from ..._estimate.modes.projection import bounded
from ..._estimate.modes.trust import detection_threshold
from ..._numerics.runs import runs
from ..._reporting.budget import can_spend
from .breaks import Break, spans, split
from .detection import peaks
from .lines import joined, optimise

MOST_RINGING = 24
"""Rates, conjugates included. Between breaks, more than these could fit anything."""
_BLOCKS = 400
"""A break is placed to within one of so many blocks. The search takes their square."""
_MOST_BREAKS = 64
"""A record that is driven all the time has no end of them."""
_TURNS = 10
_LEAST_VARIANCE = 1e-9
"""For a record of unit size. A piece's misfit is a difference of two energies."""


class Segmentation(NamedTuple):
    breaks: list[Break]
    rates: Rates


def segmentations(parts: list[Values], start: Segmentation) -> list[Segmentation]:
    """Better breaks and rates than these rough ones.

    Spare lines can stand in for a kick that was missed. So if some lines ring in few of the pieces, there is
    a second answer, which starts without them.
    """
    first = _alternate(parts, start, grow=True) if len(start.rates) > 1 else None
    if not first or not first.breaks:
        return []
    found, common = (
        [first],
        _ringing_in_most([LinearFit.of(p, first.rates) for p in split(parts, first.breaks)]),
    )
    common &= common[partners_of(first.rates, not np.iscomplexobj(parts[0]))]
    if 1 < common.sum() < len(common):
        found.append(_alternate(parts, first._replace(rates=first.rates[common]), grow=False))
    return [each._replace(breaks=_without_driven_pieces(parts, *each)) for each in found if each.breaks]


def _alternate(parts: list[Values], start: Segmentation, grow: bool) -> Segmentation:
    """Fit the breaks and the rates to each other in turn. Each break lowers the noise, which shows more."""
    longest, real = max(map(len, parts)), not np.iscomplexobj(parts[0])
    size = max(2, math.ceil(longest * math.sqrt(len(parts)) / _BLOCKS))
    (breaks, rates), pieces, variances = start, split(parts, start.breaks), np.array(np.inf)
    for turn in range(_TURNS):
        rates, fits = optimise(pieces, rates, 3 * bool(breaks))
        before, variances = variances, _variances(fits)
        more = _missing(fits, rates) if grow and breaks and len(rates) < MOST_RINGING else rates[:0]
        if turn == _TURNS - 1 or not can_spend() or (not len(more) and (variances > 0.98 * before).all()):
            break
        # A line that grew within short pieces could overflow in the long ones that are tried next.
        rates = joined(np.append(0, bounded(rates[1:], longest)), more, longest, real)
        breaks, old = _optimal_breaks([part / np.sqrt(variances) for part in parts], rates, size), breaks
        pieces = split(parts, breaks)
        crowded = turn > 1 and 3 * len(pieces) * len(rates) > sum(map(len, pieces))
        if crowded or not (0 < len(breaks) <= _MOST_BREAKS and pieces):
            return Segmentation([], rates)
        if breaks == old and not len(more):
            break
    return Segmentation(breaks, rates)


def _ringing_in_most(fits: list[LinearFit]) -> Bool[np.ndarray, " rates"]:
    """The constant, and the lines that are clear over most of the time in which any is."""
    noise = _variances(fits)
    sizes = [(np.abs(fit.amplitudes) ** 2 / noise).mean(1) / np.abs(np.diagonal(fit.inverse)) for fit in fits]
    clear, lengths = np.array(sizes)[:, 1:] > 4, np.array([len(fit.residual) for fit in fits])
    return np.append(True, lengths @ clear > 0.6 * lengths @ clear.any(1))


def _variances(fits: list[LinearFit]) -> Float[np.ndarray, " channels"]:
    squares = np.abs(np.concatenate([fit.residual for fit in fits])) ** 2
    samples = int((~np.isnan(squares).any(1)).sum())
    freedom = max(samples - len(fits) * len(fits[0].amplitudes), samples / 4)
    return np.nansum(squares, 0) / freedom + _LEAST_VARIANCE


def _missing(fits: list[LinearFit], rates: Rates) -> Rates:
    """The tallest peaks that are left. One beside a line comes from a missed break, and is passed over."""
    spread = np.sqrt(_variances(fits))
    residuals = [fit.residual / spread for fit in fits]
    found, spectrum = peaks(residuals), Periodogram.of(residuals)
    length, piece = len(spectrum.power), np.median([len(residual) for residual in residuals])
    apart = (np.abs(found.imag[:, None] - rates.imag) > 8 / length - rates.real).all(1)

    def stands_out(rate: complex) -> bool:
        """At its own width, or at that which the short pieces give it."""
        return any(spectrum.around(complex(growth, rate.imag))[1] for growth in (rate.real, -2 / piece))

    sharp = found[apart & (np.abs(found.imag) > -5 * found.real)][:8]
    return np.array([rate for rate in sharp if stands_out(rate)], complex)[:4]


def _optimal_breaks(parts: list[Values], rates: Rates, size: int) -> list[Break]:
    """In noise of unit variance. Each break takes one block or more, since no exponential fits across it."""
    channels, real = parts[0].shape[1], not np.iscomplexobj(parts[0])
    counts = [len(part) // size for part in parts]
    join = np.full((size, channels), np.nan)
    ends = [end for part, count in zip(parts, counts, strict=True) for end in (part[: count * size], join)]
    blocks = np.concatenate(ends).reshape(-1, size, channels)
    misfits = _misfits(blocks, rates, max(counts))
    # A block that is left out must cost more than its noise would, and the amplitudes after it more than
    # they gain by chance.
    values, amplitudes = size * channels, max(len(rates) * channels // (1 + real), 1)
    penalty = values + 4 * math.sqrt(2 * values) + (1 + real) * detection_threshold(len(blocks), amplitudes)
    left_out = _optimal_partition(misfits, penalty)
    if np.isnan(blocks[left_out]).any((1, 2)).all():
        return []
    return [
        Break(index, max(size * int(start) - 1, 0), size * int(start + count) + 1)
        for index, own in enumerate(np.split(left_out, np.cumsum(np.add(counts, 1))[:-1]))
        for start, count in zip(*runs(own[:-1]), strict=True)
    ]


def _misfits(
    blocks: Inexact[np.ndarray, "blocks size channels"], rates: Rates, longest: int
) -> Float[np.ndarray, "blocks longest_plus_one"]:
    """Entry [i, n] is the least sum of squares over the n blocks before block i, or infinity at a gap.

    Each piece counts time from its own start, so its Gram matrix depends on its length alone.
    """
    count, size, channels = blocks.shape
    inner, outer = (np.exp(np.outer(times, rates)) for times in (range(size), size * np.arange(longest)))
    grams = np.cumsum(outer.conj()[:, :, None] * outer[:, None] * (inner.conj().T @ inner), 0)
    inverses = scaled_inverse(grams, 1e-11).swapaxes(1, 2)
    own, squares = blocks.swapaxes(1, 2) @ inner.conj(), (np.abs(blocks) ** 2).sum((1, 2))
    products, energies = np.zeros_like(own), np.zeros(count)
    misfits = np.full((count, longest + 1), np.inf)
    misfits[:, 0] = 0
    for n in range(1, longest + 1):
        products = products[: count - n] + outer[n - 1].conj() * own[n - 1 : -1]
        energies = energies[: count - n] + squares[n - 1 : -1]
        amplitudes = products.reshape(-1, len(rates)) @ inverses[n - 1]
        explained = np.vecdot(products.reshape(count - n, -1), amplitudes.reshape(count - n, -1))
        misfits[n:, n] = energies - explained.real
    return np.where(np.isnan(misfits), np.inf, misfits)


def _optimal_partition(
    misfits: Float[np.ndarray, "blocks lengths"], penalty: float
) -> Bool[np.ndarray, " blocks"]:
    """The blocks to leave out, the last among them, by dynamic programming."""
    least, lengths = np.zeros(len(misfits) + 1), np.zeros(len(misfits), int)
    for block, row in enumerate(misfits):
        costs = least[block::-1][: len(row)] + row[: block + 1]
        lengths[block] = costs.argmin()
        least[block + 1] = costs[lengths[block]] + penalty
    left_out, block = np.zeros(len(misfits), bool), len(misfits) - 1
    while block >= 0:
        left_out[block] = True
        block -= lengths[block] + 1
    return left_out


def _without_driven_pieces(parts: list[Values], breaks: list[Break], rates: Rates) -> list[Break]:
    """A force that lasts is fitted by a row of short pieces, in which nothing rings freely."""
    pieces = spans(parts, breaks)
    fits = [LinearFit.of(parts[index][samples], rates) for index, samples in pieces]
    lengths, variances = np.array([[len(fit.residual), _variances([fit]).sum()] for fit in fits]).T
    driven, decay = lengths < lengths.max() / 6, np.median(-rates.real[1:])
    noise = np.average(variances[~driven], weights=lengths[~driven])
    for first, count in zip(*runs(driven), strict=True):
        row = np.s_[first : first + count]
        excess = np.average(variances[row], weights=lengths[row]) / noise - 1
        misfit = excess * math.sqrt(lengths[row].sum() * parts[0].shape[1] / 2) > 2.5
        driven[row] = misfit or (count > 1 and lengths[row].mean() * decay < 0.5)
    free = [np.zeros(len(part), bool) for part in parts]
    for (index, samples), dropped in zip(pieces, driven, strict=True):
        free[index][samples] = not dropped
    return [
        Break(index, int(start), int(start + count))
        for index, own in enumerate(free)
        for start, count in zip(*runs(~own), strict=True)
    ]
