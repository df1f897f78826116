"""Along one parameter: cubic splines through some of the members, and their errors.

A spline is linear in its data, so SciPy gives its matrices on the host, and derivatives pass through them.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from scipy.interpolate import CubicSpline, KroghInterpolator, make_interp_spline

from ..._numerics.namespace import xp

_NEIGHBOURS = 8
"""A knot's effect on a spline falls almost fourfold with each knot between."""


def _spline(knots: np.ndarray, data: np.ndarray) -> CubicSpline:
    return CubicSpline(knots, data) if len(knots) > 1 else CubicSpline([0, 1], np.repeat(data, 2, 0))


def matrices(
    values: Float[np.ndarray, " members"], knots: Bool[np.ndarray, " members"], level_outside: bool = False
) -> Float[np.ndarray, "2 members members"]:
    """From the data to the spline's height and slope at every member."""
    spline = _spline(values[knots], np.eye(len(values))[knots])
    at = np.clip(values, *values[knots][[0, -1]]) if level_outside else values
    return np.stack([spline(at), spline(at, 1) * (at == values)[:, None]])


def _interval_of(values: Float[Array, " members"], value: Float[Array, ""]) -> tuple[Int[Array, ""], Array]:
    """The member before a value, and the share of the way to the next. The end intervals reach outwards."""
    first = xp.clip(xp.searchsorted(values, value, side="right") - 1, 0, len(values) - 2)
    return first, (value - values[first]) / (values[first + 1] - values[first])


def value_at(
    values: Float[Any, " members"], curve: Inexact[Any, "2 members ..."], value: Float[Any, "..."]
) -> Inexact[Array, "..."]:
    """Hermite's form, from heights and slopes."""
    first, t = _interval_of(values, value)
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
    first, t = _interval_of(values, value)
    beyond = xp.maximum(xp.maximum(-t, t - 1), 0)
    growth = xp.maximum(beyond * (beyond + 1) * (beyond + 2) * (beyond + 3) / 24, 1)
    return growth * xp.maximum(errors[first], errors[first + 1])


def weights(
    values: np.ndarray, knots: np.ndarray, points: np.ndarray
) -> Float[np.ndarray, "2 points members"]:
    """Of the members in the spline at those points, and in one of another degree, to compare with."""
    at, data = values[knots], np.eye(len(values))[knots]
    if len(at) == 5:  # the quartic through them, which older SciPy has no spline for
        second = KroghInterpolator(at, data)(points)
    elif len(at) > 2:
        second = make_interp_spline(at, data, 5 if len(at) > 5 else len(at) - 2)(points)
    else:
        second = 0 * points[:, None] + data.mean(0)
    return np.stack([_spline(at, data)(points), second])


def position(values: Float[Any, " members"], value: Float[Any, ""]) -> tuple[Array, Array, Array]:
    """The nearest member, the members whose trust counts, and whether the value is on one."""
    first, share = _interval_of(values, value)
    around = xp.stack([first + (share == 1), first + (share != 0)])
    return first + (share > 0.5), around, (share == 0) | (share == 1)


def spanned(
    values: np.ndarray, mask: Bool[np.ndarray, "members curves"]
) -> Bool[np.ndarray, "members curves"]:
    """From each curve's first member to its last."""
    return np.logical_or.accumulate(mask) & np.logical_or.accumulate(mask[::-1])[::-1]
