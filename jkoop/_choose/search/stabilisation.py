"""Poles that persist across windows, as in a stabilisation diagram."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._data.record import Record
from ..._data.samples import Values
from ..._data.source import InMemory
from ..._estimate.modes.driven import WindowSizes, doubled_windows, poles_of
from ..._estimate.modes.exponentials import Rates
from ..._numerics.factorisations import chosen_eigenvectors
from ..._numerics.tolerances import ABOVE_ROUND_OFF
from ..._subspace.bases.canonical_variates import canonical_variates, noise_correlation
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.hankel import Hankel
from ..._subspace.hankel.past_future import PastFuture, past_and_future
from ..._subspace.hankel.routes import MAX_SEGMENTS

MOST_ROWS = 768
"""The canonical variates of so many rows take a fifth of a second."""
_LONGEST_SVD = 1024
_MOST_POLES = 200
_SPARE_RANK = 4
"""Variates just under the noise's still tell close modes apart. The poles that they add do not persist."""


class Pole(NamedTuple):
    rate: complex
    windows: tuple[int, ...]
    """The window lengths, in a row, in which it was found."""
    splits: bool
    """Whether longer windows see several poles under its peak, as they do in a continuous spectrum."""
    typical: WindowSizes
    """Those at the quartiles."""


def _rates(step: np.ndarray) -> Rates:
    factors = np.linalg.eigvals(np.nan_to_num(step)).astype(complex)
    return np.log(factors[np.abs(factors) > 0.01])


def predictable_rates(record: Record, delays: int, spare: int = _SPARE_RANK) -> Rates:
    """The poles of all that the past window predicts of the next, by canonical variate analysis."""
    hankel = doubled_windows(record, delays)
    variates = canonical_variates(PastFuture.of(hankel), min(hankel.rows, _MOST_POLES, 12 + hankel.rows // 6))
    threshold = noise_correlation(hankel.rows, record.whole_windows(past_and_future(delays)))
    usable = int(variates.above_tolerance.sum())
    significant = int((variates.correlations[:usable] > threshold).sum())
    rank = min(significant + spare, usable) if significant else 0
    return poles_of(variates, rank, record.channels).rates if rank else np.zeros(0, complex)


def window_ladder(record: Record, most_rows: int) -> list[int]:
    """WindowSizes in ratios of about 1.6, as long as there are five doubled windows for each row."""
    windows = np.unique(np.round(most_rows / record.channels / 1.6 ** np.arange(14))).astype(int).tolist()
    return [
        n
        for n in windows
        if n * record.channels > 2 and n > 1 and record.whole_windows(2 * n + 1) > 5 * n * record.channels
    ]


def persistent_poles(ladder: dict[int, Rates], length: int) -> list[Pole]:
    """Follow each pole from window to window while it stays put, and take the median of each such chain."""
    chains: list[list[tuple[complex, int]]] = []
    current: list[list[tuple[complex, int]]] = []
    for delays, rates in ladder.items():
        rates = rates[rates.real > math.log(0.01)]
        following, ends = [], np.array([chain[-1][0] for chain in current])
        distance = np.abs(rates[:, None] - ends)
        for i, rate in enumerate(rates):
            j = int(distance[i].argmin()) if current else -1
            if j < 0 or distance[:, j].argmin() != i or distance[i, j] > tolerance(rate, length):
                chains.append([])
            following.append(chains[-1] if chains and not chains[-1] else current[j])
            following[-1].append((rate, delays))
        current = following
    poles: list[Pole] = []
    for chain in sorted(chains, key=lambda chain: (-len(chain), -chain[-1][1])):
        rates = np.array([rate for rate, _ in chain])
        rate = complex(np.median(rates.real), np.median(rates.imag))
        # A chain that broke and began again is the same pole.
        if len(chain) > 1 and all(abs(rate - pole.rate) > 2 * tolerance(pole.rate, length) for pole in poles):
            counts = [
                ((np.abs(others.imag - rate.imag) < -1.5 * rate.real) & (others.real > 2 * rate.real)).sum()
                for delays, others in ladder.items()
                if delays > chain[len(chain) // 2][1]
            ]
            splits = sum(count > 1 for count in counts) > len(counts) / 2 or max(counts, default=0) > 3
            windows = tuple(delays for _, delays in chain)
            quartiles = [windows[len(windows) * quarter // 4] for quarter in (1, 2, 3)]
            poles.append(Pole(rate, windows, bool(splits), tuple((n, len(ladder[n])) for n in quartiles)))
    return poles


def tolerance(rates: Any, length: int) -> Any:
    """How far apart two estimates of one pole may be: a share of its line width, or of the record's."""
    return 0.25 * np.abs(np.real(rates)) + 1 / length


def persistent_lines(parts: list[Values]) -> Rates:
    """Poles from the SVD of long windows, which resolves close lines, if another window and stretch agree."""

    def shift_rates(parts: list[Values], delays: int) -> Rates:
        record = Record.of([np.nan_to_num(part) for part in parts if len(part) > delays][:MAX_SEGMENTS])
        hankel = Hankel.of(InMemory(record.values, delays), delays, record.gaps(delays), chunk_samples())
        count = min(hankel.rows - hankel.channels, record.whole_windows(delays) // 2, _MOST_POLES)

        def above_noise(energies: np.ndarray) -> int:
            # Noise's eigenvalues spread like the ordinates of a periodogram.
            floor = max(3 * energies[min(hankel.rows // 2, count)], ABOVE_ROUND_OFF(energies) * energies[0])
            return int((energies[:count] > floor).sum())

        kept = chosen_eigenvectors(np.asarray(hankel.lag_products().matrix()), above_noise)
        return _rates(np.linalg.lstsq(kept[: -hankel.channels], kept[hankel.channels :])[0])

    length = max(map(len, parts))
    delays = max(2, min(length // 3, _LONGEST_SVD // parts[0].shape[1]))
    rates = shift_rates(parts, delays)
    others = shift_rates([part[: len(part) * 4 // 5] for part in parts], max(2, delays * 3 // 4))
    distance = np.abs(rates[:, None] - others).min(1, initial=np.inf)
    return rates[distance < 1.5 * tolerance(rates, length)]
