"""The forecasts that `fit` tries for a horizon. Each is scored before a cut, and refitted on all."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._bases.basis import Basis, Frame, Projection
from .._bases.function import converted
from .._closures.average import Unclosed
from .._closures.closure import Closure
from .._closures.kernel import KEPT, KernelClosure
from .._closures.linear import LinearClosure
from .._closures.naive import autocorrelation
from .._closures.validation import Validation
from .._estimators.estimator import Estimator
from .._hankel.problem import HankelProblem, on_record
from .._model.assemble import estimate_at_rank
from .._modes.samples import Values
from .._numerics.dispatch import numpy_or_jit
from .._numerics.namespace import xp
from .._record.record import Record
from .._record.scaling import Preprocess

_RANKS = (1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 33, 48)
_MOST_ROWS = 1200
_KERNEL_RANK = 8


class Candidate(NamedTuple):
    closure: Closure
    """Fitted before the cut."""
    refit: Callable[[], Closure]
    settings: tuple[int, int] | None = None
    """The delays and the rank that it rests on."""


def _project(problem: HankelProblem, basis: Basis, estimator: Estimator, dt: Any, rank: int) -> Projection:
    projection = basis.project(problem.hankel, Frame.of(problem.hankel, dt), rank)
    return projection.with_instruments(problem.hankel) if estimator.needs_instruments else projection


@numpy_or_jit
def _unclosed(projection: Projection, basis: Basis, estimator: Estimator, rank: Any) -> Unclosed:
    filters, estimate = estimate_at_rank(projection, basis, estimator, rank, xp.array(True))
    return Unclosed(filters.weights * estimate.active, estimate.step, filters.samples[-1] * estimate.active)


@numpy_or_jit
def _fitted(closure: Closure, analysis: Any, values: Any, longest: int) -> Closure:
    return closure.fitted(analysis, values, longest)


@numpy_or_jit
def forecasts_of(closure: Closure, histories: Any, steps: int) -> Any:
    return closure.forecast(histories, steps)


@dataclasses.dataclass
class Families:
    """`delays` and `rank` are the user's, or None. `values` are scaled, and joined by NaN."""

    values: Values
    cut: int
    longest: int
    validation: Validation
    dt: Any
    delays: int | None
    rank: int | None
    basis: Basis
    estimator: Estimator

    def linear_model(self) -> Candidate:
        """The best window and rank with no closure."""
        channels = self.values.shape[1]
        longest = max(2, min(self._longest(self.cut) // 3, max(_MOST_ROWS // channels, 8)))
        windows = [self.delays] if self.delays else sorted({max(2, longest // n) for n in (1, 3, 10, 40)})
        tried = []
        for delays in windows:
            projection = self._projection(self.cut, delays, self.rank or _RANKS[-1])
            usable = max(1, int(np.sum(np.asarray(projection.above_tolerance))))
            for rank in sorted({min(rank, usable) for rank in ([self.rank] if self.rank else _RANKS)}):
                one = _unclosed(projection, self.basis, self.estimator, np.int32(rank))
                tried.append((self.score(one), rank, delays, one))
        least = min(score for score, *_ in tried)
        _, rank, delays, best = min((x for x in tried if x[0] <= 1.02 * least), key=lambda x: x[1:3])

        def refit() -> Closure:
            return _unclosed(self._projection(None, delays, rank), self.basis, self.estimator, np.int32(rank))

        return Candidate(best, refit, (delays, rank))

    def autoregressions(self) -> Iterator[Candidate]:
        """Long and short memories, of the samples and of their differences."""
        for differenced in (False, True):
            long = self.given(LinearClosure(differenced=differenced), None)
            yield long
            assert isinstance(long.closure, LinearClosure) and long.closure.orders is not None
            lowest = long.closure.orders[0]
            orders = sorted({(n, min(2 * n, lowest)) for n in (1, 3, 8, 24, 72, 216) if n < lowest})
            if shorter := [dataclasses.replace(long.closure, orders=pair) for pair in orders]:
                best = min(shorter, key=self.score)
                yield Candidate(best, self.given(LinearClosure(best.orders, differenced), None, False).refit)

    def kernels(self, closure: KernelClosure) -> Candidate:
        """The best few of all windows and settings, judged over about half a period."""
        period, tried = self._period(), []
        leads = min(self.validation.leads, max(period // 2, 4), 100)
        for delays in self.nonlinear_windows():
            analysis = self._analysis(self.cut, delays)
            every = closure.candidates(analysis, xp.asarray(self.values[: self.cut]))
            scores = every.scores(self.validation, leads)
            tried += [(score, delays, index, every) for index, score in enumerate(scores)]
        best = sorted(tried, key=lambda one: one[:3])[:KEPT]

        def refit() -> Closure:
            windows = {delays for _, delays, _, _ in best}
            every = {n: closure.candidates(self._analysis(None, n), xp.asarray(self.values)) for n in windows}
            return KernelClosure.pooled([every[n].taken(xp.array([index])) for _, n, index, _ in best])

        pooled = KernelClosure.pooled([every.taken(xp.array([index])) for _, _, index, every in best])
        return Candidate(pooled, refit, (best[0][1], self._analysis(self.cut, best[0][1]).shape[2]))

    def given(self, closure: Closure, delays: int | None, now: bool = True) -> Candidate:
        """Any closure, on the coordinates of that window if it needs some."""

        def fitted(end: int | None) -> Closure:
            analysis = None if delays is None else self._analysis(end, delays)
            return _fitted(
                closure.converted(analysis, self.values), analysis, self.values[:end], self._longest(end)
            )

        settings = None if delays is None else (delays, self._analysis(self.cut, delays).shape[2])
        return Candidate(fitted(self.cut) if now else closure, lambda: fitted(None), settings)

    def nonlinear_windows(self) -> list[int]:
        period, most = (
            self._period(),
            max(2, min(self._longest(self.cut) // 4, _MOST_ROWS // self.values.shape[1])),
        )
        windows = np.geomspace(max(2, period / 6), max(1.7 * period, 16), 5).round().astype(int)
        return [self.delays] if self.delays else sorted({min(int(delays), most) for delays in windows})

    def forecasts(self, closure: Closure) -> Any:
        histories = self.validation.histories(closure.memory)
        return np.asarray(forecasts_of(closure, histories, self.validation.leads))

    def score(self, closure: Closure) -> float:
        return float(self.validation.score(self.forecasts(closure)))

    def _period(self) -> int:
        """That of the tone whose autocorrelation falls to a half as soon as the record's does."""
        fallen = autocorrelation(self.values) < 0.5
        return 6 * int(fallen.argmax() if fallen.any() else len(fallen))

    def _longest(self, end: int | None) -> int:
        return min(self.longest, end or self.longest)

    def _projection(self, end: int | None, delays: int, rank: int) -> Projection:
        record = Record.of(self.values[:end])
        rank = max(1, min(rank, delays * record.channels, record.whole_windows(delays + 1) // 2))
        settings = (converted(self.basis, rank, delays, self.dt), self.estimator, self.dt, rank)
        instruments = self.basis.needs_instruments or self.estimator.needs_instruments
        return on_record(_project, record, delays, Preprocess(), *settings, instruments=instruments)

    def _analysis(self, end: int | None, delays: int) -> Any:
        projection = self._projection(end, delays, self.rank or _KERNEL_RANK)
        return np.asarray(projection.filters.weights) * np.asarray(projection.above_tolerance)
