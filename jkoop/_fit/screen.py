"""A record made ready for the search: what is left out, and in what units the rest is."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._modes.samples import Values
from .._numerics.namespace import using_numpy, xp
from .._numerics.runs import runs
from .._numerics.tolerances import ROUND_OFF
from .._record.record import Record
from .._record.scaling import Preprocess, Scaling, scaled_on_host
from .._search.dropouts import dropouts
from .._search.saturation import saturated
from .._search.screening import without_padding
from .._search.spikes import without_spikes
from .._support.status import warn
from .._support.text import listed


class Screened(NamedTuple):
    """A record as the search sees it, and what was done to it."""

    record: Record
    """With its spikes replaced, and gaps for its clipping and dropouts."""
    scaling: Scaling
    parts: list[Values]
    """In the units of `scaling`, less `means`, with gaps for spikes and padding."""
    means: Inexact[np.ndarray, " channels"]
    notes: list[str]
    longest_window: int | None

    def in_data_units(self, values: Values, first: int = 0) -> Values:
        with using_numpy():
            data = self.scaling.undo(values + self.means, first + xp.arange(len(values)))
        return np.asarray(data, self.record.dtype)


def screen(record: Record, preprocess: Preprocess, longest_window: int | None = None) -> Screened:
    """`longest_window` is given for the components of a wide record, whose sizes are not units."""
    measured, samples, notes = _without_faults(record)
    if notes:
        record = record.with_values(measured.astype(record.dtype))
    scaling, values = scaled_on_host(measured, measured, record.starts, preprocess)
    padded = [np.isnan(without_padding(np.asarray(part))) for part in record.split(measured)]
    for part, padding in zip(record.split(values), padded, strict=True):
        part[padding] = np.nan
    count = (
        sum(int(padding.all(1).sum()) for padding in padded)
        - int(np.isnan(measured).all(1).sum())
        + len(padded)
        - 1
    )
    if count:
        notes.append(f"{count} constant samples at the ends left out as padding")
    values[samples] = np.nan
    means = np.nanmean(values, 0)
    spread = np.nanstd(values - means, 0)
    varying = spread > ROUND_OFF(record) * np.abs(means)
    if not longest_window and 1 < varying.sum() <= 32 and spread[varying].max() > 5 * spread[varying].min():
        gain = np.where(varying, spread, np.maximum(np.abs(means), spread.max()))
        choice = dataclasses.replace(preprocess, scale=True)
        scaling = dataclasses.replace(scaling, gain=scaling.gain * gain, choice=choice)
        values, means = values / gain, means / gain
        notes.append("channels scaled to equal spread, because their sizes differ")
    return Screened(
        record, scaling, [part - means for part in record.split(values)], means, notes, longest_window
    )


def _without_faults(record: Record) -> tuple[Values, list[int], list[str]]:
    """The values with gaps for clipping and dropouts, the spikes that were replaced in them, and notes."""
    measured, notes = np.asarray(record.values, np.result_type(record.dtype, float)), []
    remedy = "Replace them with NaN before a forecast, or give delays to keep them."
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
        warn(f"The record has a spike at {named}, which was left out. Replace it with NaN before a forecast.")
    return measured, samples, notes
