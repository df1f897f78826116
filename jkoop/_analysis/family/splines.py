"""Cubic splines through some of the members, and their errors.

A spline is linear in its data, so SciPy gives its matrices on the host, and derivatives pass through them.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from scipy.interpolate import CubicSpline

from ..._numerics.namespace import xp

_NEIGHBOURS = 8
"""A knot's effect on a spline falls almost fourfold with each knot between."""
_FEWEST_TO_OVERRULE, _OUTLYING = 4, 3
"""Four trusted members fix a cubic, which an untrusted one may miss by three of its errors."""


def _spline(knots: np.ndarray, data: np.ndarray) -> CubicSpline:
    return CubicSpline(knots, data) if len(knots) > 1 else CubicSpline([0, 1], np.repeat(data, 2, 0))


def spline_matrices(
    values: Float[np.ndarray, " members"], knots: Bool[np.ndarray, " members"], level_outside: bool = False
) -> Float[np.ndarray, "2 members members"]:
    """From the data to the spline's height and slope at every member."""
    spline = _spline(values[knots], np.eye(len(values))[knots])
    at = np.clip(values, *values[knots][[0, -1]]) if level_outside else values
    return np.stack([spline(at), spline(at, 1) * (at == values)[:, None]])


def interval_of(values: Float[Array, " members"], value: Float[Array, ""]) -> tuple[Int[Array, ""], Array]:
    """The member before a value, and the share of the way to the next. The end intervals reach outwards."""
    first = xp.clip(xp.searchsorted(values, value, side="right") - 1, 0, len(values) - 2)
    return first, (value - values[first]) / (values[first + 1] - values[first])


def spline_at(
    values: Float[Any, " members"], curve: Inexact[Any, "2 members ..."], value: Float[Any, "..."]
) -> Inexact[Array, "..."]:
    """Hermite's form, from heights and slopes."""
    first, t = interval_of(values, value)
    low, rise = curve[0, first], curve[0, first + 1] - curve[0, first]
    left, right = (curve[1, first + i] * (values[first + 1] - values[first]) - rise for i in (0, 1))
    return low + t * (rise + (1 - t) * ((1 - t) * left - t * right))


def leave_one_out(
    values: Float[np.ndarray, " members"], rates: Complex[np.ndarray, " members"], knots: np.ndarray
) -> Complex[np.ndarray, " members"]:
    """Each knot less the spline through the others. Other members get the larger of their neighbours'."""
    at, data = values[knots], rates[knots]
    if len(at) == 1:
        return np.full(len(values), np.inf + 0j)
    errors = np.zeros(len(at), complex)
    for index in range(len(at)):
        others = np.setdiff1d(
            range(max(index - _NEIGHBOURS, 0), min(index + _NEIGHBOURS + 1, len(at))), index
        )
        errors[index] = data[index] - _spline(at[others], data[others])(at[index])
    sides = np.searchsorted(at, values, side="right") - 1, np.searchsorted(at, values)
    before, after = errors[np.clip(sides, 0, len(at) - 1)]
    return np.where(np.abs(before) > np.abs(after), before, after)


def error_at(
    values: Float[Any, " members"], errors: Float[Any, "members ..."], value: Float[Any, "..."]
) -> Float[Array, "..."]:
    """The larger of the neighbours' errors. Outside, it grows as the error of a cubic does."""
    first, t = interval_of(values, value)
    beyond = xp.maximum(xp.maximum(-t, t - 1), 0)
    growth = xp.maximum(beyond * (beyond + 1) * (beyond + 2) * (beyond + 3) / 24, 1)
    return growth * xp.maximum(errors[first], errors[first + 1])


def sound_knots(
    values: Float[np.ndarray, " members"], rates: Complex[np.ndarray, " members"], trusted: np.ndarray
) -> Bool[np.ndarray, " members"]:
    """An untrusted eigenvalue counts unless it is far from the spline through the trusted ones."""
    present = ~np.isnan(rates)
    if trusted.sum() < _FEWEST_TO_OVERRULE or (trusted == present).all():
        return present
    at, errors = values[trusted], np.abs(leave_one_out(values, rates, trusted))[trusted]
    allowed = error_at(at, errors, values)
    return trusted | (np.abs(rates - _spline(at, rates[trusted])(values)) <= _OUTLYING * allowed)
