"""Residuals at any point of the complex plane (Colbrook's residual DMD)."""

from jaxtyping import Array, Float

from .._numerics.control import sequential_map, stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.factorisations import eigh, whitener
from .._numerics.linalg import adjoint, safe_sqrt, squared
from .._numerics.namespace import xp
from .._numerics.tolerances import EPSILON
from .apply import require_single
from .fields import ModelFields


@dispatched
def pseudospectrum(model: ModelFields, points: Array) -> Float[Array, "..."]:
    require_single(model)
    moments, scales = model.moments, model.moments.scales
    identity = xp.eye(model.rank, dtype=moments.gram.dtype)
    ridge = xp.where(model.active, 10 * model.rank * EPSILON(scales), 1).astype(scales.dtype)
    whitening = whitener(moments.current / xp.outer(scales, scales) + xp.diag(ridge)) / scales
    cross, following = (whitening @ part @ adjoint(whitening) for part in (moments.cross, moments.following))

    def least(factor: Array) -> Array:
        mixed = factor.conj() * cross
        misfit = following - mixed - adjoint(mixed) + squared(factor) * identity
        # Masked coordinates must not be the minimum.
        misfit = misfit + xp.diag(~model.active) * xp.abs(stop_gradient(misfit)).sum()
        vector = eigh(stop_gradient(misfit))[1][:, 0]
        return safe_sqrt((vector.conj() @ misfit @ vector).real)

    factors = xp.exp(points.ravel().astype(model.spectrum.rates.dtype) * model.dt)
    return sequential_map(least, factors, batch_size=256).reshape(points.shape)
