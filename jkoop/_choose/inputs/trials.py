"""The window and the order of a model with inputs, chosen on NumPy by simulations of held-out samples."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._data.record import Record
from ..._estimate.inputs.instruments import Instrumented
from ..._estimate.inputs.plan import regressed
from ..._estimate.inputs.realisation import identified
from ..._estimate.rank import RankRule, apply_rule
from ..._forecast.simulations import Simulations, overall
from ..._model.forecaster import held_out_forecasts
from ..._model.origin import Origin
from ..._model.plan import Estimate
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import dispatched
from ..._numerics.factorisations import left_svd
from ..._numerics.namespace import xp
from ..._numerics.tolerances import EXACT, HALF_THE_DIGITS
from ..._numerics.tracing import concrete
from ..._reporting.progress import progress_bar
from ..._subspace.bases.canonical_variates import noise_correlation
from ..._subspace.hankel.past_future import past_and_future
from ..request import Request

_WINDOWS = (3, 5, 10, 20, 40, 80, 160)
"""They double, since near windows give near models."""
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
_MOST_ROWS = 700
"""A trial costs their square for each sample."""
_WINDOWS_A_ROW = 5
"""With fewer, the instruments fit the noise."""
_TIE = 0.02
"""Errors within this share of the least count as equal."""
_NONLINEAR_WINDOW = 20
"""Trained filters make a longer one needless, unless the linear model needs it."""


class Trial(NamedTuple):
    delays: int
    rank: int
    errors: Float[np.ndarray, " 2"]
    trusted: int

    @property
    def score(self) -> float:
        """Exact models tie."""
        return float(overall(np.maximum(self.errors, HALF_THE_DIGITS(self.errors))))

    @property
    def exact(self) -> bool:
        return self.score < EXACT(self.errors)


def windows_to_try(joint: Record) -> list[int]:
    """Those for which the part that is not held out has several windows for each regressor."""

    def fits(delays: int) -> bool:
        rows = past_and_future(delays) * joint.channels
        count = joint.whole_windows(past_and_future(delays) * 5 // 4)
        return count >= _WINDOWS_A_ROW * rows and (rows <= _MOST_ROWS or delays == _WINDOWS[0])

    return list(filter(fits, _WINDOWS))


def scored(held_out: Simulations, found: Estimate) -> Trial:
    model = found.judged
    errors = held_out.errors(functools.partial(held_out_forecasts, model))
    return Trial(model.delays, model.rank, np.asarray(errors), int(model.spectrum.trusted.sum()))


def _scored(held_out: Simulations, data: Instrumented, rank: int, request: Request) -> Trial:
    real, one = data.free.dtype.kind != "c", xp.ones((), data.free.windows.dtype)
    found = identified(
        data, one, min(rank, data.free.rows), request.basis, request.estimator, np.int32(0), Origin(real)
    )
    return scored(held_out, found)._replace(rank=rank)


def trial_of(
    held_out: Simulations, joint: Record, inputs: int, delays: int, rank: int, request: Request
) -> Trial:
    """Of the model that is fitted to all of the record."""
    return _scored(held_out, regressed(joint, inputs, delays, request.preprocess), rank, request)


def linear_trials(
    held_out: Simulations,
    joint: Record,
    inputs: int,
    windows: list[int],
    rank: int | None,
    request: Request,
    progress: bool | None,
) -> list[Trial]:
    """Each window, at orders up to the number of its significant canonical correlations."""
    early, trials = joint.with_values(held_out.early), []
    with progress_bar(len(windows), "choosing", progress, "windows") as bar:
        for delays in windows:
            data = regressed(early, inputs, delays, request.preprocess)
            highest = min(significant_order(data), max(data.free.rows - 1, 1))
            orders = [rank] if rank else sorted({min(order, highest) for order in _ORDERS})
            trials += [_scored(held_out, data, order, request) for order in orders]
            bar.update()
    return trials


def by_preference(trials: list[Trial], modal: bool) -> list[Trial]:
    """Ties go to the lowest order, or if `modal` first to the most trusted modes less untrusted ones."""
    tied = min(trial.score for trial in trials) * (1 + _TIE)
    return sorted(
        trials,
        key=lambda one: (max(one.score, tied), modal * (one.rank - 2 * one.trusted), one.rank, one.score),
    )


def nonlinear_sizes(
    trials: list[Trial], delays: int | None, rank: int | None, channels: int
) -> list[tuple[int, int]]:
    """Windows and ranks, from the lowest order that roughly serves a linear model to one that does well."""
    least, longest = min(trial.score for trial in trials), max(trial.delays for trial in trials)
    rough, close = ([trial for trial in trials if trial.score <= factor * least] for factor in (2, 1.3))
    lowest = max(2, min(trial.rank for trial in rough))
    window = max(min(_NONLINEAR_WINDOW, longest), min(trial.delays for trial in rough))
    highest = max(lowest + 2, min(trial.rank for trial in close))
    sizes = [(window, lowest), (max(window // 2, 3), lowest + 1), (window, highest)]
    return sorted({(delays or n, min(rank or r, (delays or n) * channels)) for n, r in sizes})


def order_by_rule(rule: RankRule, data: Instrumented, spare: int) -> int:
    sigma = concrete(_singular_values(data)[0])
    leading = (sigma, None if sigma is None else (sigma**2).sum())
    return apply_rule(
        rule, lambda _: leading, (data.free.rows, data.free.factor.shape[1] if data.past else spare)
    )


def significant_order(data: Instrumented) -> int:
    correlations = concrete(_singular_values(data)[1])
    if correlations is None:
        raise ValueError("The rank sets array shapes, so under jit or vmap give it as a number: rank=10.")
    threshold = noise_correlation(data.free.factor.shape[1], concrete(data.free.windows))
    return max(1, int((correlations > threshold).sum()))


@dispatched
def _singular_values(data: Instrumented) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Those of the free response, with zeros for round-off; and the canonical correlations."""
    data = stop_gradient(data)
    sigma = left_svd(data.free.matrix)[1]
    return xp.where(sigma > data.free.round_off, sigma, 0), left_svd(data.whitened())[1]
