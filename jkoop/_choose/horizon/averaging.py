"""Which candidates a fit with a horizon averages, and with what weights.

The constants were set on seeded walks, trends and tones, and on the M1 and tourism competitions.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._estimate.members import KernelMember, Member, ModesMember, is_linear_model
from ..._estimate.modes.line_forecast import WithLines
from ..._forecast.forecaster import Forecaster
from ..._forecast.kernel import KernelClosure
from ..._forecast.system import LinearForecaster
from ..._numerics.namespace import xp
from ..._numerics.tolerances import EXACT
from .candidates import Candidate, ForecastCandidates, forecasts_of

_SHARPNESS, _LEAST_WEIGHT = 4, 0.1
"""A forecast whose held-out error is 19% larger gets half the weight."""
_WEIGHT_LEVELS = 20
"""Weights are rounded, so that like every choice they stay as they are when the samples change a little."""
_LINEAR_HANDICAP, _KERNEL_HANDICAP, _MODES_HANDICAP = 1.5, 1.6, 1.2
"""Their settings were chosen with the held-out part in view, so their errors there are too small."""
_DRIFT_HANDICAP = 1.2
"""A drift that fits one held-out stretch is often chance."""
_NONLINEAR_GAIN = 0.75
"""A kernel with this share of every linear forecast's early error needs no handicap. Set on chaos."""
_EARLY_ERROR = 0.05
"""Of the spread. At shorter leads a finely sampled record is smooth, and any linear forecast follows it."""
_STRIDE_GAIN = 0.5
"""A strided kernel is the best of some hundreds on the held-out part, so a smaller gain may be chance."""


class Mixture(NamedTuple):
    members: tuple[Member, ...]
    closures: list[Forecaster]
    """Fitted to the whole record, in the order of their weights."""
    weights: np.ndarray
    forecasts: np.ndarray
    """The average's forecasts."""
    settings: tuple[int, int]
    """The longest window that a member rests on, so that the model's `delays` are history enough."""


def choose_average(pool: ForecastCandidates, closure: Forecaster | None, horizon: int) -> Mixture:
    linear = pool.linear_model()
    round_off = EXACT(pool.values) * np.nanstd(pool.values)
    exact = closure is None and pool.score(linear.closure) < round_off
    candidates = [linear] if exact else _candidates(pool, closure, linear, horizon)
    forecasts: Any = np.array([pool.forecasts(one.closure) for one in candidates])
    scores = np.asarray(pool.held_out.score(forecasts)) * _handicaps(candidates, forecasts, pool)
    chosen: dict[int, Forecaster] = {}
    for index in np.argsort(scores).tolist():
        if chosen and (scores[next(iter(chosen))] / scores[index]) ** _SHARPNESS < _LEAST_WEIGHT:
            break
        one = candidates[index].member.fitted(pool.whole)
        if len(candidates) == 1 or not _runs_away(one, pool, horizon, scores[index]):
            chosen[index] = one
    kept, weights = np.array(list(chosen)), np.ones(1)
    if len(kept) > 1:
        weights = (scores[kept[0]] / scores[kept]) ** _SHARPNESS
        weights *= _agreement(list(chosen.values()), weights / weights.sum(), forecasts[kept], pool)
        order = np.argsort(-weights)[: (weights >= _LEAST_WEIGHT * weights.max()).sum()]
        kept, weights = kept[order], np.round(_WEIGHT_LEVELS * weights[order] / weights.max())
        weights /= weights.sum()
    windows = [candidates[kept[0]].settings or linear.settings, *(candidates[i].settings for i in kept)]
    return Mixture(
        tuple(candidates[index].member for index in kept),
        [chosen[index] for index in kept],
        weights,
        np.tensordot(weights, forecasts[kept], 1),
        max(filter(None, windows)),
    )


def _candidates(
    pool: ForecastCandidates, closure: Forecaster | None, linear: Candidate, horizon: int
) -> list[Candidate]:
    if closure is None:
        kernel = KernelClosure(horizon=horizon)
        candidates = [linear, *pool.autoregressions(), pool.smoothing(), pool.kernels(kernel)]
        scores = [pool.score(one.closure) for one in candidates]
        # Strides cost the most, and pay only on a record that is nonlinear.
        strided = pool.strided_kernels(kernel) if scores[-1] == min(scores) else None
        usable = strided is not None and strided.strays <= candidates[-1].strays
        if usable and strided is not None and pool.score(strided.closure) < _STRIDE_GAIN * scores[-1]:
            return [*candidates, strided]
        return [*candidates, *(() if pool.delays or pool.rank else pool.modes())]
    closure = closure.for_horizon(horizon)
    if isinstance(closure, KernelClosure):
        return [pool.kernels(closure)]
    windows = pool.nonlinear_windows()
    return [pool.given(closure, windows[len(windows) // 2] if closure.uses_coordinates else None)]


def _handicap(candidate: Candidate) -> float:
    if candidate.drifts:
        return _DRIFT_HANDICAP
    if is_linear_model(candidate.member):
        return _LINEAR_HANDICAP
    if isinstance(candidate.member, KernelMember):
        return _KERNEL_HANDICAP
    return _MODES_HANDICAP if isinstance(candidate.member, ModesMember) else 1


def _handicaps(candidates: list[Candidate], forecasts: Any, pool: ForecastCandidates) -> np.ndarray:
    handicaps = [_handicap(one) for one in candidates]
    kernels = np.array([isinstance(one.member, KernelMember) for one in candidates])
    errors = np.nan_to_num(np.asarray(pool.held_out.errors(forecasts)), nan=np.inf)
    kernel, linear = (errors[kind].min(0, initial=np.inf) for kind in (kernels, ~kernels))
    lead = np.argmax(linear > _EARLY_ERROR * np.nanstd(pool.values))
    return np.where(kernels & (kernel[lead] < _NONLINEAR_GAIN * linear[lead]), 1, handicaps)


def _ahead(closure: Forecaster, pool: ForecastCandidates, steps: int) -> np.ndarray:
    history = np.nan_to_num(pool.values[None, -closure.memory :])
    return np.asarray(forecasts_of(closure, history, steps))[0]


def _agreement(
    closures: list[Forecaster], weights: np.ndarray, forecasts: Any, pool: ForecastCandidates
) -> Any:
    """Near one for a forecast within the held-out error of the average, and small for one that strays."""
    error = pool.held_out.errors(xp.asarray(np.tensordot(weights, forecasts, 1))).mean()
    ahead = np.array([_ahead(one, pool, pool.held_out.leads) for one in closures])
    distances = np.abs(ahead - np.tensordot(weights, ahead, 1)).mean((1, 2))
    return (1 + (distances / (float(error) or 1)) ** 2) ** -2.0


def _runs_away(closure: Forecaster, pool: ForecastCandidates, horizon: int, score: float) -> bool:
    """Whether modes that are far from exact leave the record's range faster than a straight line would."""
    if not isinstance(closure, LinearForecaster | WithLines) or score < 0.01 * np.nanstd(pool.values):
        return False
    reach = 2 * np.nanmax(np.abs(pool.values)) * (1 + horizon / len(pool.values))
    return not np.abs(_ahead(closure, pool, horizon)).max() < reach
