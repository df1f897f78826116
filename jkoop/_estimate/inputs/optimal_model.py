"""From the subspace estimate to the model of the least prediction error, and the verdict on its modes."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..._forecast.system import Observer, StateSpace
from ..._judge.autocorrelation import with_trust
from ..._model.fields import Noise
from ..._model.model import Model
from ..._numerics.control import accumulate, stop_gradient, when
from ..._numerics.factorisations import eigh, solve, whitener
from ..._numerics.linalg import adjoint, diagonal_scales, regress, safe_divide, safe_sqrt, squared
from ..._numerics.matrix_functions import eigensystem
from ..._numerics.namespace import xp
from ..._numerics.tolerances import GRAM_RIDGE
from ..._subspace.estimators.formulas import Instrumental
from ..._subspace.hankel.free_response import FreeResponse
from .autoregression import Autoregression
from .instruments import Instrumented
from .prediction_error import Optimum, best_predictor, damped_solve, noise_order
from .predictor import Errors, Predictor, powers_of
from .realisation import Realisation, damped_regression, is_weak
from .stretches import Layout, Stretches, lagged
from .verdict import tolerated_errors

_MOST_PARAMETERS = 600
"""A step costs their square for each sample."""
_REGRESSORS = 160
"""Of the autoregression. In sensor noise, a mode shows in it only if its lags span a period or so."""
_TESTED_LAGS = 20
_STANDARD_ERRORS = 5.5
"""So many must lie within the error that a trusted mode is allowed. Set on `experiments.inputs`."""
_DRIVEN = 20
"""The χ² at which the inputs surely drive a mode. A pole of the noise alone seldom passes 10."""


def is_affordable(rank: int, channels: int, inputs: int) -> bool:
    states = (rank + channels) * (rank + inputs + channels + 1)
    return states + channels**2 * noise_order(channels, 100) <= _MOST_PARAMETERS


def autoregression_of(stretches: Stretches) -> Autoregression:
    """With fewer lags if the rows are short, or the channels many."""
    width = stretches.outputs.shape[-1] + stretches.inputs.shape[-1]
    length = stretches.present.shape[-1]
    return Autoregression.of(stretches, max(2, min(length // 6, _REGRESSORS // width)))


def plant_of(model: Model) -> StateSpace:
    """Without its constant."""
    return model.system._replace(B=model.system.B[:, :-1], D=model.system.D[:, :-1])


def optimum_from(start: Model, stretches: Stretches, regression: Autoregression, exact: bool) -> Optimum:
    """Instruments start well in open loop, and the autoregression under feedback or strong noise."""
    # Feedback within a sample cannot be told from a direct term.
    direct = ~regression.has_feedback()
    others = (regression.plant_of_response, regression.plant_of_predictions)
    plants = stop_gradient([plant_of(start), *(plant(start.rank, direct) for plant in others)])
    return best_predictor(
        stretches, jax.tree.map(lambda *parts: xp.stack(parts), *plants), direct, exact=exact
    )


def refined(start: Model, data: Instrumented, values: Array, layout: Layout) -> Model:
    """`values` are in the model's units. A clean record has no noise to model, and keeps the start."""
    stretches, mean = Stretches.of(values, start._input_count, layout)
    regression = autoregression_of(stop_gradient(stretches))

    def by_prediction_error() -> Model:
        optimum = optimum_from(start, stretches, regression, exact=True)
        model = model_of(optimum, stretches, mean, data, start)
        sound = xp.isfinite(optimum.criterion) & model.active.all()
        return jax.tree.map(lambda new, old: xp.where(sound, new, old), model, silent)

    silent = _with_no_noise(start, noise_order(start.channels, layout.length))
    return when(~regression.is_clean() & start.active.all(), by_prediction_error, silent)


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


def model_of(optimum: Optimum, stretches: Stretches, mean: Array, data: Instrumented, like: Model) -> Model:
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
    evidence = Evidence.of(*stop_gradient((optimum, stretches, change)))
    weak = is_weak(data, effects, evidence.error_of_effects) | ~evidence.excited
    model = realised.model(
        data, system, observer, weak, noise=noise, rule=like.rule, shortest=like.shortest, origin=like.origin
    )
    model = with_trust(model, evidence.rates, evidence.trusted(data.free.windows), xp.ones(rank, bool))
    return dataclasses.replace(model, method=xp.ones_like(like.method))


class Evidence(NamedTuple):
    """What the likelihood's curvature says of each of the plant's modes."""

    rates: Complex[Array, " rank"]
    errors: Float[Array, " rank"]
    """The rates' standard errors."""
    driven: Bool[Array, " rank"]
    """Whether the inputs move it, so that it is not the noise's."""
    misfit: Float[Array, ""]
    """The inputs' effect that the plant leaves out can move any estimate by so many standard errors."""
    error_of_effects: Float[Array, ""]
    """The standard error of B and D, given the modes."""
    excited: Bool[Array, ""]
    """Whether the inputs vary above the noise in enough directions to fix a plant of this order."""

    @staticmethod
    def of(optimum: Optimum, stretches: Stretches, change: Inexact[Array, "rank rank"]) -> "Evidence":
        """`change` takes the state to the coordinates in which B is measured."""
        predictor, curvature = optimum.predictor, optimum.equations.curvature
        free, system = optimum.structure.free(predictor), eigensystem(predictor.plant.A)
        units = xp.eye(len(free), dtype=curvature.dtype)
        parts = jax.tree.map(lambda part: part.astype(np.int32), predictor.with_flat(xp.arange(len(free))))
        # Derivatives of A = F + K C and of B = G + K D in each parameter, which is the last axis.
        of_step = units[parts.F] + xp.einsum("icp,cj->ijp", units[parts.K], predictor.C)
        of_step = of_step + xp.einsum("ic,cjp->ijp", predictor.K, units[parts.C])
        of_drive = units[parts.of_inputs] + xp.einsum("ic,cjp->ijp", predictor.K, units[parts.D])

        def variances(slopes: Array, free: Array) -> Array:
            rows = slopes.reshape(-1, len(free))
            return (
                (rows * damped_solve(curvature, adjoint(rows), free).T).sum(1).real.reshape(slopes.shape[:-1])
            )

        of_values = (xp.tensordot(system.left, of_step, 1) * system.right.T[..., None]).sum(1)
        errors = safe_sqrt(variances(of_values, free)) / xp.abs(system.values)
        modes_held = free & (
            units[xp.concatenate([parts.F.ravel(), parts.K.ravel(), parts.C.ravel()])] == 0
        ).all(0)
        drives = squared(system.left @ predictor.plant.B)
        driven = (drives > _DRIVEN * variances(xp.tensordot(system.left, of_drive, 1), modes_held)).any(1)
        of_effects = xp.concatenate([xp.tensordot(change, of_drive, 1), units[parts.D]])
        error_of_effects = safe_sqrt(variances(of_effects, modes_held).sum())
        errors = xp.where(system.defective, xp.inf, errors)
        cross, gram = _products_with_past_inputs(predictor, stretches)
        misfit, excited = _misfit(cross, gram), _is_excited(predictor, stretches, gram)
        return Evidence(xp.log(system.values), errors, driven, misfit, error_of_effects, excited)

    def trusted(self, samples: Float[Array, ""]) -> Bool[Array, " rank"]:
        bounds = self.errors * (_STANDARD_ERRORS + self.misfit)
        return self.driven & (bounds < tolerated_errors(self.rates, samples))


def _products_with_past_inputs(predictor: Predictor, stretches: Stretches) -> tuple[Array, Array]:
    """Those of the white errors, and their own."""
    lags = range(1, min(_TESTED_LAGS, stretches.present.shape[-1] // 3) + 1)

    def on_group(rows: Stretches) -> tuple[Array, Array]:
        past = (lagged(rows.inputs, lags) * rows.scored(len(lags))[..., None, None]).reshape(
            rows.present.size, -1
        )
        return Errors.of(predictor, rows).white.reshape(len(past), -1).T @ past.conj(), past.T @ past.conj()

    return accumulate(on_group, stretches)


def _is_excited(predictor: Predictor, stretches: Stretches, gram: Array) -> Bool[Array, ""]:
    """Persistent excitation: a tone has two directions, and a plant of order one has three parameters."""
    (rank, inputs), white = predictor.of_inputs.shape, stretches.outputs @ predictor.taps[:, 0].T
    scales = diagonal_scales(gram)
    # The χ² that each direction would give, if it moved the outputs as the inputs do on average.
    evidence = eigh(gram / xp.outer(scales, scales))[0] * squared(white).sum()
    # One direction can be the inputs' level, which fixes only the operating point.
    return (evidence > 1).sum() > min(inputs * (rank + 1) + rank, len(gram) // 2)


def _misfit(cross: Array, gram: Array) -> Float[Array, ""]:
    """The root of the χ² by which past inputs predict the errors, beyond what chance gives."""
    explained = (regress(cross, gram) * cross.conj()).sum().real
    return safe_sqrt(explained - cross.size - 3 * (2 * cross.size) ** 0.5)
