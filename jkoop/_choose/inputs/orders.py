"""The order and the dead times of the least BIC, among models of the least prediction error. On NumPy."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data.record import Record
from ..._data.scaling import Preprocess, scaling_of
from ..._estimate.inputs.evidence import Curvature
from ..._estimate.inputs.lag_moments import LagMoments
from ..._estimate.inputs.optimal_model import estimate_at, lag_moments_of, optimum_from
from ..._estimate.inputs.plan import layout_for, regressed
from ..._estimate.inputs.realisation import identified
from ..._estimate.inputs.stretches import Stretches
from ..._forecast.held_out import runs_before
from ..._model.inputs import delayed, joined, scaled_values
from ..._model.origin import Origin
from ..._model.plan import Estimate
from ..._numerics.namespace import xp
from ..request import Request

_PATIENCE = 3
"""Higher orders that may fail to gain. One mode takes two, and its first half can gain nothing."""
_FURTHEST = 12
"""A dead time is moved by up to so many samples from its first estimate."""
_STANDARD = Preprocess(center=True, scale=True)


class Candidate(NamedTuple):
    rank: int
    criterion: float
    all_driven: bool
    """Whether the inputs move every mode, so that none is the noise's."""
    found: Estimate | None


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    outputs: Record
    inputs: Record
    delays: int
    request: Request

    def joint(self, dead: tuple[int, ...], skipped: int = 0) -> Record:
        """Without so many samples at each start of the inputs, so that dead times are scored alike."""
        early = np.asarray(runs_before(xp.asarray(self.inputs.values))) < skipped
        joint = joined(self.outputs, delayed(self.inputs, dead))
        return joint.with_values(np.where(early[:, None], np.nan, joint.values)) if skipped else joint

    def candidates(self, joint: Record, ranks: range) -> Iterator[Candidate]:
        """For as long as the record and their size allow."""
        count, request = self.inputs.channels, self.request
        data, origin = (
            regressed(joint, count, self.delays, request.preprocess),
            Origin(joint.dtype.kind != "c"),
        )
        for rank in ranks:
            layout = layout_for(joint, count, self.delays, rank)
            if layout is None or rank > data.free.rows:
                return
            start = identified(
                data, xp.ones(()), rank, request.basis, request.estimator, np.int32(0), origin
            ).model
            stretches, mean = Stretches.of(scaled_values(start, joint.values, joint.starts), count, layout)
            optimum = optimum_from(start, stretches, lag_moments_of(stretches), exact=False)
            if not math.isfinite(optimum.criterion):
                yield Candidate(rank, math.inf, False, None)
                continue
            driven = Curvature.of(optimum, stretches, xp.eye(rank)).driven
            found = estimate_at(optimum, stretches, mean, data, start)
            yield Candidate(rank, float(optimum.criterion), bool(driven.all()), found)

    def best(
        self, dead: tuple[int, ...], rank: int | None, least_tried: int
    ) -> tuple[tuple[int, ...], list[Candidate]]:
        """The dead times, from a first estimate, and the orders there, the best first.

        There are no orders if the record is clean or too short, since the subspace estimate then serves.
        """

        def ordered(dead: tuple[int, ...]) -> list[Candidate]:
            if rank is None:
                return self.by_order(dead, least_tried)
            return list(self.candidates(self.joint(dead), range(rank, rank + 1)))

        lag_moments = self._lag_moments(self.joint(dead))
        noisy = lag_moments is not None and not lag_moments.is_clean()
        found = ordered(dead) if noisy or any(dead) else []
        settled = self.dead_times(dead, found[0].rank) if found and any(dead) else dead
        return settled, [] if not noisy else found if settled == dead else ordered(settled)

    def has_feedback(self) -> bool:
        lag_moments = self._lag_moments(joined(self.outputs, self.inputs))
        return lag_moments is not None and bool(lag_moments.has_feedback())

    def _lag_moments(self, joint: Record) -> LagMoments | None:
        layout = layout_for(joint, self.inputs.channels, self.delays, 1)
        if layout is None:
            return None
        samples, starts = xp.asarray(joint.values), xp.asarray(joint.starts)
        values = scaling_of(samples, starts, _STANDARD).apply_to_record(samples, starts)
        return lag_moments_of(Stretches.of(values, self.inputs.channels, layout)[0])

    def by_order(self, dead: tuple[int, ...], least_tried: int) -> list[Candidate]:
        """The best first. One with a mode that the inputs do not move comes after all that have none."""
        tried: list[Candidate] = []
        for candidate in self.candidates(self.joint(dead), range(1, self.delays * self.outputs.channels)):
            tried.append(candidate)
            best = min(tried, key=_preference)
            if candidate.rank >= max(best.rank + _PATIENCE, least_tried):
                break
        return sorted(tried, key=_preference)

    def dead_times(self, first: tuple[int, ...], rank: int) -> tuple[int, ...]:
        """Each is moved while that pays, and is zero unless it pays."""
        skipped, toll = max(first) + _FURTHEST, math.log(self.outputs.length)

        @functools.cache
        def criterion(dead: tuple[int, ...]) -> float:
            found = self.candidates(self.joint(dead, skipped), range(rank, rank + 1))
            return next((one.criterion for one in found), math.inf) + toll * np.count_nonzero(dead)

        best = first
        for which in np.flatnonzero(first):

            def at(samples: int, which: int = int(which), others: tuple[int, ...] = best) -> tuple[int, ...]:
                return (*others[:which], samples, *others[which + 1 :])

            for step in (-1, 1):
                while best[which] + step >= 0 and abs(best[which] + step - first[which]) <= _FURTHEST:
                    if not criterion(at(best[which] + step)) < criterion(best) - toll / 2:
                        break
                    best = at(best[which] + step)
            best = at(0) if criterion(at(0)) < criterion(best) else best
        return best


def _preference(candidate: Candidate) -> tuple[bool, float]:
    return not candidate.all_driven, candidate.criterion
