"""From the free response to a model: the step, the inputs' effect, and the filters that give the state."""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Inexact

from ..._forecast.system import Observer, StateSpace, WindowResponse, observability, without_inputs
from ..._model.dynamics import FittedDynamics
from ..._model.fields import KnownInputs
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Estimate
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import dispatched
from ..._numerics.factorisations import solve
from ..._numerics.linalg import adjoint, norm, pseudo_inverse, safe_divide, squared
from ..._numerics.namespace import xp
from ..._numerics.tolerances import HALF_THE_DIGITS
from ..._reporting.status import Status, flag
from ..._subspace.bases.basis import Basis, Frame
from ..._subspace.bases.canonical_variates import CanonicalVariates
from ..._subspace.bases.hankel_svd import HankelSVD
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.filters.filters import Filters
from ..._subspace.hankel.free_response import FreeResponse
from ..._subspace.hankel.joint import Signals
from ..assemble import estimate_at_rank, valid_step, with_window_checked
from .evidence import evidence_of_instruments
from .instruments import Instrumented, dense_estimate, excited_basis

_MOST_ERROR = 0.3
"""The impulse response is not fixed if its standard error is above this share of it."""
_NEGLIGIBLE = 0.05
"""A response under this share of the outputs' spread need only be known to be so small."""


class Realisation(NamedTuple):
    """The filters that span a free response, and the step that shifts it."""

    filters: Filters
    estimate: FittedDynamics
    vectors: Inexact[Array, "rows rank"]
    """The filters as columns, with zeros for those that are not active."""

    @staticmethod
    def of(
        free: FreeResponse, data: Instrumented, dt: Array, rank: int, estimator: Estimator
    ) -> "Realisation":
        projection = HankelSVD().project(free, Frame.of(free, dt), rank, dense_estimate(free.matrix, rank))
        valid = data.finite & valid_step(dt)
        filters, estimate = estimate_at_rank(projection, HankelSVD(), estimator, rank, valid)
        estimate = with_window_checked(projection, estimate) if free is data.free else estimate
        return Realisation(filters, estimate, xp.where(estimate.active, filters.samples.reshape(-1, rank), 0))

    @property
    def readout(self) -> Inexact[Array, "channels rank"]:
        return self.vectors[: self.filters.samples.shape[1]]

    def system(self, effects: Inexact[Array, "inputs_and_one rank_and_channels"]) -> StateSpace:
        """With B and D, transposed and side by side."""
        rank = self.vectors.shape[1]
        return StateSpace(self.estimate.step, effects.T[:rank], self.readout, effects.T[rank:])

    def response(self, system: StateSpace) -> WindowResponse:
        return WindowResponse.of(system, len(self.filters.samples))

    def states(self, data: Instrumented, system: StateSpace) -> tuple[Signals, Signals]:
        """Each window's, and the next one's less the inputs' push. The system's constant is left in both."""
        forced, delays = self.response(system).forced[:, :-1], len(self.filters.samples)
        now, later = (
            adjoint(self.vectors)
            @ (data.outputs(first, first + delays) - forced @ data.inputs(first, first + delays)[:-1])
            for first in (data.past, data.past + 1)
        )
        return now, later - system.B[:, :-1] @ data.inputs(data.past, data.past + 1)[:-1]

    def model(
        self, data: Instrumented, system: StateSpace, observer: Observer, weak: Array, **labels: Any
    ) -> Model:
        """`labels` are the model's `rule`, `shortest`, `origin` and any `noise`."""
        windows, estimate = data.windows, self.estimate
        now, later = map(windows.centred, self.states(data, system))
        gram, cross, following = (
            windows.products(*pair) for pair in ((now, now), (later, now), (later, later))
        )
        moments = dataclasses.replace(
            estimate.moments, gram=gram, current=gram, cross=cross, following=following
        )
        status = estimate.status | flag(weak | ~data.excited, Status.WEAK_INPUT)
        fields = estimate._replace(moments=moments, status=status).model_fields(
            self.filters, data.scaling, system
        )
        return Model(**fields, **labels, known_inputs=KnownInputs(data.input_scaling, observer))


@dispatched
def identified(
    data: Instrumented,
    dt: Array,
    rank: int,
    basis: Basis,
    estimator: Estimator,
    shortest: Array,
    origin: Origin,
) -> Estimate:
    free = data.canonical(rank) if isinstance(basis, CanonicalVariates) and data.past else data.free
    realised = Realisation.of(free, data, dt, rank, estimator)
    step, readout, past = realised.estimate.step, realised.readout, data.past
    effects, error = _input_effects(data, step, readout)
    now, later = realised.states(data, realised.system(xp.pad(effects, ((0, 1), (0, 0)))))
    sample = data.outputs(past, past + 1) - effects[:, rank:].T @ data.inputs(past, past + 1)[:-1]
    constant = data.windows.mean(xp.vstack([later - step @ now, sample - readout @ now]))[:, 0]
    system = realised.system(xp.vstack([effects, constant]))
    observer = _observer(data, realised.response(system), now)
    weak = is_weak(data, effects, error)
    model = realised.model(data, system, observer, weak, rule=estimator, shortest=shortest, origin=origin)
    return Estimate(model, evidence_of_instruments(model, data))


def is_weak(data: Instrumented, effects: Array, error: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the inputs fail to fix B and D, whose standard error that is."""
    windows = data.windows
    spread = norm(windows.sizes(windows.centred(data.outputs(0, 1)))) / xp.sqrt(windows.total)
    return ~(error < _MOST_ERROR * xp.maximum(norm(effects), _NEGLIGIBLE * spread))


def _input_effects(
    data: Instrumented, step: Array, readout: Array
) -> tuple[Inexact[Array, "inputs rank_and_channels"], Float[Array, ""]]:
    """B and D, transposed and side by side, and their standard error.

    They enter the samples linearly, so least squares gives them, with each window's first state free.
    """
    windows, (channels, rank) = data.windows, readout.shape
    span, lags = len(windows.samples), xp.arange(len(windows.samples))
    observed = observability(without_inputs(step, readout), span)
    free = observed.reshape(-1, rank)
    free_inverse = pseudo_inverse(free)

    def unfree(values: Array) -> Array:
        rows = values.reshape(len(free), -1)
        return (rows - free @ (free_inverse @ rows)).reshape(values.shape)

    inputs, outputs = windows.centred(data.inputs()[:-1]), unfree(windows.centred(data.outputs()))
    directions = excited_basis(windows, inputs)[0]
    # The response at each lag to each entry of one input's column of B, and then of D.
    direct = xp.eye(channels, rank + channels, rank, step.dtype)
    impulse = xp.concatenate([direct[None], xp.pad(observed[:-1], ((0, 0), (0, 0), (0, channels)))])
    toeplitz = xp.where((lags[:, None] >= lags)[..., None, None], impulse[lags[:, None] - lags], 0)
    seen = windows.products(inputs, directions).reshape(span, -1, len(directions))
    design = unfree(xp.transpose(xp.tensordot(toeplitz, seen, (1, 0)), (0, 1, 4, 3, 2)))
    design = design.reshape(len(free) * len(directions), -1)
    inverse, targets = pseudo_inverse(design), windows.products(outputs, directions).ravel()
    effects = inverse @ targets

    explained = squared(targets).sum() - squared(targets - design @ effects).sum()
    variance = safe_divide(
        squared(windows.sizes(outputs)).sum() - explained, windows.total * (len(free) - rank)
    )
    # Each sample's noise is in `span` windows, which do not average it.
    error = xp.sqrt(xp.abs(variance) * span) * norm(inverse)
    return effects.reshape(seen.shape[1], -1), stop_gradient(error)


def _observer(data: Instrumented, response: WindowResponse, state: Signals) -> Observer:
    """The filters that predict the state from the window before: a finite Kalman filter.

    They start from the model's own fit to that window, which is exact on clean data, and regress its error.
    """
    of_outputs, of_inputs = response.least_squares_rows()
    if data.past:
        past = xp.vstack([data.outputs(0, data.past), data.inputs(0, data.past)])
        rows, windows = xp.hstack([of_outputs, of_inputs]), data.windows
        varying, error = windows.centred(past[:-1]), state - rows @ past
        change = damped_regression(windows.products(varying, varying), windows.products(varying, error))
        rows = rows + xp.hstack([change, windows.mean(error - change @ past[:-1])])
        of_outputs, of_inputs = rows[:, : data.free.rows], rows[:, data.free.rows :]
    return Observer.of_rows(of_outputs, of_inputs, data.free.delays)


def damped_regression(
    gram: Inexact[Array, "rows rows"], cross: Inexact[Array, "rows targets"]
) -> Inexact[Array, "targets rows"]:
    """Damped twice, so that the weights are smooth in the samples as the noise vanishes."""
    ridge = HALF_THE_DIGITS(gram) * stop_gradient(xp.diagonal(gram).real)
    damped = gram + xp.diag(xp.where(ridge > 0, ridge, 1))
    return adjoint(solve(damped, gram @ solve(damped, cross)))
