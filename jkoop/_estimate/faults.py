"""Spikes, clipping and dropouts, which a fit that chooses its own settings leaves out."""

import numpy as np
from jaxtyping import Bool

from .._data.record import Record
from .._data.samples import Values
from .._data.sensor_faults import NEIGHBOURS, Mask, dropouts, medians_of, saturated, with_medians_for_outliers
from .._numerics.namespace import using_numpy
from .._numerics.runs import runs
from .._reporting.diagnostics import warn
from .._reporting.text import listed
from .modes.periodogram import Periodogram
from .modes.trust import detection_threshold

_WIDEST, _MOST_NEARBY = 3, 7
"""How many of a spike and its neighbours may be outliers: at first, and once spikes are known to be many."""
_PASSES = 4
"""Tall spikes hide lower ones, which show in the next pass."""


def without_spikes(values: Values) -> tuple[Values, Mask]:
    """The values with a local median in place of each spike, and where those are."""
    if len(values) < 4 * NEIGHBOURS:
        return values, np.zeros(values.shape, bool)
    for passes in (_PASSES, 1):  # where the low ones turn out to be signal, the tallest may still be spikes
        cleaned, spikes = with_medians_for_outliers(values, _WIDEST, passes)
        if _is_regular(spikes) or _are_all_there_is(spikes, cleaned):
            break
        if spikes.sum() <= max(6, values.size / 200):
            return cleaned, spikes
        # Pulses as frequent as this are the signal, unless they come at random on top of something else.
        if _is_random(spikes) and (values == medians_of(values.T)).mean() < 0.5:
            cleaned, crowded = with_medians_for_outliers(cleaned, _MOST_NEARBY, passes)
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


def without_faults(record: Record) -> tuple[Record, list[str]]:
    """With gaps for the faults that `screen` finds, and notes on them."""
    with using_numpy():
        measured, spikes, notes = find_faults(record)
    faults = np.isnan(measured) | spikes
    return record.with_values(np.where(faults, np.nan, record.values)) if notes else record, notes


def find_faults(record: Record) -> tuple[Values, Bool[np.ndarray, "time channels"], list[str]]:
    """The values with gaps for clipping and dropouts, the spikes that were replaced in them, and notes."""
    measured, notes = np.asarray(record.values, np.result_type(record.dtype, float)), []
    remedy = "If they are signal, give delays to keep them."
    clipped = saturated(measured)
    if clipped.any():
        samples = np.flatnonzero(clipped.any(1)).tolist()
        named = f"{len(samples)} samples from {samples[0]} to {samples[-1]}"
        notes.append(f"clipping left out: {named}")
        warn(f"The record is clipped at {named}, as by a saturated sensor, so they were left out. {remedy}")
        measured = np.where(clipped, np.nan, measured)
    stuck = np.zeros(measured.shape, bool)
    for start, part in zip(record.starts, record.split(measured), strict=True):
        stuck[start : start + len(part)] = dropouts(np.asarray(part))
    if stuck.any():
        spans = zip(*runs(stuck.sum(1) > 0), strict=True)
        named = listed([f"{start} to {start + length - 1}" for start, length in spans])
        notes.append(f"dropouts left out: samples {named}")
        warn(
            f"The record holds one value over samples {named}, as a sensor does that sticks or drops out, so "
            f"they were left out. {remedy}"
        )
        measured = np.where(stuck, np.nan, measured)
    measured, spikes = without_spikes(measured)
    samples = np.flatnonzero(spikes.any(1)).tolist()
    if samples:
        named = f"sample{'s' * (len(samples) > 1)} {listed(samples)}"
        notes.append(f"spikes left out: {named}")
        warn(f"The record has a spike at {named}, which was left out. If it is signal, give delays.")
    return measured, spikes, notes
