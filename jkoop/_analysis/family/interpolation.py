"""What lies between a family's members, for one parameter or for several."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._numerics.control import stop_gradient
from ..._numerics.namespace import xp
from . import radial, splines

_FEWEST_TO_OVERRULE, _OUTLYING = 4, 3
"""Four trusted members for each parameter fix a curve, which an untrusted one may miss by three errors."""
_IMPRECISE = 5
"""Times the median standard error of the nearest members."""
_SHARED, _SMOOTHER = 0.75, 0.5
"""Two curves pair if they share so many of their members, and that cuts their errors to this share."""


def method_for(values: Any) -> Any:
    """The two modules have the same functions."""
    return splines if values.ndim == 1 else radial


def are_precise(
    errors: Float[np.ndarray, "members curves"],
    distances: Float[np.ndarray, "members members curves"],
    parameters: int,
) -> Bool[np.ndarray, "members curves"]:
    """Where two modes cross, a member may barely part them. Its standard errors then stand out."""
    nearest = np.argsort(distances, 1, stable=True)[:, 1 : 2 * parameters + 3]
    return ~(errors > _IMPRECISE * np.median(np.take_along_axis(errors[None], nearest, 1), 1))


def sound_knots(
    values: np.ndarray, rates: Complex[np.ndarray, " members"], trusted: Bool[np.ndarray, " members"]
) -> Bool[np.ndarray, " members"]:
    """An untrusted eigenvalue counts unless it is far from the curve through the trusted ones."""
    present, method = ~np.isnan(rates), method_for(values)
    if trusted.sum() < _FEWEST_TO_OVERRULE * values[0].size or (trusted == present).all():
        return present
    errors = np.abs(method.leave_one_out(values, rates, trusted))
    curve = method.matrices(values, trusted) @ np.where(trusted, rates, 0)
    own = (values[trusted], errors[trusted]) if values.ndim == 1 else (values, errors)
    misses = np.abs(rates - [method.value_at(values, curve, value) for value in values])
    return trusted | (misses <= _OUTLYING * np.array([method.error_at(*own, value) for value in values]))


def splits_of(
    rates: Complex[Any, "... curves"], partners: Int[Any, " curves"]
) -> Complex[Array, "... curves"]:
    """Half of each pair's difference, squared. Like their mean, it is smooth where two modes coalesce."""
    return ((rates - rates[..., partners]) / 2) ** 2


def from_splits(
    plain: Complex[Any, "... curves"], splits: Complex[Any, "... curves"], partners: Int[Any, " curves"]
) -> Complex[Array, "... curves"]:
    """The rates with these splits. The `plain` interpolation gives their means, and says which is which."""
    own, half = xp.arange(len(partners)), (plain - plain[..., partners]) / 2
    is_split = (partners != own) & (splits != 0)
    root = xp.where(is_split, xp.sqrt(xp.where(is_split, splits, 1)), 0)
    agreement = stop_gradient((root * half.conj()).real)
    return plain - half + xp.where((agreement > 0) | (agreement == 0) & (own < partners), root, -root)


class Pairing(NamedTuple):
    partners: Int[np.ndarray, " curves"]
    knots: Bool[np.ndarray, "members curves"]
    errors: Complex[np.ndarray, "members curves"]
    """From leaving each member out."""


def coalescing_pairs(
    values: np.ndarray,
    rates: Complex[np.ndarray, "members curves"],
    knots: Bool[np.ndarray, "members curves"],
) -> Pairing:
    """Near a coalescence each rate goes as a square root, so there two curves are better taken together."""
    left_out, swapped = method_for(values).leave_one_out, np.array([1, 0])
    errors = np.stack([left_out(values, *curve) for curve in zip(rates.T, knots.T, strict=True)], 1)
    partners, knots, options = np.arange(rates.shape[1]), knots.copy(), []
    for pair in np.transpose(np.triu_indices(rates.shape[1], 1)):
        both, shared = rates[:, pair], knots[:, pair[0]] & knots[:, pair[1]]
        if shared.sum() < max(_SHARED * knots[:, pair].sum(0).max(), _FEWEST_TO_OVERRULE * values[0].size):
            continue
        splits = splits_of(both, swapped)
        if np.abs(splits[shared]).min() > np.abs(splits[shared]).max() / 2:  # they never draw near
            continue
        plain, split = (
            part - np.stack([left_out(values, one, shared) for one in part.T], 1) for part in (both, splits)
        )
        predicted = from_splits(plain, split, swapped)
        misses = np.stack([both - predicted, both - predicted[:, ::-1]])
        misses = misses[np.abs(misses).sum(2).argmin(0), np.arange(len(both))]
        ratio = np.linalg.norm(misses[shared]) / np.linalg.norm(errors[shared][:, pair])
        options.append((ratio, pair, shared, np.where(shared[:, None], misses, errors[:, pair])))
    for _, pair, shared, misses in sorted(
        (one for one in options if one[0] < _SMOOTHER), key=lambda one: one[0]
    ):
        if (partners[pair] == pair).all():
            partners[pair], knots[:, pair], errors[:, pair] = pair[::-1], shared[:, None], misses
    return Pairing(partners, knots, errors)
