"""From the subspace estimate to the model of the least prediction error, and the verdict on its modes."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact

from ..._forecast.system import Observer, StateSpace
from ..._model.fields import Noise
from ..._model.model import Model
from ..._model.plan import Estimate
from ..._numerics.control import accumulate, stop_gradient, when
from ..._numerics.factorisations import solve, whitener
from ..._numerics.linalg import adjoint, diagonal_scales, safe_divide
from ..._numerics.namespace import xp
from ..._numerics.tolerances import GRAM_RIDGE
from ..._subspace.estimators.formulas import Instrumental
from ..._subspace.hankel.free_response import FreeResponse
from .evidence import Curvature
from .instruments import Instrumented
from .lag_moments import LagMoments
from .prediction_error import Optimum, best_predictor, noise_order
from .predictor import Errors, Predictor, powers_of
from .realisation import Realisation, damped_regression, is_weak
from .stretches import Layout, Stretches, lagged

_MOST_PARAMETERS = 600
"""A step costs their square for each sample."""
_REGRESSORS = 160
"""Of the autoregression. In sensor noise, a mode shows in it only if its lags span a period or so."""


def is_affordable(rank: int, channels: int, inputs: int) -> bool:
    states = (rank + channels) * (rank + inputs + channels + 1)
    return states + channels**2 * noise_order(channels, 100) <= _MOST_PARAMETERS


def lag_moments_of(stretches: Stretches) -> LagMoments:
    """With fewer lags if the rows are short, or the channels many."""
    width = stretches.outputs.shape[-1] + stretches.inputs.shape[-1]
    length = stretches.present.shape[-1]
    return LagMoments.of(stretches, max(2, min(length // 6, _REGRESSORS // width)))


def plant_of(model: Model) -> StateSpace:
    """Without its constant."""
    return model.system._replace(B=model.system.B[:, :-1], D=model.system.D[:, :-1])


def optimum_from(start: Model, stretches: Stretches, lag_moments: LagMoments, exact: bool) -> Optimum:
    """Instruments start well in open loop, and the autoregression under feedback or strong noise."""
    # Feedback within a sample cannot be told from a direct term.
    direct = ~lag_moments.has_feedback()
    plants = stop_gradient([plant_of(start), *lag_moments.plants(start.rank, direct)])
    return best_predictor(
        stretches, jax.tree.map(lambda *parts: xp.stack(parts), *plants), direct, exact=exact
    )


def refined(start: Estimate, data: Instrumented, values: Array, layout: Layout) -> Estimate:
    """`values` are in the model's units. A clean record has no noise to model, and keeps the start."""
    model = start.model
    stretches, mean = Stretches.of(values, model._input_count, layout)
    lag_moments = lag_moments_of(stop_gradient(stretches))
    silent = start._replace(model=_with_no_noise(model, noise_order(model.channels, layout.length)))

    def by_prediction_error() -> Estimate:
        optimum = optimum_from(model, stretches, lag_moments, exact=True)
        found = estimate_at(optimum, stretches, mean, data, model)
        sound = xp.isfinite(optimum.criterion) & found.model.active.all()
        return jax.tree.map(lambda new, old: xp.where(sound, new, old), found, silent)

    return when(~lag_moments.is_clean() & model.active.all(), by_prediction_error, silent)


def _with_no_noise(model: Model, order: int) -> Model:
    zeros, size = functools.partial(xp.zeros, dtype=model.step.dtype), order * model.channels
    observer = Observer(zeros((model.delays, model.channels + model._input_count, size)), zeros(size))
    noise = Noise(zeros((model.rank, model.channels)), zeros((model.channels, size)), observer)
    return dataclasses.replace(model, noise=noise)


class _Moments(NamedTuple):
    """Sums of products of a window's outputs, its inputs, a one, and the states that follow it."""

    gram: Inexact[Array, "size size"]
    window: int
    """How many of those are the window's."""

    @staticmethod
    def of(predictor: Predictor, stretches: Stretches, mean: Array, delays: int) -> "_Moments":
        def on_group(rows: Stretches) -> Array:
            errors, window = Errors.of(predictor, rows), range(delays, 0, -1)
            parts = [
                lagged(rows.outputs, window),
                lagged(rows.inputs, window),
                xp.ones_like(rows.inputs[..., :1]),
            ]
            parts += [errors.states, lagged(errors.residuals, range(1, predictor.order + 1))]
            columns = xp.hstack([part.reshape(rows.present.size, -1) for part in parts])
            columns = columns * rows.scored(max(delays, predictor.order)).reshape(-1, 1)
            return columns.T @ columns.conj()

        return _Moments(accumulate(on_group, stretches), delays * (len(mean) + predictor.D.shape[1]))

    @property
    def means(self) -> Inexact[Array, " size"]:
        return safe_divide(self.gram[:, self.window], self.gram[self.window, self.window])

    @property
    def centred(self) -> Inexact[Array, "size size"]:
        return self.gram - xp.outer(self.means, self.gram[self.window])


def estimate_at(
    optimum: Optimum, stretches: Stretches, mean: Array, data: Instrumented, like: Model
) -> Estimate:
    """In the coordinates that a fit has: the principal axes of the free response over a window."""
    predictor, plant, rank, delays = optimum.predictor, optimum.predictor.plant, like.rank, like.delays
    moments = _Moments.of(predictor, stretches, mean, delays)
    window, gram, states = (
        moments.window,
        moments.centred,
        np.s_[moments.window + 1 : moments.window + 1 + rank],
    )
    spread = gram[states, states] + xp.diag(GRAM_RIDGE(gram) * diagonal_scales(gram[states, states]) ** 2)
    observed = (plant.C @ powers_of(plant.A, delays + 1)).reshape(-1, rank)
    factor = observed @ spread @ adjoint(whitener(spread))
    free = FreeResponse(factor, data.free.round_off, data.free.windows, like.channels)
    realised = Realisation.of(free, data, like.dt, rank, Instrumental())
    change = adjoint(realised.vectors) @ observed[: -like.channels]
    effects = xp.vstack([change @ plant.B, plant.D]).T
    constant = xp.concatenate([change @ predictor.K @ predictor.level, predictor.level + mean[:, None]])[:, 0]

    system = realised.system(xp.vstack([effects, constant]))
    # The filters start from the plant's own fit to a window, as the subspace estimate's do.
    fitted = xp.hstack(realised.response(system).least_squares_rows())[:, :-1]
    size = len(gram) - window - 1
    fitted = xp.pad(fitted, ((0, size - rank), (0, 0)))
    wanted = xp.eye(size, dtype=change.dtype) + xp.pad(
        change - xp.eye(rank, dtype=change.dtype), (0, size - rank)
    )
    cross = gram[:window, window + 1 :] @ adjoint(wanted) - gram[:window, :window] @ adjoint(fitted)
    rows = fitted + damped_regression(gram[:window, :window], cross)
    levels = moments.means[:window] + xp.pad(xp.tile(mean, delays), (0, window - delays * len(mean)))
    rows = xp.column_stack([rows, wanted @ moments.means[window + 1 :] - rows @ levels])
    of_outputs, of_inputs = xp.split(rows, [delays * like.channels], 1)
    observer = Observer.of_rows(of_outputs[:rank], of_inputs[:rank], delays)
    first, rest = predictor.taps[:, 0], predictor.taps[:, 1:].reshape(like.channels, -1)
    of_noise = Observer.of_rows(of_outputs[rank:], of_inputs[rank:], delays)
    noise = Noise(change @ predictor.K, -solve(first, rest), of_noise)
    curvature = Curvature.of(*stop_gradient((optimum, stretches, change)))
    weak = is_weak(data, effects, curvature.error_of_effects) | ~curvature.excited
    model = realised.model(
        data, system, observer, weak, noise=noise, rule=like.rule, shortest=like.shortest, origin=like.origin
    )
    evidence = curvature.evidence(data.free.windows)
    return Estimate(
        dataclasses.replace(model, method=xp.ones_like(like.method)),
        evidence.carried_over(curvature.rates, xp.ones(rank, bool), model.spectrum),
    )
