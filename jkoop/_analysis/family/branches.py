"""Which mode of each member belongs to which branch, along one parameter, from its lowest value up.

A branch predicts its next eigenvalue along the line through its last two, and an assignment problem matches
the predictions to the next member's modes. A branch with one mode has no line yet, so its first link is
judged by how well the member after continues it. The constants were set on the seeded families of
`experiments.families`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.optimize import linear_sum_assignment


class _Gate(NamedTuple):
    """A link may miss by these multiples of the branch's move, of |λ|, and of the window's resolution."""

    move: float
    size: float
    resolution: float

    def __call__(self, move: np.ndarray, size: np.ndarray, resolution: float) -> np.ndarray:
        return self.move * move + self.size * size + self.resolution * resolution


TRUSTED = _Gate(3, 0.1, 1)
"""Wide, since branches turn sharply where two of them coalesce."""
_FIRST = _Gate(0.75, 0.1, 1)
"""A jump to another branch, which then stands still, misses by one whole move."""
DOUBTFUL = _Gate(0.3, 0.005, 0.5)
"""For untrusted modes. Noise gives so many that long moves line up by chance, so only a short one counts."""
_LONGEST_DOUBTFUL_MOVE = 5
"""In units of the resolution."""
LONGEST_FIRST_MOVE = 0.7
"""As a share of |λ|."""
_SHAPE_COST, _TRUST_COST = 5, 20
"""On the scale of the logarithm of the miss. No two doubtful links outweigh a trusted one."""


class MemberModes(NamedTuple):
    value: Any
    rates: Complex[np.ndarray, " modes"]
    directions: Complex[np.ndarray, "modes channels"]
    """Of unit length."""
    trusted: Bool[np.ndarray, " modes"]


_Branch = list[tuple[int, int]]
"""Its members, each with its mode."""


def follow_branches(members: list[MemberModes], resolution: float) -> Int[np.ndarray, "members branches"]:
    """Each branch's mode in each member, or −1."""
    branches: list[_Branch] = []
    for here, member in enumerate(members):
        taken = set()
        open_ones = [one for one in branches if len(one) > 1 or here - one[0][0] <= 2]
        if open_ones and len(member.rates):
            costs = np.array([_costs(one, members, here, resolution) for one in open_ones])
            for row, mode in zip(*linear_sum_assignment(costs), strict=True):
                if costs[row, mode] < 0:
                    open_ones[row].append((here, mode))
                    taken.add(mode)
        branches += [[(here, mode)] for mode in range(len(member.rates)) if mode not in taken]
    return as_table(branches, members)


def as_table(branches: list[_Branch], members: list[MemberModes]) -> Int[np.ndarray, "members branches"]:
    """One that is never trusted must span half of the members."""
    least = max(3, len(members) / 2)
    kept = [one for one in branches if len(one) >= least or any(members[i].trusted[j] for i, j in one)]
    modes = np.full((len(members), len(kept)), -1)
    for column, branch in enumerate(kept):
        for here, mode in branch:
            modes[here, column] = mode
    return modes


def _costs(
    branch: _Branch, members: list[MemberModes], here: int, resolution: float
) -> Float[np.ndarray, " modes"]:
    """Negative for the modes that may continue the branch, and zero for the others."""
    member, (last, mode) = members[here], branch[-1]
    values = np.array([members[i].value for i, _ in branch[-3:]])
    rates = np.array([members[i].rates[j] for i, j in branch[-3:]])
    step, size = member.value - values[-1], np.maximum(np.abs(member.rates), np.abs(rates[-1]))
    if len(branch) > 1:
        slopes = np.diff(rates) / np.diff(values)
        miss = np.abs(member.rates - rates[-1] - slopes[-1] * step)
        move, gate = np.abs(slopes).max() * step, TRUSTED
        # Between close members the slope is mostly noise, and standing still predicts better.
        miss = np.minimum(miss, np.abs(member.rates - rates[-1])) if step > 10 * np.diff(values)[-1] else miss
    else:
        miss, move = _first_miss(rates[-1], step, members, here)
        far = np.abs(member.rates - rates[-1]) > LONGEST_FIRST_MOVE * size + resolution
        miss, gate = np.where(far, np.inf, miss), _FIRST
    trusted = member.trusted & any(members[i].trusted[j] for i, j in branch[-3:])
    sure, short = trusted & (here - last <= 2), np.minimum(move, _LONGEST_DOUBTFUL_MOVE * resolution)
    reach = np.where(sure, gate(move, size, resolution), DOUBTFUL(short, size, resolution))
    return link_costs(member, members[last].directions[mode], miss, reach, size, trusted, resolution)


def link_costs(
    member: MemberModes,
    direction: Complex[np.ndarray, " channels"],
    miss: np.ndarray,
    reach: np.ndarray,
    size: np.ndarray,
    trusted: np.ndarray,
    resolution: float,
) -> Float[np.ndarray, " modes"]:
    """For a branch with that `direction`, whose prediction misses each mode by so much."""
    unlike = 1 - np.abs(member.directions @ direction.conj()) ** 2
    # The logarithm prefers a few exact matches to shifting a whole row of modes by one.
    costs = np.minimum(np.log((miss + 0.01 * resolution) / (size + resolution)), 0)
    costs += _SHAPE_COST * (unlike - 1) - _TRUST_COST * trusted - 0.1
    return np.where(miss <= reach, costs, 0)


def _first_miss(rate: complex, step: float, members: list[MemberModes], here: int) -> tuple[np.ndarray, ...]:
    """How far the line through each mode passes from the next member's modes, and how far it moves."""
    member, later = members[here], members[min(here + 1, len(members) - 1)]
    moves = member.rates - rate
    if later is member:
        return np.abs(moves) / 2, np.abs(moves)
    ratio = (later.value - member.value) / step
    ahead = np.abs((member.rates + ratio * moves)[:, None] - later.rates).min(1, initial=np.inf) / ratio
    # A mode that stands still needs no line. Of two straight lines, the shorter is the likelier.
    return np.minimum(ahead + 0.1 * np.abs(moves), 2 * np.abs(moves)), np.abs(moves)
