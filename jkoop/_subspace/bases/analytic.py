import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..hankel.operator import HankelOperator
from .basis import Basis, Frame, Projection
from .continuous import under_integral, under_sum


class AnalyticBasis(Basis):
    """Filters given by a formula. They are orthonormalised for you, in order, under the integral.

    Their K is the same for every signal (Theorem 1). For the signal's own spectrum in their coordinates,
    use `estimator=Regression()`.
    """

    needs_jax: ClassVar = True
    any_tau: ClassVar[bool] = True

    @abc.abstractmethod
    def functions(
        self, s: Float[Array, ""], tau: Float[Array, ""], count: int
    ) -> Inexact[Array, "count ..."]:
        """At least `count` functions at one `s` in [−tau, tau], with shape (count,) or (count, channels).

        Scalar functions are applied to each channel in turn.
        """

    def on_channels(self, s: Array, tau: Array, rank: int, channels: int) -> Inexact[Array, "rank channels"]:
        values = jnp.atleast_1d(jnp.asarray(self.functions(s, tau, rank)))
        if values.ndim == 1:
            values = jnp.kron(
                values[: -(-rank // channels), None], jnp.eye(channels, dtype=values.dtype)[:rank]
            )
        if values.ndim != 2 or values.shape[1] != channels or len(values) < rank:
            raise ValueError(
                f"The basis gives filters of shape {values.shape}, but rank {rank} on {channels} channels "
                f"needs ({rank}, {channels}). Return more functions, or lower the rank."
            )
        return values[:rank]

    def nodes(self, rank: int, delays: int) -> int:
        """How many Gauss nodes integrate products of the functions."""
        return 2 * rank + 32

    def project(self, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
        return Projection.onto(under_integral(self, frame, rank), windows)


class OnSamples(Basis):
    """An analytic basis made orthonormal under dt · Σ over the samples instead, as learned bases are."""

    family: AnalyticBasis

    def project(self, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
        return Projection.onto(under_sum(self.family, frame, rank), windows)


def three_term(
    x: Float[Array, ""], count: int, rule: Callable[[Array, Array, Array], Array]
) -> Float[Array, " count"]:
    """Polynomials from p₀ = 1, p₁ = x and pₙ₊₁ = rule(n, pₙ, pₙ₋₁)."""

    def advance(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], rule(n, pair[1], pair[0])), pair[0]

    return jax.lax.scan(advance, (jnp.ones_like(x), x), jnp.arange(1, count + 1, dtype=x.dtype))[1]
