"""Gaps predicted from each channel's own past, by a Kalman filter on its autoregression.

Putting the autoregression's forecasts in the gaps is not enough: with scattered gaps that can be unstable.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._numerics.linalg import adjoint, random_matrix, squared
from .burg import levinson_predictors, reflection_coefficients

_DITHER = 0.02
"""As a share of a channel's RMS. On a clean record the weights would be too large for float32."""
_MOST_SAMPLES = 100_000


def gap_reflections(values: Inexact[Array, "time channels"], order: int) -> Inexact[Array, "order channels"]:
    values = values[:_MOST_SAMPLES]
    dither = (
        _DITHER
        * jnp.sqrt(jnp.nanmean(squared(values), 0))
        * random_matrix(len(values), values.shape[1], values.dtype)
    )
    return reflection_coefficients(values + dither, order)


def causally_filled(
    values: Inexact[Array, "time channels"],
    restarts: Bool[Array, " time"],
    reflections: Inexact[Array, "order channels"],
) -> Inexact[Array, "time channels"]:
    """Each trajectory begins where `restarts` is true, and knows nothing of the one before."""
    return jax.vmap(_filled, (1, None, 1), 1)(values, restarts, reflections.astype(values.dtype))


def _filled(values: Inexact[Array, " time"], restarts: Array, reflections: Inexact[Array, " order"]) -> Array:
    order = len(reflections)
    predictors = levinson_predictors(reflections[:, None], tuple(range(1, order + 1)))[..., 0]
    step = jnp.eye(order, k=-1, dtype=values.dtype).at[0].set(predictors[-1])
    innovation, stationary = (1 - squared(reflections)).prod(), _covariance(predictors)

    def advance(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        sample, restart = now
        mean = jnp.where(restart, 0, step @ state[0])
        covariance = jnp.where(
            restart, stationary, (step @ state[1] @ adjoint(step)).at[0, 0].add(innovation)
        )
        gain = jnp.where(
            jnp.isnan(sample), 0, covariance[:, 0] / jnp.maximum(covariance[0, 0].real, innovation)
        )
        sample = jnp.where(jnp.isnan(sample), mean[0], sample)
        return (mean + gain * (sample - mean[0]), covariance - jnp.outer(gain, covariance[0])), sample

    return jax.lax.scan(advance, (jnp.zeros(order, values.dtype), stationary), (values, restarts))[1]


def _covariance(predictors: Inexact[Array, "orders lags"]) -> Inexact[Array, "lags lags"]:
    """Of the latest samples, at unit variance. Each order's predictor gives the correlation at its lag."""

    def extend(latest_first: Array, predictor: Array) -> tuple[Array, Array]:
        return jnp.append(predictor @ latest_first, latest_first[:-1]), latest_first[0]

    correlations = jax.lax.scan(extend, jnp.zeros_like(predictors[0]).at[0].set(1), predictors)[1]
    return jax.scipy.linalg.toeplitz(correlations.conj(), correlations)
