"""Branches over several parameters. They spread from one member, always to the least ambiguous neighbour.

A branch predicts its next eigenvalue by kriging from its nearest members. So it passes a crossing only once
it has slopes on the way there.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from .branches import DOUBTFUL, LONGEST_FIRST_MOVE, TRUSTED, MemberModes, as_table, link_costs
from .radial import in_box, neighbours_of

_LENGTH, _NUGGET = 4.0, 1e-6
"""Of the Matérn covariance, in a box of width 2."""
_KNOTS_A_PARAMETER = 6
_STARTS, _REVISIONS = 6, 2
_NOISY_NUGGET, _SMOOTHER, _SAME_SHAPE = 1e-5, 0.7, 0.9
"""Modes are least exact where they cross. Those of unlike shapes were told apart by them."""


class _Proposal(NamedTuple):
    ambiguity: float
    """The largest of a prediction's uncertainty over its distance from the mode that it did not take."""
    links: list[tuple[int, int]]
    """Branches and their modes."""
    cost: float


def spread_branches(members: list[MemberModes], resolution: float) -> Int[np.ndarray, "members branches"]:
    """As `follow_branches`. Of a few starts, where the modes are far apart, the cheapest counts."""
    values = np.array([member.value for member in members])
    places, linked = in_box(values, values), neighbours_of(values)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    starts = np.argsort([-_separation(member) for member in members], stable=True)[:_STARTS]
    runs = [_Spread(members, distances, linked, resolution).run(start) for start in starts]
    branches = [dict(branch) for branch in min(runs, key=lambda run: run[0])[1]]
    covariance = _covariance(distances)
    for pair in [*itertools.combinations(branches, 2)] * _REVISIONS:
        _uncross(*pair, members, places, covariance)
    return as_table([list(branch.items()) for branch in branches], members)


def _covariance(distances: np.ndarray) -> np.ndarray:
    scaled = 5**0.5 * distances / _LENGTH
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _uncross(
    first: dict[int, int],
    second: dict[int, int],
    members: list[MemberModes],
    places: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Two branches trade a whole region if that makes their difference much smoother.

    One wrong link at a crossing is carried on to all beyond it, where no single member can undo it.
    """
    both = sorted(first.keys() & second.keys())
    modes = [(members[at], first[at], second[at]) for at in both]
    if len(both) < _KNOTS_A_PARAMETER * places.shape[1]:
        return
    likeness = np.mean([abs(np.vdot(one.directions[a], one.directions[b])) for one, a, b in modes])
    if likeness < _SAME_SHAPE:
        return
    gaps = np.array([one.rates[a] - one.rates[b] for one, a, b in modes])
    precision = np.linalg.inv(covariance[np.ix_(both, both)] + _NOISY_NUGGET * np.eye(len(both)))
    coupling = (np.outer(gaps.conj(), gaps) * precision).real
    # The regions that are tried lie to one side of a plane, or of a crossing.
    sides = np.vstack([np.eye(places.shape[1]), np.random.default_rng(0).normal(size=(16, places.shape[1]))])
    heights = sides @ places[both].T
    regions = np.vstack([(heights[:, None] > heights[..., None]).reshape(-1, len(both)), gaps.imag > 0])
    signs = 1.0 - 2 * regions
    for _ in both:  # then each mends its border, a member at a time
        gains = signs * (signs @ coupling) - coupling.diagonal()
        if not len(rows := np.flatnonzero(gains.max(1) > 0)):
            break
        signs[rows, gains.argmax(1)[rows]] *= -1
    roughness = ((signs @ coupling) * signs).sum(1)
    if roughness.min() < _SMOOTHER * coupling.sum():
        for at in np.array(both)[signs[roughness.argmin()] < 0].tolist():
            first[at], second[at] = second[at], first[at]


def _separation(member: MemberModes) -> float:
    """Members with more trusted modes come first."""
    rates = member.rates[member.trusted] if member.trusted.any() else member.rates
    gaps = np.abs(rates[:, None] - rates) / (np.abs(rates).max(initial=0) + 1e-300)
    return 3 * member.trusted.sum() + gaps[np.triu_indices(len(rates), 1)].min(initial=2)


class _Spread:
    def __init__(
        self, members: list[MemberModes], distances: np.ndarray, linked: np.ndarray, resolution: float
    ) -> None:
        self.members, self.distances, self.linked, self.resolution = members, distances, linked, resolution
        self.branches: list[dict[int, int]] = []
        self.kriging = functools.cache(self._kriging)

    def run(self, start: int) -> tuple[float, list[list[tuple[int, int]]]]:
        """The links' total cost, and each branch's members with their modes."""
        waiting, costs = {start: _Proposal(0, [], 0)}, {}
        while waiting:
            here = min(waiting, key=lambda member: waiting[member].ambiguity)
            del waiting[here]
            costs[here] = self._link(here)
            beside = [other for other in np.flatnonzero(self.linked[here]).tolist() if other not in costs]
            waiting |= {other: self._proposal(other) for other in beside}
        # With members on all sides, a prediction is far better than it was at the front.
        for here in [*costs][::-1] * _REVISIONS:
            self.branches = [{at: mode for at, mode in one.items() if at != here} for one in self.branches]
            self.branches = list(filter(None, self.branches))
            costs[here] = self._link(here)
        return sum(costs.values()), [list(branch.items()) for branch in self.branches]

    def _link(self, here: int) -> float:
        """A mode that continues no branch begins one."""
        proposal = self._proposal(here)
        for branch, mode in proposal.links:
            self.branches[branch][here] = mode
        taken = {mode for _, mode in proposal.links}
        self.branches += [{here: mode} for mode in range(len(self.members[here].rates)) if mode not in taken]
        return proposal.cost

    def _proposal(self, here: int) -> _Proposal:
        member, beside = self.members[here], set(np.flatnonzero(self.linked[here]))
        near = [
            number for number, branch in enumerate(self.branches) if len(branch) > 2 or beside & branch.keys()
        ]
        if not near or not len(member.rates):
            return _Proposal(np.inf, [], 0)
        costs, misses, spreads = map(
            np.array, zip(*(self._costs(self.branches[n], here) for n in near), strict=True)
        )
        pairs = [pair for pair in zip(*linear_sum_assignment(costs), strict=True) if costs[pair] < 0]
        doubts = [
            (misses[row, mode] + spreads[row]) / np.delete(misses[row], mode).min(initial=np.inf)
            for row, mode in pairs
            if member.trusted[mode] or not member.trusted.any()
        ]
        unmatched = member.trusted.sum() - sum(member.trusted[mode] for _, mode in pairs)
        links = [(near[row], mode) for row, mode in pairs]
        return _Proposal(max(doubts, default=1) + unmatched, links, sum(costs[pair] for pair in pairs))

    def _costs(self, branch: dict[int, int], here: int) -> tuple[np.ndarray, np.ndarray, float]:
        """For each mode the cost and the miss, and the prediction's own uncertainty."""
        member, known = self.members[here], np.array(list(branch))
        known = known[np.argsort(self.distances[here, known], stable=True)][
            : _KNOTS_A_PARAMETER * np.size(member.value)
        ]
        rates = np.array([self.members[other].rates[branch[other]] for other in known])
        weights, deviation = self.kriging(here, tuple(known))
        move, size = weights @ (rates - rates[0]), np.maximum(np.abs(member.rates), np.abs(rates[0]))
        miss, spread = np.abs(member.rates - rates[0] - move) + 1e-300, deviation * np.abs(rates[0])
        trusted = member.trusted & any(self.members[other].trusted[branch[other]] for other in known[:3])
        sure = TRUSTED(np.abs(move), size, self.resolution) + min(3 * deviation, LONGEST_FIRST_MOVE) * size
        reach = np.where(
            trusted & self.linked[here, known].any(), sure, DOUBTFUL(np.abs(move), size, self.resolution)
        )
        direction = self.members[known[0]].directions[branch[known[0]]]
        return link_costs(member, direction, miss, reach, size, trusted, self.resolution), miss, spread

    def _kriging(self, here: int, known: tuple[int, ...]) -> tuple[Float[np.ndarray, " known"], float]:
        """The known members' weights, and the standard deviation that is left, as a share of the prior's."""
        every = [*known, here]
        covariance = _covariance(self.distances[np.ix_(every, every)]) + _NUGGET * np.eye(len(every))
        weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
        return weights, np.sqrt(covariance[-1, -1] - weights @ covariance[:-1, -1])
