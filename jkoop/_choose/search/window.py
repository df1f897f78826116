"""The window for modes that are already known."""

import numpy as np

from ..._data.record import Record
from ..._data.samples import Values, block_means
from ..._estimate.gaps import windows_once_filled
from ..._estimate.modes.exponentials import Rates
from ..._numerics.tolerances import ABOVE_ROUND_OFF, HALF_THE_DIGITS
from .screen import Screened

_ORIGINS = 48
_SWELLING = 1.25
"""How far the modes' energies may exceed their least over all windows, before the window is penalised."""
_MOST_ROWS, _MOST_ENTRIES = 4096, 3_000_000
"""A window has more rows only if two modes need them to be told apart, and its filters stay so small."""


def best_window(
    screened: Screened, completed: list[Values], rates: Rates, shapes: np.ndarray, decimation: int, real: bool
) -> tuple[int, float]:
    """The window from which these modes forecast the record best, and its mean log error over the leads.

    Windows come from the `completed` trajectories, and only measured samples are forecast.
    """
    which = max(range(len(completed)), key=lambda index: len(completed[index]))
    measured = block_means(~np.isnan(screened.parts[which]), decimation).min(1) > 0
    present = np.flatnonzero(measured)
    within = slice(present[0], present[-1] + 1)
    both = np.vstack([shapes, shapes.conj()])
    onto = np.linalg.svd(both.real + both.imag if real else shapes, False)[2].conj().T
    whole, *others = (
        block_means(part + screened.standard.means, decimation)
        for part in (completed[which], *completed[:_ORIGINS])
    )
    values, measured, others = whole[within] @ onto, measured[within], [part @ onto for part in others]
    rates, shapes, channels = rates * decimation, shapes @ onto, onto.shape[1]
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)

    apart = np.abs(rates[:, None] - rates)[np.triu_indices(len(rates), 1)].min(initial=1)
    rows = np.clip(
        np.pi / (apart + 1e-12) * channels, _MOST_ROWS, max(_MOST_ROWS, _MOST_ENTRIES // max(len(rates), 64))
    )
    longest = max(2, min(len(values) * 2 // 5, max(int(rows) // channels, 32)))
    longest = max(2, min(longest, (screened.longest_window or longest * decimation) // decimation))
    leads = np.unique(np.geomspace(1, max(len(values) // 12, 1), 8).astype(int))
    ends = np.unique(np.linspace(longest, len(values) - leads[-1], _ORIGINS).astype(int))
    ends = ends[measured[ends - 1]] if measured[ends - 1].sum() > 3 else ends
    targets = ends[:, None] - 1 + leads
    scored = measured[targets] | ~measured[targets].any(0)
    # What lies outside the modes' shapes is missed too, or more modes would seem to forecast better.
    powers = (np.abs(whole[within][targets]) ** 2).sum(2)
    outside = (powers - (np.abs(values[targets]) ** 2).sum(2)).mean(0, where=scored)
    floor = np.where(outside > ABOVE_ROUND_OFF(screened.record) * powers.mean(), outside, 0)
    floor += HALF_THE_DIGITS(screened.record) ** 2 * whole[within].var(0).sum()
    least = max(1e-7, 10 * ABOVE_ROUND_OFF(screened.record))  # the model drops modes that are more alike

    def scores(delays: int) -> tuple[float, float]:
        """The error, and the modes' energies over that of windows from all over the record."""
        times = np.append(np.arange(delays), delays - 1 + leads)[:, None, None]
        waves = shapes.T * np.exp(rates * times - np.maximum(rates.real, 0) * delays)
        basis, windows = waves[:delays].reshape(-1, len(rates)), [values[end - delays : end] for end in ends]
        for part in (part for part in others if len(part) >= delays):
            firsts = np.linspace(0, len(part) - delays, max(_ORIGINS // len(others), 2)).astype(int)
            windows += [np.nan_to_num(part[first : first + delays]) for first in firsts]
        columns = np.reshape(windows, (len(windows), -1)).T
        weights, _, rank, _ = np.linalg.lstsq(basis, columns, rcond=least)
        misses = (waves[delays:] @ weights[:, : len(ends)]).transpose(2, 0, 1) - values[targets]
        error = np.log((np.abs(misses) ** 2).sum(2).mean(0, where=scored) + floor).mean()
        size = np.linalg.norm(weights.T * np.linalg.norm(basis, axis=0)) / (np.linalg.norm(columns) + 1e-150)
        return error + 100 * (len(rates) - rank), float(size) ** 2

    shortest = min(longest, max(2, -(-len(rates) // channels) + 1))
    windows = np.unique(np.geomspace(shortest, longest, 10).round().astype(int))
    if not measured.all():
        sound = screened.sound
        windows = windows[[n == windows[0] or _suits_gaps(sound, n * decimation) for n in windows]]
    errors, excess = np.transpose([scores(delays) for delays in windows])
    # What the modes leave out, such as a kick, swells their amplitudes in a window that barely parts them.
    errors += 10 * np.log(np.maximum(excess / (_SWELLING * max(excess.min(), 1)), 1))
    # Among windows within 1% of the best error, take the longest, which keeps the modes furthest apart.
    return int(windows[errors <= errors.min() + 0.01][-1]) * decimation, errors.min()


def _suits_gaps(record: Record, delays: int) -> bool:
    """Whether there are windows to measure amplitudes in, and a forecast can start from most samples."""
    present = ~np.isnan(np.asarray(record.values)).any(1)
    counts = np.cumsum(present)
    enough = (counts[delays:] - counts[:-delays] >= delays / 2)[present[delays:]]
    return windows_once_filled(record, delays) > delays / 4 and bool(enough.mean() > 0.5 and enough[-1])
