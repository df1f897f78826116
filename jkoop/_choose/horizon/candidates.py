"""The forecasts that `fit` tries for a horizon. Each is fitted before a cut, and scored after it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._data.record import Record
from ..._data.samples import Values
from ..._data.scaling import Preprocess
from ..._estimate.members import (
    MOST_SEARCHED,
    KernelMember,
    LinesMember,
    Member,
    ModesMember,
    Training,
    WindowMember,
    line_rates,
    pooled,
    unclosed,
)
from ..._estimate.modes.line_forecast import WithLines
from ..._estimate.modes.modes import Modes
from ..._estimate.modes.plan import ModePlan
from ..._forecast.burg import LinearClosure
from ..._forecast.forecaster import Forecaster
from ..._forecast.held_out import HeldOut
from ..._forecast.kernel import KEPT, KernelClosure
from ..._forecast.naive import autocorrelation, likeliest_season
from ..._forecast.smoothing import Smoothing
from ..._model.origin import Origin
from ..._model.plan import Problem
from ..._numerics.dispatch import dispatched
from ..search.identify import Identified, search
from ..search.screen import screen
from .stability import TriedRegression, ranked_regressions

_RANKS = (1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 33, 48)
"""In ratios of about 1.4, since neighbouring ranks forecast alike."""
_MOST_ROWS = 1200
"""Each window costs an SVD of this size."""
_KERNEL_RANK = 8
"""Gaussians cover few dimensions well."""
_SEARCH_SHARE = 0.15
"""Of the search's budget. A forecast needs only the strongest lines."""
_DECAY_TIMES = 20
"""A line that lasts a smaller share of the record has died out."""
_MOST_ORDER = 200
"""It bounds the cost of the autoregression."""
_STRIDES_A_PERIOD = (36, 24, 16, 10)
"""Finer strides give nearly dependent samples, and coarser ones lose the waveform."""
_STRIDED_VALUES, _MOST_STRIDED_VALUES = (4, 7), 16
"""Samples in a strided window, over all channels. Gaussians cover few dimensions well."""
_FEW_CENTRES, _MANY_CENTRES = 300, 1000
"""The sizes are compared cheaply, and only the best is fitted in full."""


class Candidate(NamedTuple):
    closure: Forecaster
    """Fitted before the cut."""
    member: Member
    settings: tuple[int, int] | None = None
    """The delays and the rank that it rests on."""
    drifts: bool = False
    """Whether it carries a whole trend on."""
    strays: bool = False
    """Whether it is nearly exact for some steps, and yet its long runs leave the data."""


@dispatched
def forecasts_of(closure: Forecaster, histories: Any, steps: int) -> Any:
    return closure.forecast(histories, steps)


@dataclasses.dataclass
class ForecastCandidates:
    """`delays` and `rank` are the user's, or None."""

    whole: Training
    measured: Bool[np.ndarray, " time"]
    cut: int
    held_out: HeldOut
    delays: int | None
    rank: int | None

    @property
    def values(self) -> Values:
        return self.whole.values

    @property
    def early(self) -> Training:
        longest, last = min(self.whole.longest, self.cut), self.whole.last - (len(self.values) - self.cut)
        return self.whole._replace(values=self.values[: self.cut], longest=longest, last=last)

    def linear_model(self) -> Candidate:
        """The best window and rank with no closure."""
        early = self.early
        longest = max(2, min(early.longest // 3, max(_MOST_ROWS // self.values.shape[1], 8)))
        windows = [self.delays] if self.delays else sorted({max(2, longest // n) for n in (1, 3, 10, 40)})
        tried = []
        for delays in windows:
            projection = early.projection(delays, self.rank or _RANKS[-1])
            usable = max(1, int(np.sum(np.asarray(projection.above_tolerance))))
            for rank in sorted({min(rank, usable) for rank in ([self.rank] if self.rank else _RANKS)}):
                one = unclosed(projection, early.basis, early.estimator, np.int32(rank))
                tried.append((self.score(one), rank, delays, one))
        least = min(score for score, *_ in tried)
        _, rank, delays, best = min((x for x in tried if x[0] <= 1.02 * least), key=lambda x: x[1:3])
        return Candidate(best, WindowMember(None, delays, rank), (delays, rank))

    def autoregressions(self) -> Iterator[Candidate]:
        """Long and short memories, of the samples and of their differences."""
        for differenced in (False, True):
            long = self.given(LinearClosure(differenced=differenced), None)
            yield long._replace(drifts=differenced)
            assert isinstance(long.closure, LinearClosure) and long.closure.orders is not None
            lowest = long.closure.orders[0]
            orders = sorted({(n, min(2 * n, lowest)) for n in (1, 3, 8, 24, 72, 216) if n < lowest})
            if shorter := [dataclasses.replace(long.closure, orders=pair) for pair in orders]:
                best = min(shorter, key=self.score)
                yield Candidate(
                    best, WindowMember(LinearClosure(best.orders, differenced)), None, differenced
                )

    def smoothing(self) -> Candidate:
        return self.given(Smoothing.suited_to(self.early.values), None)

    def modes(self) -> Iterator[Candidate]:
        """The model of a fit with no settings, its lines with closures, and a season's harmonics.

        They are chosen on the whole record, as in that fit, and estimated before the cut.
        """
        values = self.whole.recent
        if self.early.last < len(values) // 2 or np.isnan(values).any(1).mean() > 0.5:
            return
        if season := likeliest_season(values):
            yield self._lines(season, np.arange(season), Smoothing.suited_to)
        screened = screen(Record.of(values), Preprocess())
        findings = search(screened, False, _SEARCH_SHARE)
        if findings.breaks or not findings.has_candidates:
            return
        identified = Identified.of(screened, findings).with_best_trend()
        choice = identified.choice(Problem(screened.record, self.whole.dt, Origin(values.dtype.kind != "c")))
        if choice is None:
            return
        assert isinstance(choice.plan, ModePlan) and choice.trial is not None
        if choice.plan.delays <= self.held_out.runs[self.held_out.scored.any(1)].min():
            member = ModesMember(choice.plan)
            yield Candidate(member.fitted(self.early), member, (choice.plan.delays, choice.trial.model.rank))
        modes = dataclasses.replace(identified.chosen, driven=None, conjugated=())
        rates = identified.found.rates[: len(modes.lines.candidates)] * len(values)
        trusted = identified.found.trusted[: len(rates)] & (rates.real > -_DECAY_TIMES)
        trend, cycles = np.abs(rates) < np.pi / 2, trusted & (np.abs(rates) > 4 * np.pi)
        # Slower cycles are often the noise's own drift. A smoothed level can stand in for the trend.
        for kept, suited_to in ((cycles | trend, _autoregression), (cycles, Smoothing.suited_to)):
            if kept[1:].any():
                lines = self._lines(modes, np.union1d(0, np.flatnonzero(kept)), suited_to)
                yield lines._replace(drifts=bool((kept & trend)[1:].any()))

    def _lines(
        self, modes: Modes | int, kept: np.ndarray, suited_to: Callable[[Any], Forecaster]
    ) -> Candidate:
        values, runs = self.early.recent, self.held_out.runs[self.held_out.scored.any(1)]
        rates = np.asarray(line_rates(modes, values))
        window = MOST_SEARCHED if self.measured.all() else max(2, int(runs.min()))
        left = WithLines.of(values, rates[kept], window).separated(values)[1]
        member = LinesMember(modes, tuple(kept.tolist()), suited_to(np.asarray(left)), window)
        return Candidate(member.at_rates(values, rates), member)

    def kernels(self, closure: KernelClosure, windows: list[int] | None = None) -> Candidate:
        """The best few of all windows and settings, judged over about half a period."""
        rank, tried = self.rank or _KERNEL_RANK, []
        leads = min(self.held_out.leads, max(self._period() // 2, 4), 100)
        for delays in windows or self.nonlinear_windows():
            every = self.early.regressions(closure, delays, rank)
            scores = np.asarray(every.scores(self.held_out, leads))
            tried += [
                TriedRegression(float(score), delays, place, every) for place, score in enumerate(scores)
            ]
        final = functools.partial(self.whole.regressions, closure, rank=rank)
        ranked = ranked_regressions(tried, final, self.values, self.held_out)
        best = ranked.regressions[:KEPT]
        places = [one.place for one in best]
        member = KernelMember(
            closure, tuple(one.delays for one in best), tuple(places), rank, ranked.confined
        )
        fitted = member.bounded(pooled([one.closure for one in best], places), self.early.values)
        # A plain kernel has shorter windows, and so suffers less from clipping.
        strays = ranked.strays or (ranked.confined and closure.stride is not None)
        return Candidate(fitted, member, self._settings(best[0].delays), strays=strays)

    def strided_kernels(self, closure: KernelClosure) -> Candidate | None:
        """The stride and the window are chosen with few centres, and the best are then fitted with many."""
        channels, period = self.values.shape[1], self._period()
        strides = sorted({max(1, round(period / share)) for share in _STRIDES_A_PERIOD})
        counts = sorted({max(2, -(-count // channels)) for count in _STRIDED_VALUES})
        sizes = [(stride, self.delays or (count - 1) * stride + 1) for stride in strides for count in counts]
        sizes = sorted({(stride, n) for stride, n in sizes if stride < n <= self.early.longest // 4})

        def with_centres(most: int, stride: int, delays: int) -> Candidate:
            return self.kernels(
                dataclasses.replace(closure, stride=stride, centres=min(most, self.cut)), [delays]
            )

        if not sizes or 2 * channels > _MOST_STRIDED_VALUES:
            return None
        tried = {size: with_centres(_FEW_CENTRES, *size) for size in sizes}
        best = min(sizes, key=lambda size: (tried[size].strays, self.score(tried[size].closure)))
        return tried[best] if self.cut <= _FEW_CENTRES else with_centres(_MANY_CENTRES, *best)

    def given(self, closure: Forecaster, delays: int | None) -> Candidate:
        """Any closure, on the coordinates of that window if it needs some."""
        member = WindowMember(closure, delays, self.rank or _KERNEL_RANK)
        return Candidate(
            member.fitted(self.early), member, None if delays is None else self._settings(delays)
        )

    def nonlinear_windows(self) -> list[int]:
        period, most = (
            self._period(),
            max(2, min(self.early.longest // 4, _MOST_ROWS // self.values.shape[1])),
        )
        windows = np.geomspace(max(2, period / 6), max(1.7 * period, 16), 5).round().astype(int)
        return [self.delays] if self.delays else sorted({min(int(delays), most) for delays in windows})

    def forecasts(self, closure: Forecaster) -> Any:
        histories = self.held_out.histories(closure.memory)
        return np.asarray(forecasts_of(closure, histories, self.held_out.leads))

    def score(self, closure: Forecaster) -> float:
        return float(self.held_out.score(self.forecasts(closure)))

    def _period(self) -> int:
        """That of the tone whose autocorrelation falls to a half as soon as the record's does."""
        fallen = autocorrelation(self.values) < 0.5
        return 6 * int(fallen.argmax() if fallen.any() else len(fallen))

    def _settings(self, delays: int) -> tuple[int, int]:
        return delays, self.early.analysis(delays, self.rank or _KERNEL_RANK).shape[2]


def _autoregression(values: Values) -> LinearClosure:
    """Of the order that Akaike's criterion chooses, and twice that."""
    longest = LinearClosure(max(1, min(len(values) // 4, _MOST_ORDER)))
    reflections = longest.fitted(values[:0], values, len(values)).reflections
    gains = np.log1p(-np.minimum(np.abs(reflections) ** 2, 1 - 1e-6)).mean(1) + 2 / len(values)
    order = int(np.cumsum(gains).argmin()) + 1
    return LinearClosure((order, 2 * order))
