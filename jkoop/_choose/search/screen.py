"""A record made ready for the search: what is left out, and in what units the rest is."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._data.record import Record
from ..._data.samples import Values
from ..._data.scaling import Preprocess
from ..._estimate.faults import find_faults
from ..._estimate.modes.screening import Screening, Standardised
from ..._numerics.namespace import using_numpy
from ..._numerics.precision import stored_as
from ..._numerics.runs import edges_of
from ..._numerics.tolerances import RESOLUTION
from .screening import without_padding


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
        measured, spikes, notes = find_faults(record)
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
