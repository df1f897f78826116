"""Over several parameters: the polyharmonic spline r³ plus a polynomial, in the members' bounding box.

It is that of SciPy's `RBFInterpolator(kernel="cubic")`, which JAX cannot differentiate. A curve is the
coefficients of the kernels and those of the monomials, and the functions are those of `splines.py`.
"""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from scipy.spatial import Delaunay

from ..._numerics.linalg import safe_sqrt
from ..._numerics.namespace import xp

_HIGHEST_DEGREE, _KNOTS_A_TERM = 3, 1.5
_ENCLOSED = 0.75
"""A member lies within a branch if over this share of its neighbours have it."""


def in_box(values: Float[Any, "members parameters"], points: Float[Any, "... parameters"]) -> Any:
    """From −1 to 1 along each parameter, so that their units do not matter."""
    low, high = values.min(0), values.max(0)
    return (2 * points - low - high) / (high - low)


def neighbours_of(values: Float[np.ndarray, "members parameters"]) -> Bool[np.ndarray, "members members"]:
    linked = np.zeros((len(values),) * 2, bool)
    for corners in Delaunay(in_box(values, values)).simplices:
        linked[np.ix_(corners, corners)] = True
    return linked & ~np.eye(len(values), dtype=bool)


def _squared_distances(values: Any, points: Any) -> Float[Any, "... members"]:
    return ((in_box(values, points)[..., None, :] - in_box(values, values)) ** 2).sum(-1)


def _features(values: Any, points: Any, power: int = 3) -> Float[Any, "... 2 members"]:
    """The kernels, and as many monomials, lowest degree first and padded with zeros."""
    (members, parameters), places = values.shape, in_box(values, points)
    monomials = [
        math.prod((places[..., axis] for axis in axes), start=xp.ones_like(places[..., 0]))
        for degree in range(_HIGHEST_DEGREE + 1)
        for axes in itertools.combinations_with_replacement(range(parameters), degree)
    ][:members]
    monomials += [0 * monomials[0]] * (members - len(monomials))
    return xp.stack([_squared_distances(values, points) ** (power / 2), xp.stack(monomials, -1)], -2)


def _degree(knots: int, parameters: int) -> int:
    fitting = [n for n in range(_HIGHEST_DEGREE + 1) if _KNOTS_A_TERM * math.comb(n + parameters, n) <= knots]
    return max([1, *fitting])


def _solved(values: np.ndarray, knots: np.ndarray, power: int) -> Float[np.ndarray, "2 members members"]:
    kernels, monomials = np.swapaxes(_features(values, values[knots], power), 0, 1)
    terms: list[int] = []
    # With only a few values of a parameter, its higher powers repeat the lower.
    for term in range(math.comb(_degree(knots.sum(), values.shape[1]) + values.shape[1], values.shape[1])):
        if np.linalg.matrix_rank(monomials[:, [*terms, term]], 1e-5) > len(terms):
            terms.append(term)
    system = np.block(
        [[kernels[:, knots], monomials[:, terms]], [monomials[:, terms].T, np.zeros((len(terms),) * 2)]]
    )
    inverse, count = np.linalg.inv(system), knots.sum()
    result = np.zeros((2, len(values), len(values)))
    result[0][np.ix_(knots, knots)], result[1][np.ix_(np.array(terms), knots)] = np.split(
        inverse[:, :count], [count]
    )
    return result


def matrices(
    values: Float[np.ndarray, "members parameters"], knots: np.ndarray, level_outside: bool = False
) -> Float[np.ndarray, "2 members members"]:
    if not level_outside:
        return _solved(values, knots, 3)
    return _solved(values, knots | True, 3) @ np.eye(len(values))[_nearest_knots(values, knots)]


def _nearest_knots(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.where(knots, _squared_distances(values, values), np.inf).argmin(1)


def value_at(values: Any, curve: Inexact[Any, "2 members ..."], value: Float[Any, " parameters"]) -> Array:
    return xp.tensordot(_features(values, value), curve, 2)


def weights(
    values: np.ndarray, knots: np.ndarray, points: np.ndarray
) -> Float[np.ndarray, "2 points members"]:
    other = 5 if _degree(knots.sum(), values.shape[1]) > 1 else 1
    return np.stack(
        [np.tensordot(_features(values, points, n), _solved(values, knots, n), 2) for n in (3, other)]
    )


def leave_one_out(
    values: np.ndarray, rates: Complex[np.ndarray, " members"], knots: np.ndarray
) -> Complex[np.ndarray, " members"]:
    """By Rippa's formula. Other members get the nearest knot's."""
    inverse = _solved(values, knots, 3)[0]
    needed = np.abs(np.diagonal(inverse)) < 1e-10
    errors = inverse @ np.where(knots, rates, 0) / np.where(needed, 1, np.diagonal(inverse))
    return np.where(needed, np.inf, errors)[_nearest_knots(values, knots)]


def error_at(values: Any, errors: Float[Any, "members ..."], value: Float[Any, " parameters"]) -> Array:
    """The largest of the nearest members' errors. Further than they are from each other, it grows."""
    distances = _squared_distances(values, value)
    nearest = xp.argsort(distances)[: values.shape[1] + 1]
    spacing = _squared_distances(values, values[nearest])[:, nearest].max()
    return errors[nearest].max(0) * xp.maximum(distances.min() / spacing, 1) ** 2


def position(values: Any, value: Float[Any, " parameters"]) -> tuple[Array, Array, Array]:
    """The nearest member, the members whose trust counts, and whether the value is on one."""
    distances = safe_sqrt(_squared_distances(values, value))
    return distances.argmin(), distances.argmin()[None], distances.min() == 0


def spanned(
    values: np.ndarray, mask: Bool[np.ndarray, "members curves"]
) -> Bool[np.ndarray, "members curves"]:
    linked = neighbours_of(values) * 1.0
    return mask | (linked @ mask > _ENCLOSED * linked.sum(1, keepdims=True))
