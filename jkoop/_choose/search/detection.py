"""Matched filters, which find where a line may be, and the level that noise alone reaches."""

import math

import numpy as np

from ..._data.samples import Values, periodogram
from ..._estimate.modes.exponentials import Exponentials, Rates, Weights, weighted
from ..._estimate.modes.projection import bounded
from ..._estimate.modes.trust import detection_threshold
from ..._subspace.hankel.blocks import fast_length

_ALIASING = 0.2
"""The overlap of two lines from which the weaker may be a copy of the stronger."""


def peaks(parts: list[Values], weights: list[Weights] | None = None) -> Rates:
    """The rates at which matched filters find more than white noise of variance 1 / weight would give."""
    length, channels = max(map(len, parts)), parts[0].shape[1]
    found: list[tuple[float, complex]] = []
    for decay in [0, *(3.0 ** np.arange(1, math.log(length / 4, 3)) / length)]:
        reach = min(length, round(5 / decay)) if decay else length
        size = fast_length(min(4 * reach, reach + 2**18))
        power = np.zeros(size)
        for part, own in zip(parts, weights or [None] * len(parts), strict=True):
            present = ~np.isnan(part[:reach]).any(1, keepdims=True)
            taper = weighted(np.exp(-decay * np.arange(len(present)))[:, None] * present, own)
            tapered = weighted(np.where(present, part[:reach], 0), own) * taper
            power += periodogram(tapered, size).sum(1) / max((taper**2).sum(), 1e-300)
        tall = np.flatnonzero(power > detection_threshold(length, channels * len(parts)))
        peaks = tall[(power[tall] >= power[tall - 1]) & (power[tall] > power[(tall + 1) % size])]
        for at in peaks[np.argsort(-power[peaks])[:40]]:
            found.append((power[at], complex(-decay, 2 * np.pi * ((at / size + 0.5) % 1 - 0.5))))
    # A peak has side lobes, and shows in the other filters too.
    kept: list[tuple[float, complex]] = []
    for height, rate in sorted(found, key=lambda peak: -peak[0]):
        width = 2 / length - rate.real
        if all(
            abs(rate.imag - other.imag) > 3 * (width - other.real) * math.sqrt(top / height)
            for top, other in kept
        ):
            kept.append((height, rate))
    return np.array([rate for _, rate in kept], complex)


def without_aliases(rates: Rates, parts: list[Values]) -> Rates:
    """Regular gaps copy a line to other frequencies, and enough of those copies can stand in for it."""
    if not len(rates) or np.mean(np.concatenate([np.isnan(part).any(1) for part in parts])) < _ALIASING / 2:
        return rates
    length = max(map(len, parts))
    tables = [Exponentials.of(part, bounded(rates, length)) for part in parts]
    gram = sum(table.gram() for table in tables)
    sizes = np.sqrt(np.diagonal(gram).real) + 1e-100
    products = np.hstack([table.project(part) for table, part in zip(tables, parts, strict=True)])
    heights, widths = np.linalg.norm(products, axis=1) / sizes, np.abs(rates.real) + 1 / length
    # Lines so far apart would not overlap in a whole record.
    turns = np.exp(1j * rates.imag)
    apart = np.abs(turns[:, None] - turns) > 10 * (widths[:, None] + widths)
    copies = apart & (np.abs(gram) > _ALIASING * np.outer(sizes, sizes)) & (heights > heights[:, None])
    return rates[~copies.any(1)]
