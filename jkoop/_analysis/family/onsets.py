"""Where a branch's growth rate crosses zero."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..._numerics.namespace import using_numpy
from ..._numerics.tolerances import HALF_THE_DIGITS
from ..._reporting.diagnostics import warn
from .fields import FamilyFields
from .splines import error_at, spline_at

COLUMNS = ("branch", "value", "error", "frequency", "unstable")
_VISIBLE, _SIGNIFICANT = 0.1, 5
"""A growth rate has a sign if it changes the amplitude by that share over the record, or is so many times
the branch's typical error. A limit cycle's growth rates are zero, and cross it at random."""


def onset_rows(family: FamilyFields, between: tuple[float, float] | None = None) -> list[dict[str, Any]]:
    values, durations = np.asarray(family.values, float), np.asarray(family.durations)
    low, high = values[[0, -1]] if between is None else between
    rows = []
    for curve, branch in enumerate(family._leaders):
        rates, errors = (
            np.asarray(family.curves.rates)[..., curve],
            np.asarray(family.curves.errors)[:, curve],
        )
        present, trusted = ~np.isnan(np.asarray(family.eigenvalues)[:, branch]), np.asarray(family.trusted)
        growth, errors = rates[0].real, np.abs(errors.real)
        least = np.minimum(_VISIBLE / durations, _SIGNIFICANT * np.median(errors[present]))
        least = np.maximum(least, HALF_THE_DIGITS(growth) * np.abs(rates[0]))
        signed = np.flatnonzero(present & (np.abs(growth) > least) & trusted[:, branch].any())
        if not len(signed):
            continue
        spline = CubicHermiteSpline(values, *rates.real)
        roots = spline.roots(extrapolate=True)
        found = [
            _middle(roots[(roots > values[before]) & (roots < values[after])])
            for before, after in zip(signed, signed[1:], strict=False)
            if growth[before] * growth[after] < 0
        ]
        # Beyond its members, only the nearest root of a branch that reaches the end can mean anything.
        found += list(roots[roots < values[signed[0]]][-1:]) if present[0] and low < values[0] else []
        found += list(roots[roots > values[signed[-1]]][:1]) if present[-1] and high > values[-1] else []
        for value in filter(lambda value: low <= value <= high, found):
            with using_numpy():
                error, rate = error_at(values, errors, value), spline_at(values, rates, value)
            slope = float(spline(value, 1))
            numbers = float(value), float(error) / abs(slope), float(rate.imag) / (2 * np.pi)
            rows.append(
                dict(zip(COLUMNS, (branch, *numbers, "above" if slope > 0 else "below"), strict=True))
            )
    if any(not values[0] <= row["value"] <= values[-1] for row in rows):
        warn("An onset outside the members' range is extrapolated. Mind its error, or add members.")
    return sorted(rows, key=lambda row: row["value"])


def _middle(roots: np.ndarray) -> float:
    return float(roots[len(roots) // 2])
