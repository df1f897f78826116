"""Where a branch's growth rate crosses zero, along a path through the parameters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import brentq

from ..._numerics.tolerances import HALF_THE_DIGITS
from ..._reporting.diagnostics import warn
from .fields import FamilyFields
from .growth import growth_errors, nearest_verdicts, rates_at
from .radial import neighbours_of

_VISIBLE, _SIGNIFICANT = 0.1, 5
"""A growth rate has a sign if it changes the amplitude by that share over the record, or is so many times
the branch's typical error. A limit cycle's growth rates are zero, and cross it at random."""
_STOPS = 64
"""Along a path that has no members on it."""


class _Crossing(NamedTuple):
    curve: int
    value: np.ndarray
    slope: float
    """Of the growth rate, for one `step`."""
    step: np.ndarray
    frequency: float


def columns_of(family: FamilyFields) -> list[str]:
    return ["branch", *family._columns("value"), *family._columns("error"), "frequency", "unstable"]


def onset_rows(family: FamilyFields, between: Any = None) -> list[dict[str, Any]]:
    values = np.asarray(family.values, float)
    if between is not None and np.shape(between) != (2, *values.shape[1:]):
        raise ValueError(f"between is two values of the parameters, of shape {(2, *values.shape[1:])}.")
    found = [one for path in _paths(family, between) for one in _crossings(family, *path)]
    if between is not None and values.ndim == 1:
        found = [one for one in found if between[0] <= one.value <= between[1]]
    if not found:
        return []
    found.sort(key=lambda one: tuple(one.value.ravel()))
    points = np.array([one.value for one in found])
    if ((points < values.min(0)) | (points > values.max(0))).any():
        warn("An onset outside the members' range is extrapolated. Mind its error, or add members.")
    rows = []
    for one, errors in zip(found, growth_errors(family, points), strict=True):
        moves = np.where(one.step == 0, 0, np.abs(one.step) * errors[one.curve] / abs(one.slope))
        numbers = (*one.value.ravel().tolist(), *moves.ravel().tolist(), one.frequency)
        row = (family._leaders[one.curve], *numbers, "above" if one.slope > 0 else "below")
        rows.append(dict(zip(columns_of(family), row, strict=True)))
    return rows


def _paths(
    family: FamilyFields, between: Any
) -> Iterator[tuple[np.ndarray, Bool[np.ndarray, "stops curves"]]]:
    """The stops along each, and which curves are there."""
    values = np.asarray(family.values, float)
    present = ~np.isnan(np.asarray(family.eigenvalues)[:, family._leaders])
    if values.ndim == 1:
        low, high = values[[0, -1]] if between is None else between
        before, after = np.linspace(low, values[0], _STOPS), np.linspace(values[-1], high, _STOPS)
        before, after = before[before < values[0]], after[after > values[-1]]
        reached = np.pad(present, ((len(before), len(after)), (0, 0)), "edge")
        yield np.concatenate([before, values, after]), reached
    elif between is None:
        for edge in np.argwhere(np.triu(neighbours_of(values))):
            yield values[edge], present[edge]
    else:
        stops = np.linspace(between[0], between[1], _STOPS)
        yield stops, nearest_verdicts(family, stops)[0]


def _crossings(family: FamilyFields, stops: np.ndarray, present: np.ndarray) -> Iterator[_Crossing]:
    partners, values = np.asarray(family.curves.partners), np.asarray(family.values, float)
    rates = rates_at(family, stops)
    rates = np.take_along_axis(rates, _by_growth(rates, partners), 1)
    signed = present & (
        np.abs(rates.real) > np.maximum(_least_growth(family), HALF_THE_DIGITS(family.dt) * np.abs(rates))
    )
    trusted: Any = np.asarray(family.trusted)[:, family._leaders].any(0)
    for curve in np.flatnonzero(trusted | trusted[partners]).tolist():
        own = np.flatnonzero(signed[:, curve])
        changes = np.flatnonzero(np.diff(np.sign(rates.real[own, curve])))
        found = [_crossing(family, curve, stops[own[at]], stops[own[at + 1]]) for at in changes]
        if values.ndim == 1:  # beyond the members, only the nearest root can mean anything
            below, above = (
                [one for one in found if one.value < values[0]],
                [one for one in found if one.value > values[-1]],
            )
            found = [*below[-1:], *found[len(below) : len(found) - len(above)], *above[:1]]
        yield from found


def _by_growth(rates: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """A coalescing pair's two may trade places, so the first stands for the one that grows faster."""
    own = np.arange(len(partners))
    return np.where((rates.real >= rates.real[:, partners]) == (own <= partners), own, partners)


def _least_growth(family: FamilyFields) -> Float[np.ndarray, " curves"]:
    errors, knots = np.abs(np.asarray(family.curves.errors).real), np.asarray(family.curves.knots)
    typical = [np.median(own[mask]) for own, mask in zip(errors.T, knots.T, strict=True)]
    return np.minimum(_VISIBLE / np.median(family.durations), _SIGNIFICANT * np.array(typical))


def _crossing(family: FamilyFields, curve: int, start: np.ndarray, end: np.ndarray) -> _Crossing:
    def rate_at(share: float) -> tuple[complex, int]:
        rates = rates_at(family, np.array([start + share * (end - start)]))
        own = _by_growth(rates, np.asarray(family.curves.partners))[0, curve]
        return rates[0, own], own

    share, nudge = brentq(lambda share: rate_at(share)[0].real, 0, 1), 1e-3
    slope = (rate_at(share + nudge)[0] - rate_at(share - nudge)[0]).real / (2 * nudge)
    (rate, own), step = rate_at(share), np.asarray(end - start)
    return _Crossing(own, np.asarray(start + share * step), slope, step, float(rate.imag) / (2 * np.pi))
