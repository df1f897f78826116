"""Whether a record with inputs bears each mode out. The tests are on the mode's eigenfunction ψ:

- The past predicts ψ better than it could predict noise.
- What it predicts of ψ(t + dt) − exp(λ dt) ψ(t) is small. That residual holds the noise that moves λ, and
  any other mode that the rank left out, so it bounds λ's error.
- That residual does not grow once feedback is allowed for, as it does if the inputs react to the noise.

The thresholds were set on the seeded systems of `experiments.inputs`.
"""

import dataclasses

from jaxtyping import Array, Float

from ..._model.model import Model
from ..._numerics.control import stop_gradient
from ..._numerics.linalg import adjoint, norm, safe_divide
from ..._numerics.namespace import xp
from ..._reporting.status import Status, flag
from ..._subspace.bases.canonical_variates import noise_correlation
from .instruments import Instrumented

_MOST_RESIDUAL = 0.75
"""As a share of the mode's decay rate."""
_STEADY = 0.003
"""A mode that barely decays is allowed this share of its frequency instead."""
_FEEDBACK, _HARMLESS = 2, 0.1
"""A mode is biased if its residual grows by that factor, to more than that share."""


def _scales(rates: Array, samples: Array) -> Float[Array, " rank"]:
    return xp.minimum(xp.abs(rates.real), 1) + _STEADY * xp.abs(rates) + 1 / samples


def tolerated_errors(rates: Array, samples: Array) -> Float[Array, " rank"]:
    """The largest that a trusted rate may have."""
    return _MOST_RESIDUAL * _scales(rates, samples)


def with_verdict(model: Model, data: Instrumented) -> Model:
    """Modes that fit the record exactly are trusted already."""
    # At full rank every residual is small, since any filter's successor is a mix of the others.
    if not data.past or model.rank == data.free.rows:
        return model
    (spectrum, weights), data = stop_gradient((model.spectrum, model.basis.weights)), stop_gradient(data)
    free, rates = data.free, spectrum.rates
    filters = spectrum.left @ adjoint(weights.reshape(free.rows, -1))

    def residuals_on(factor: Array) -> Float[Array, " rank"]:
        now, later = filters @ factor[: free.rows], filters @ factor[free.channels :]
        scale = _scales(rates, free.windows)
        return safe_divide(norm(later * xp.exp(-rates)[:, None] - now, 1), norm(now, 1) * scale)

    sizes = data.windows.sizes(filters @ data.unexplained[: free.rows])
    significant = (
        norm(filters @ free.matrix, 1) > noise_correlation(free.factor.shape[1], free.windows) * sizes
    )
    residuals, in_closed_loop = residuals_on(free.factor), residuals_on(data.without_feedback())
    borne_out = significant & (residuals < _MOST_RESIDUAL) & spectrum.mode_mask & ~spectrum.defective
    biased = borne_out & ~spectrum.trusted & (in_closed_loop > xp.maximum(_FEEDBACK * residuals, _HARMLESS))
    spectrum = dataclasses.replace(model.spectrum, trusted=spectrum.trusted | (borne_out & ~biased))
    return dataclasses.replace(
        model, spectrum=spectrum, status=model.status | flag(biased.any(), Status.BIASED)
    )
