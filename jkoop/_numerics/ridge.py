"""Ridge regressions whose penalties lie below what the normal equations can resolve."""

from typing import Any

from jaxtyping import Array, Float

from .control import custom_jvp
from .factorisations import thin_svd, triangle_of
from .namespace import xp
from .tolerances import LARGEST_WEIGHTS
from .tracing import refuse_derivative

_Fit = tuple[Array, Array, Array]
"""The weights, the features' right singular vectors, and their squared singular values plus each ridge."""


def _weights_change(fit: _Fit, primals: Any, tangents: Any) -> Any:
    refuse_derivative(primals, "A regression at a stride has no second derivative. Leave stride out.")
    (weights, right, curvatures), (features, targets, _) = fit, primals
    of_features, of_targets, of_ridges = (
        0 * x if dx is None else dx for x, dx in zip(primals, tangents, strict=True)
    )
    pull = of_features.T @ (targets - features @ weights) - of_ridges[:, None, None] * weights
    pull = right @ pull + (right @ features.T) @ (of_targets - of_features @ weights)
    return right.T @ (pull / curvatures[..., None]), None, None


@custom_jvp(_weights_change)
def _fit(features: Array, targets: Array, ridges: Array) -> _Fit:
    size = features.shape[1]
    triangle = triangle_of(xp.hstack([features, targets]))[:size]
    triangle = xp.pad(triangle, ((0, size - len(triangle)), (0, 0)))
    left, sigma, right = thin_svd(triangle[:, :size])
    curvatures = sigma**2 + xp.maximum(ridges, (LARGEST_WEIGHTS(sigma) * sigma[0]) ** 2)[:, None]
    return right.T @ ((sigma / curvatures)[..., None] * (left.T @ triangle[:, size:])), right, curvatures


def ridge_regressions(
    features: Float[Array, "examples features"],
    targets: Float[Array, "examples targets"],
    ridges: Float[Array, " ridges"],
) -> Float[Array, "ridges features targets"]:
    """One QR and one SVD serve every ridge."""
    return _fit(features, targets, ridges)[0]
