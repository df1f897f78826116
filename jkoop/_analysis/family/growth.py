"""A family's rates at many values at once, on the host, with the errors of their growth."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._numerics.namespace import using_numpy, xp
from ..._subspace.spectrum import is_constant
from .fields import FamilyFields
from .interpolation import from_splits, method_for, splits_of

_NINETY_PERCENT = 1.645
"""In standard errors."""
_MOST_WEIGHTS = 200_000
"""Points times members, at a time."""
_BEND = 2.5
"""A second interpolant shows the first one's error only roughly, so their distance counts so many times."""


def rates_at(family: FamilyFields, points: np.ndarray) -> Complex[np.ndarray, "points curves"]:
    values, curves = np.asarray(family.values, float), family.curves
    both = np.stack([curves.rates, curves.splits], -1)
    with using_numpy():
        found = np.array([method_for(values).value_at(values, both, point) for point in points])
        return np.asarray(from_splits(found[..., 0], found[..., 1], np.asarray(curves.partners)))


def growth_errors(family: FamilyFields, points: np.ndarray) -> Float[np.ndarray, "points curves"]:
    """At 90%, from the members' standard errors and from any bend that the interpolation misses."""
    values, curves, partners = (
        np.asarray(family.values, float),
        family.curves,
        np.asarray(family.curves.partners),
    )
    data = np.asarray(family.eigenvalues)[:, family._leaders]
    knots, data = np.asarray(curves.knots) & ~np.isnan(data), np.nan_to_num(data)
    # A member with no standard error has its distance from the others' curve.
    spreads = np.where(
        np.isfinite(curves.standard_errors), curves.standard_errors, np.abs(curves.errors.real)
    )
    spreads, halves = np.where(knots, spreads, 0), (data - data[:, partners]) / 2
    with using_numpy():
        weights = np.stack([method_for(values).weights(values, own, points) for own in knots.T], -1)
        plain = (weights * data).sum(2)
        rates = from_splits(plain, (weights * splits_of(data, partners)).sum(2), partners)
        roots = rates - (plain + plain[..., partners]) / 2
        share = np.where(partners == np.arange(len(partners)), 1, halves / roots[:, :, None])
        # How each of the two interpolants moves with a member's own rate, and with its partner's.
        effects = (
            np.stack([weights * (1 + share) * spreads, weights * (1 - share) * spreads[:, partners]]) / 2
        )
        noise, noise_of_bend = (
            np.linalg.norm(one, axis=(0, 2)) for one in (effects[:, 0], effects[:, 0] - effects[:, 1])
        )
        other = np.where(
            np.abs(rates[0] - rates[1]) <= np.abs(rates[0] - rates[1][:, partners]),
            rates[1],
            rates[1][:, partners],
        )
        bend = np.sqrt(np.maximum((rates[0] - other).real ** 2 - (_NINETY_PERCENT * noise_of_bend) ** 2, 0))
        return np.nan_to_num(np.hypot(_NINETY_PERCENT * noise, _BEND * bend), nan=np.inf, posinf=np.inf)


def nearest_verdicts(
    family: FamilyFields, points: np.ndarray
) -> tuple[Bool[np.ndarray, "points curves"], ...]:
    """Which curves reach each point, and which are trusted there."""
    values = np.asarray(family.values, float)
    with using_numpy():
        nearest: Any = [method_for(values).position(values, point)[0] for point in points]
    return np.asarray(family.curves.spanned)[nearest], np.asarray(family.curves.trusted)[nearest]


def largest_growth(family: FamilyFields, points: np.ndarray) -> tuple[Float[np.ndarray, " points"], ...]:
    """That of the trusted curves, and its error. It is NaN where an untrusted one is clearly larger."""
    rates, (present, trusted) = rates_at(family, points), nearest_verdicts(family, points)
    parts = np.array_split(points, -(-len(points) * len(family.values) // _MOST_WEIGHTS))
    errors = np.concatenate([growth_errors(family, part) for part in parts])
    with using_numpy():
        present = present & ~np.asarray(is_constant(xp.asarray(rates), np.median(family.durations))).all(0)
    growth = np.where(present & trusted, rates.real, -np.inf)
    hidden = (present & (rates.real - errors > growth.max(1, keepdims=True))).any(1)
    known, leading = np.isfinite(growth.max(1)) & ~hidden, (np.arange(len(points)), growth.argmax(1))
    return np.where(known, growth[leading], np.nan), np.where(known, errors[leading], np.nan)
