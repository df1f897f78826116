"""Outliers of a few samples, which the search leaves out."""

import numpy as np

from .._modes.trust import detection_threshold
from .._numerics.runs import runs
from .._record.outliers import NEIGHBOURS, Mask, medians_of, without_outliers
from .._record.samples import Values
from .periodogram import Periodogram

_WIDEST, _MOST_NEARBY = 3, 7
"""How many of a spike and its neighbours may be outliers: at first, and once spikes are known to be many."""
_PASSES = 4


def without_spikes(values: Values) -> tuple[Values, Mask]:
    """The values with a local median in place of each spike, and where those are."""
    if len(values) < 4 * NEIGHBOURS:
        return values, np.zeros(values.shape, bool)
    for passes in (_PASSES, 1):  # where the low ones turn out to be signal, the tallest may still be spikes
        cleaned, spikes = without_outliers(values, _WIDEST, passes)
        if _is_regular(spikes) or _are_all_there_is(spikes, cleaned):
            break
        if spikes.sum() <= max(6, values.size / 200):
            return cleaned, spikes
        # Pulses as frequent as this are the signal, unless they come at random on top of something else.
        if _is_random(spikes) and (values == medians_of(values.T)).mean() < 0.5:
            cleaned, crowded = without_outliers(cleaned, _MOST_NEARBY, passes)
            if (spikes | crowded).any(1).mean() < 0.25:
                return cleaned, spikes | crowded
    return values, np.zeros(values.shape, bool)


def _are_all_there_is(spikes: Mask, cleaned: Values) -> bool:
    """Whether the rest is all but constant, as with sparse counts."""
    varying = (np.abs(cleaned - medians_of(cleaned.T)) > 0).any(1)
    return bool(spikes.any() and varying.sum() < NEIGHBOURS)


def _is_regular(spikes: Mask) -> bool:
    """Whether they are a train of impulses, at one interval to within a sample."""
    intervals = np.diff(runs(spikes.sum(1) > 0)[0])
    return (
        len(intervals) > 2
        and np.ptp(intervals) <= 1
        and (len(intervals) + 2) * intervals[0] >= len(spikes) - 1
    )


def _is_random(spikes: Mask) -> bool:
    """Whether they keep neither a rough pace, as a heartbeat does, nor an exact period."""
    onsets = np.diff(spikes.any(1).astype(int), prepend=0) > 0
    intervals = np.diff(np.flatnonzero(onsets))
    if len(intervals) < 3 or intervals.std() < 0.3 * intervals.mean():
        return False
    power = Periodogram.of([(onsets - onsets.mean())[:, None]]).power
    return bool(power.max() < detection_threshold(len(onsets), 1) * power.mean())
