"""A record made ready for the search: what is left out, and in what units the rest is."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._modes.screening import Screening, Standardised
from .._numerics.namespace import using_numpy
from .._numerics.precision import stored_as
from .._numerics.runs import edges_of, runs
from .._numerics.tolerances import RESOLUTION
from .._record.dropouts import dropouts
from .._record.record import Record
from .._record.samples import Values
from .._record.saturation import saturated
from .._record.scaling import Preprocess
from .._search.screening import without_padding
from .._search.spikes import without_spikes
from .._support.diagnostics import warn
from .._support.text import listed


class Screened(NamedTuple):
    """A record as the search sees it, and what was done to it."""

    record: Record
    screening: Screening
    standard: Standardised
    notes: list[str]
    longest_window: int | None

    @property
    def parts(self) -> list[Values]:
        return self.standard.parts

    @property
    def resolution(self) -> float:
        return _resolution(self.record)

    @property
    def sound(self) -> Record:
        """With gaps for its faults."""
        with using_numpy():
            return self.record.with_values(self.screening.without_faults(self.record.values))

    def in_data_units(self, values: Values, first: int = 0) -> Values:
        with using_numpy():
            return np.asarray(self.standard.in_data_units(values, first), self.record.dtype)


def _resolution(record: Record) -> float:
    """The share of the record that is round-off. The search works in float64."""
    with stored_as(record.dtype):
        return RESOLUTION(np.float64())


def screen(record: Record, preprocess: Preprocess, longest_window: int | None = None) -> Screened:
    """`longest_window` is given for the components of a wide record, whose sizes are not units."""
    with using_numpy():
        measured, spikes, notes = _faults(record)
        missing, padding = np.isnan(record.values), np.zeros(record.length, bool)
        for part, own in zip(record.split(measured), record.split(padding), strict=True):
            own[:] = np.isnan(without_padding(np.asarray(part))).all(1) & ~np.isnan(part).all(1)
        if padding.any():
            notes.append(f"{padding.sum()} constant samples at the ends left out as padding")
        faults = edges_of(((np.isnan(measured) | spikes) & ~missing).any(1))
        screening = Screening(preprocess, False, faults, edges_of(padding))
        standard = screening.apply(record.values, tuple(record.lengths))
        spread = np.nanstd(np.concatenate(standard.parts), 0)
        spread = spread[spread > _resolution(record) * np.abs(standard.means)]
        if not longest_window and 1 < len(spread) <= 32 and spread.max() > 5 * spread.min():
            screening = dataclasses.replace(screening, equalised=True)
            standard = screening.apply(record.values, tuple(record.lengths))
            notes.append("channels scaled to equal spread, because their sizes differ")
    return Screened(record, screening, standard, notes, longest_window)


def without_faults(record: Record) -> tuple[Record, list[str]]:
    """With gaps for the faults that `screen` finds, and notes on them."""
    with using_numpy():
        measured, spikes, notes = _faults(record)
    faults = np.isnan(measured) | spikes
    return record.with_values(np.where(faults, np.nan, record.values)) if notes else record, notes


def _faults(record: Record) -> tuple[Values, Bool[np.ndarray, "time channels"], list[str]]:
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
