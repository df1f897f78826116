"""From the free response to a model: the step, the inputs' effect, and the filters that give the state."""

import dataclasses

from jaxtyping import Array, Float, Inexact

from .._bases.basis import Basis, Frame
from .._bases.canonical_variates import CanonicalVariates
from .._bases.hankel_svd import HankelSVD
from .._closures.state_space_step import WindowResponse
from .._estimators.estimator import Estimator
from .._hankel.joint import Signals
from .._model.assemble import estimate_at_rank, valid_step, with_window_checked
from .._model.fields import InputTerms
from .._model.model import Model
from .._model.origin import Origin
from .._model.state_space import as_filters, least_squares_observer
from .._numerics.control import stop_gradient
from .._numerics.dispatch import numpy_or_jit
from .._numerics.factorisations import solve
from .._numerics.linalg import adjoint, norm, pseudo_inverse, rolled_out, safe_divide, squared
from .._numerics.namespace import xp
from .._numerics.tolerances import HALF_THE_DIGITS
from .._support.status import Status, flag
from .instruments import Instrumented, dense_estimate, excited_basis
from .verdict import with_verdict

_MOST_ERROR = 0.3
"""The impulse response is not fixed if its standard error is above this share of it."""
_NEGLIGIBLE = 0.05
"""A response under this share of the outputs' spread need only be known to be so small."""


@numpy_or_jit
def identified(
    data: Instrumented,
    dt: Array,
    rank: int,
    basis: Basis,
    estimator: Estimator,
    shortest: Array,
    origin: Origin,
) -> Model:
    free = data.canonical(rank) if isinstance(basis, CanonicalVariates) and data.past else data.free
    projection = HankelSVD().project(free, Frame.of(free, dt), rank, dense_estimate(free.matrix, rank))
    filters, estimate = estimate_at_rank(
        projection, HankelSVD(), estimator, rank, data.finite & valid_step(dt)
    )
    estimate = with_window_checked(projection, estimate) if free is data.free else estimate
    vectors = xp.where(estimate.active, filters.samples.reshape(-1, rank), 0)
    step, readout, windows, past = estimate.step, vectors[: free.channels], data.windows, data.past
    effects, error = _input_effects(data, step, readout)

    def response_with(constant: Array) -> WindowResponse:
        linear = xp.vstack([xp.hstack([step.T, readout.T]), effects, constant])
        return WindowResponse.of(linear, rank, free.delays)

    def state_at(first: int) -> Signals:
        last = first + free.delays
        return adjoint(vectors) @ (data.outputs(first, last) - forced @ data.inputs(first, last))

    forced, inputs = response_with(0 * effects[0]).forced, data.inputs(past, past + 1)[:-1]
    now, later = state_at(past), state_at(past + 1) - effects[:, :rank].T @ inputs
    sample = data.outputs(past, past + 1) - effects[:, rank:].T @ inputs
    constant = windows.mean(xp.vstack([later - step @ now, sample - readout @ now]))[:, 0]
    observer = _observer(data, response_with(constant), now)
    terms = InputTerms(effects[None], constant, readout, *observer, data.input_scaling)

    now, later = windows.centred(now), windows.centred(later)
    gram, cross, following = (windows.products(*pair) for pair in ((now, now), (later, now), (later, later)))
    moments = dataclasses.replace(estimate.moments, gram=gram, current=gram, cross=cross, following=following)
    weak = ~data.excited | ~(error < _MOST_ERROR)
    estimate = estimate._replace(moments=moments, status=estimate.status | flag(weak, Status.WEAK_INPUT))
    fields = estimate.model_fields(filters, data.scaling)
    model = Model(**fields, rule=estimator, shortest=shortest, origin=origin, input_terms=terms)
    return with_verdict(model, data)


def _input_effects(
    data: Instrumented, step: Array, readout: Array
) -> tuple[Inexact[Array, "inputs rank_and_channels"], Float[Array, ""]]:
    """B and D, transposed and side by side, and their relative standard error.

    They enter the samples linearly, so least squares gives them, with each window's first state free.
    """
    windows, (channels, rank) = data.windows, readout.shape
    span, lags = len(windows.samples), xp.arange(len(windows.samples))
    observed = xp.concatenate([readout[None], rolled_out(readout, step, span - 1)])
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
    spread = norm(windows.sizes(windows.centred(data.outputs(0, 1)))) / xp.sqrt(windows.total)
    error = error / xp.maximum(norm(effects), _NEGLIGIBLE * spread)
    return effects.reshape(seen.shape[1], -1), stop_gradient(error)


def _observer(data: Instrumented, response: WindowResponse, state: Signals) -> tuple[Array, Array]:
    """The filters and offsets that predict the state from the window before: a finite Kalman filter.

    They start from the model's own fit to that window, which is exact on clean data, and regress its error.
    """
    of_outputs, of_inputs = least_squares_observer(response)
    if data.past:
        past = xp.vstack([data.outputs(0, data.past), data.inputs(0, data.past)])
        rows, windows = xp.hstack([of_outputs, of_inputs]), data.windows
        varying, error = windows.centred(past[:-1]), state - rows @ past
        gram = windows.products(varying, varying)
        ridge = HALF_THE_DIGITS(gram) * squared(windows.sizes(varying))
        damped = gram + xp.diag(xp.where(ridge > 0, ridge, 1))
        # Damped twice, so that the filters are smooth in the samples as the noise vanishes.
        change = adjoint(solve(damped, gram @ solve(damped, windows.products(varying, error))))
        rows = rows + xp.hstack([change, windows.mean(error - change @ past[:-1])])
        of_outputs, of_inputs = rows[:, : data.free.rows], rows[:, data.free.rows :]
    return as_filters(of_outputs, of_inputs, data.free.delays)
