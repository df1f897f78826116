"""Which kernel regressions stay on the data in long runs.

Clean data lies on a thin set, and says nothing of the directions across it. So a regression can be exact for
some steps and still be unstable there, which no held-out error over a short horizon shows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._data.samples import Values
from ..._forecast.forecaster import as_real
from ..._forecast.held_out import HeldOut
from ..._forecast.kernel import KernelClosure
from ..._forecast.windows import Windows
from ..._numerics.dispatch import dispatched

_NEARLY_EXACT = 1e-3
"""Of the spread. Among forecasts as good as this, staying on the data is worth more than another digit."""
_STEPS, _RUNS, _KNOWN_WINDOWS = 1000, 4, 2000
"""Long enough for a run to leave the attractor, and cheap beside the fit."""
_STRAY = 3
"""A run has left if its windows lie so many times further from the known ones than held-out windows do."""


class TriedRegression(NamedTuple):
    score: float
    delays: int
    place: int
    """Among those of `closure`."""
    closure: KernelClosure


class Ranked(NamedTuple):
    regressions: list[TriedRegression]
    """The best first."""
    confined: bool = False
    """Whether they last only within the record's very range, as where an attractor meets its basin's edge."""
    strays: bool = False
    """Whether they are nearly exact, and yet none lasts."""


def ranked_regressions(
    tried: list[TriedRegression], final: Callable[[int], KernelClosure], values: Values, held_out: HeldOut
) -> Ranked:
    """By their scores. If some are nearly exact, only those of them whose long runs last.

    `final` gives a window's regressions as they will be used: fitted to all the `values`.
    """
    tried = sorted(tried, key=lambda one: (one.score, one.delays, one.place))
    exact = [one for one in tried if one.score < _NEARLY_EXACT * np.nanstd(values)]
    closures = {delays: final(delays) for delays in {one.delays for one in exact}}
    for confined in (False, True):
        lasts = {
            delays: _last(closure.confined_to(values) if confined else closure, values, held_out)
            for delays, closure in closures.items()
        }
        if lasting := [one for one in exact if lasts[one.delays][one.place]]:
            # Clipping pushes a run across the set, and the shortest window has the fewest such directions.
            window = min(one.delays for one in lasting) if confined else lasting[0].delays
            # Regressions on different windows can each last, and yet not together.
            return Ranked([one for one in lasting if one.delays == window], confined)
    return Ranked(tried, strays=bool(exact))


def _last(regressions: KernelClosure, values: Values, held_out: HeldOut) -> Bool[np.ndarray, " members"]:
    size = regressions.memory
    histories = np.asarray(held_out.histories(size))[np.asarray(held_out.scored).any(1)]
    steps = _STEPS * (regressions.stride or 1) + 2 * size
    runs = np.asarray(_long_runs(regressions, histories[:: -(-len(histories) // _RUNS)], steps))
    known = np.asarray(
        Windows.of(as_real(values[: int(held_out.ends[0])]), size).spread(_KNOWN_WINDOWS).rows(0)
    )

    def distances(windows: Any) -> np.ndarray:
        rows = np.asarray(as_real(windows)).reshape(*windows.shape[:-2], -1)
        squares = (rows**2).sum(-1, keepdims=True) - 2 * rows @ known.T + (known**2).sum(1)
        return np.sqrt(np.maximum(squares.min(-1), 0))

    firsts = np.linspace(steps // 2, steps - size, 16).astype(int)
    late = np.stack([runs[:, :, first : first + size] for first in firsts], 2)
    return distances(late).mean(2).max(1) < _STRAY * distances(histories).mean()


@dispatched
def _long_runs(regressions: KernelClosure, histories: Any, steps: int) -> Any:
    return regressions.long_runs(histories, steps)
