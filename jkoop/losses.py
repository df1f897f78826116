"""What training minimises. Each loss is quadratic in the data, so it costs the same for any length."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from ._filters.filters import Filters
from ._numerics.control import scan
from ._numerics.linalg import adjoint, regress, squared
from ._numerics.matrix_functions import expm
from ._numerics.namespace import xp


class Examples(eqx.Module):
    """A factor F with F F* equal to the second moment of a record's windows and what follows each.

    Its columns are the examples. The sum over them of anything quadratic equals its mean over the real
    windows, in units where the samples' mean square is 1. Long windows under `Waves` or `Polynomials` get
    a thinner factor. The rule then holds for every product that has a coordinate in it, for the square of
    each future sample, and for the squared length of the window.
    """

    windows: Inexact[Array, "delays channels examples"]
    future: Inexact[Array, "horizon channels examples"]


__all__ = ["Examples", "closure", "forecast", "reconstruction"]

Loss = Callable[[Filters, Examples], Float[Array, ""]]


def _coordinates(filters: Filters, windows: Array) -> Inexact[Array, "rank examples"]:
    return xp.tensordot(filters.weights.conj(), windows, ((0, 1), (0, 1)))


def forecast(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The mean square error of the model's own forecasts, from 1 to `horizon` samples ahead."""
    return forecast_by(expm(filters.slope_matrix()), filters, examples)


def forecast_by(step: Inexact[Array, "rank rank"], filters: Filters, examples: Examples) -> Float[Array, ""]:
    """`forecast`, with any matrix to advance the coordinates by a sample."""
    horizon = len(examples.future)
    readouts = scan(lambda row, _: (row @ step,) * 2, filters.samples[-1], length=horizon)[1]
    return squared(readouts @ _coordinates(filters, examples.windows) - examples.future).sum(2).mean()


def closure(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The one-step misfit of w′ = K w, with the coordinates whitened.

    Without that, filters that see nothing of the signal would score best.
    """
    now = _coordinates(filters, examples.windows)
    later = _coordinates(filters, xp.concatenate([examples.windows[1:], examples.future[:1]]))
    misfit = later - expm(filters.slope_matrix()) @ now
    return xp.trace(regress(misfit @ adjoint(misfit), now @ adjoint(now))).real / len(now)


def reconstruction(filters: Filters, examples: Examples) -> Float[Array, ""]:
    """The mean square of what the filters miss of each window. The SVD basis is its minimum."""
    return squared(filters.samples @ _coordinates(filters, examples.windows) - examples.windows).sum(2).mean()
