"""Moments at which a record is struck or switched. The modes keep their rates, and get new amplitudes."""

import math

import numpy as np
from jaxtyping import Float

from .autoregression import Autoregression
from .detection import detection_threshold
from .exponentials import Exponentials, LinearFit, Rates, optimise, scaled_inverse
from .lines import partners_of
from .periodogram import Periodogram
from .screening import Values

Break = tuple[int, int]
"""The samples within which it happens."""

_MOST_BREAKS = 12


def kicks(values: Values, floor: Float[np.ndarray, " channels"]) -> list[Break]:
    """Bursts in the errors of a long autoregression."""
    order = min(96, len(values) // 16)
    found: list[Break] = []
    if order < 4 or np.isnan(values).mean() > 1 / (2 * order):
        return []
    for _ in range(2):  # the second filter is fitted without the first one's bursts
        masked = values.copy()
        for first, last in found:
            masked[first:last] = np.nan
        noise = Autoregression.fit([masked], floor, order)
        errors = np.abs(noise.whiten(values)) ** 2
        errors = np.nan_to_num(errors / (np.nanmedian(errors, 0) / 0.45 + floor), nan=1).mean(1)
        found = _bursts(errors, len(noise.taps))
    return found


def _bursts(errors: Float[np.ndarray, " time"], memory: int) -> list[Break]:
    widths, threshold = 2 ** np.arange(7), math.log(len(errors)) + 8
    found: list[Break] = []
    while len(found) <= _MOST_BREAKS:
        sums = np.cumsum(np.pad(errors, (1, widths[-1])))
        starts = np.array([(sums[w : w + len(errors)] - sums[: len(errors)]).argmax() for w in widths])
        means = np.maximum((sums[starts + widths] - sums[starts]) / widths, 1)
        # The log-likelihood ratio of a larger variance over so many samples.
        scores = widths / 2 * (means - 1 - np.log(means))
        which = scores.argmax()
        if scores[which] < threshold:
            return sorted(found)
        first = starts[which]
        # A kick spoils the predictions while the filter remembers it, and begins where they first fail.
        earlier = errors[max(first - memory, 0) : first + 1]
        start = max(int(first - np.cumsum(earlier[::-1] - 5).argmax()) - 6, 0)
        found.append((start, int(first) + 4))
        errors[start : first + max(memory + 8, widths[which])] = 1
    return []


def changes_of_amplitude(values: Values, rates: Rates) -> tuple[list[Break], Rates]:
    """Binary segmentation with exponentials, whose rates improve as the breaks are found.

    It sees kicks too gentle for `kicks`, but needs rough rates, and places a break only to within √L samples.
    """
    found: list[Break] = []
    partners = partners_of(rates, not np.iscomplexobj(values))
    threshold = detection_threshold(len(values), len(rates) * values.shape[1])
    for _ in range(_MOST_BREAKS // 2 + 1):
        bounds = bounds_between(len(values), found)
        if not bounds:
            break
        rates, fits = optimise(
            [values[first:last] for first, last in bounds], rates, partners, 2 * bool(found)
        )
        variance = np.nanmean(np.abs(np.concatenate([fit.residual for fit in fits])) ** 2)
        gain, at, size = max(
            (*_best_split(fit, first),) for fit, (first, _) in zip(fits, bounds, strict=True)
        )
        if gain < 2 * threshold * variance:
            return found, rates
        found = sorted([*found, (max(at - size, 0), at + size)])
    return [], rates  # a record that is driven all the time has no end of them


def _best_split(fit: LinearFit, first: int) -> tuple[float, int, int]:
    """How much of the residual two sets of amplitudes would explain, the split, and the block size."""
    table, size = fit.table, fit.table.times.shape[1]
    grams = table.outer.conj()[:, :, None] * table.outer[:, None] * (table.inner.conj().T @ table.inner)
    products, gains = table.project_blocks(fit.residual).transpose(1, 2, 0), 0.0
    for side in (slice(None), slice(None, None, -1)):
        gram, product = (np.cumsum(part[side], 0)[:-1] for part in (grams, products))
        explained = product.conj() * (scaled_inverse(gram, 1e-8) @ product)
        gains = gains + explained.sum((1, 2)).real[side]
    return float(np.max(gains)), first + size * (int(np.argmax(gains)) + 1), size


def switch_off(values: Values, spectrum: Periodogram, speed: float) -> tuple[list[Break], Rates]:
    """Where a steady oscillation near this angular frequency begins to ring down, and its rates either side.

    Its amplitude need not jump, so each side takes the best of a bank of matched filters.
    """
    length = len(values)
    decays = np.append(0, np.geomspace(0.5, 200, 28))
    rates = 1j * speed - (decays[:, None] + 1j * np.arange(-4, 5) * 0.75).ravel() / length
    table = Exponentials(values, rates)
    products = table.project_blocks(values)
    sizes = np.abs(table.outer) ** 2 * (table.block_weights @ np.abs(table.inner) ** 2)

    def explained(side: slice) -> Float[np.ndarray, "blocks rates"]:
        power = (np.abs(np.cumsum(products[:, side], 1)) ** 2).sum(0)
        return (power / (np.cumsum(sizes[side], 0) + 1e-300))[side]

    before, after = explained(slice(None))[:-1] * (rates.real == 0), explained(slice(None, None, -1))
    both = before.max(1) + after[1:].max(1)
    block, size = int(both.argmax()), table.times.shape[1]
    at, found = size * (block + 1), rates[[before[block].argmax(), after[block + 1].argmax()]]
    peak = spectrum.around(complex(-4 / length, speed))[0]
    threshold = max(0.005 * peak, detection_threshold(length, values.shape[1]) * spectrum.level)
    rings = after[block + 1].max() > threshold and found[1].real * (length - at) < -0.5
    if not (rings and both[block] > max(0.9 * peak, after[0].max() + threshold)):
        return [], found
    return [(at - size, at + size)], found


def bounds_between(length: int, breaks: list[Break]) -> list[tuple[int, int]]:
    bounds = zip([0, *(last for _, last in breaks)], [*(first for first, _ in breaks), length], strict=True)
    return [(first, last) for first, last in bounds if last - first >= 16]


def split(values: Values, breaks: list[Break]) -> list[Values]:
    return [values[first:last] for first, last in bounds_between(len(values), breaks)]


def spans(parts: list[Values], breaks: list[Break]) -> list[tuple[int, slice]]:
    """Each stretch with its own amplitudes: its trajectory, and its samples from the first measured one."""
    return [
        (index, slice(first + int(missing.argmin()), last))
        for index, part in enumerate(parts)
        for first, last in (bounds_between(len(part), breaks) or [(0, len(part))])
        if (~(missing := np.isnan(part[first:last]).any(1))).sum() > 3
    ]
