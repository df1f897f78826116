"""What training minimises. Each loss is quadratic in the data, so it costs the same for any length."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from ._forecast.system import observability, reading_ahead, without_inputs
from ._numerics.control import vmap
from ._numerics.linalg import adjoint, regress, safe_sqrt, squared
from ._numerics.matrix_functions import expm
from ._numerics.namespace import xp
from ._numerics.tolerances import EPSILON
from ._subspace.filters.filters import Filters


class Examples(eqx.Module):
    """A factor F with F F* equal to the second moment of a record's windows and what follows each.

    Its columns are the examples. The sum over them of anything quadratic equals its mean over the real
    windows, in units where the samples' mean square is 1. Long windows under `Waves` or `Polynomials` get
    a thinner factor. The rule then holds for every product that has a coordinate in it, for the square of
    each future sample, and for the squared length of the window.

    For a loss that calls `forecast_each`, `each` has the same for every trajectory, along a leading axis.
    """

    windows: Inexact[Array, "delays channels examples"]
    future: Inexact[Array, "horizon channels examples"]
    each: Examples | None = None


class PooledExamplesError(ValueError):
    """`learn` answers it by keeping the trajectories apart, which costs too much to do unasked."""


__all__ = ["Examples", "closure", "forecast", "forecast_and_closure", "forecast_each", "reconstruction"]

Loss = Callable[[Filters, Examples], Float[Array, ""]]


def _coordinates(filters: Filters, windows: Array) -> Inexact[Array, "rank examples"]:
    return xp.tensordot(filters.weights.conj(), windows, ((0, 1), (0, 1)))


def _now_and_later(filters: Filters, examples: Examples) -> tuple[Array, Array]:
    following = xp.concatenate([examples.windows[1:], examples.future[:1]])
    return _coordinates(filters, examples.windows), _coordinates(filters, following)


def forecast(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The mean square error of the model's own forecasts, from 1 to `horizon` samples ahead.

    Args:
        filters: The filters on trial.
        examples: The record's windows, and what follows each.

    Returns:
        The error, over the samples' mean square.

    Example:
        ```python
        run = jkoop.learn(np.cos(0.3 * np.arange(200)), delays=20, rank=2, loss=jkoop.losses.forecast)
        ```
    """
    return forecast_by(expm(filters.slope_matrix()), filters, examples)


def forecast_by(step: Inexact[Array, "rank rank"], filters: Filters, examples: Examples) -> Float[Array, ""]:
    """`forecast`, with any matrix to advance the coordinates by a sample."""
    readouts = observability(reading_ahead(without_inputs(step, filters.samples[-1])), len(examples.future))
    return squared(readouts @ _coordinates(filters, examples.windows) - examples.future).sum(2).mean()


def forecast_each(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """`forecast` for systems that share the filters. Each trajectory has its own step, by regression.

    A new system then needs only a short record: `fit(y, dt, basis=run.model.basis, estimator=Regression())`.
    The mean is geometric, so each system counts alike, whatever its size and however well it can be forecast.

    Args:
        filters: The filters on trial.
        examples: With `each`, as `learn` gives them.

    Returns:
        The geometric mean over the trajectories of their mean square errors, over the samples' mean square.

    Example:
        ```python
        ys = np.cos(np.linspace(0.2, 0.4, 8)[:, None] * np.arange(200))
        loss = jkoop.losses.forecast_each
        run = jkoop.learn(jkoop.Trajectories(ys), delays=20, rank=2, loss=loss, steps=20)
        ```
    """
    if examples.each is None:
        raise PooledExamplesError(
            "forecast_each needs Examples(windows, future, each=the trajectories' own)."
        )

    def error_and_size(own: Examples) -> tuple[Array, Array]:
        now, later = _now_and_later(filters, own)
        step = regress(later @ adjoint(now), now @ adjoint(now))
        return forecast_by(step, filters, own), squared(own.future).sum(2).mean()

    errors, sizes = vmap(error_and_size)(examples.each)
    # Without a floor, one system that is forecast exactly would hide all the others.
    floored = xp.where(sizes > 0, errors + EPSILON(errors) * sizes, 1)
    return xp.exp(xp.log(floored).sum() / xp.maximum((sizes > 0).sum(dtype=sizes.dtype), 1))


def closure(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The one-step misfit of w′ = K w, with the coordinates whitened.

    Without that, filters that see nothing of the signal would score best.

    Args:
        filters: The filters on trial.
        examples: The record's windows, and what follows each.

    Returns:
        The misfit, over the coordinates' mean square.

    Example:
        ```python
        run = jkoop.learn(np.cos(0.3 * np.arange(200)), delays=20, rank=2, loss=jkoop.losses.closure)
        ```
    """
    now, later = _now_and_later(filters, examples)
    misfit = later - expm(filters.slope_matrix()) @ now
    return xp.trace(regress(misfit @ adjoint(misfit), now @ adjoint(now))).real / len(now)


def forecast_and_closure(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The geometric mean of `forecast` and `closure`, for forecasts that keep the signal's frequencies.

    A step must gain as large a share on one as it loses on the other, so there is no weight to choose.

    Args:
        filters: The filters on trial.
        examples: The record's windows, and what follows each.

    Returns:
        That mean.

    Example:
        ```python
        loss = jkoop.losses.forecast_and_closure
        run = jkoop.learn(np.cos(0.3 * np.arange(200)), delays=20, rank=2, loss=loss)
        ```
    """
    return safe_sqrt(forecast(filters, examples) * closure(filters, examples))


def reconstruction(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The mean square of what the filters miss of each window. The SVD basis is its minimum.

    Args:
        filters: The filters on trial.
        examples: The record's windows, and what follows each.

    Returns:
        That mean square, over the samples'.

    Example:
        ```python
        run = jkoop.learn(np.cos(0.3 * np.arange(200)), delays=20, rank=2, loss=jkoop.losses.reconstruction)
        ```
    """
    return squared(filters.samples @ _coordinates(filters, examples.windows) - examples.windows).sum(2).mean()
