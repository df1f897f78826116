"""Smooth families of filters with parameters to train."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from ..._numerics.tolerances import CANCELLATION
from .analytic import AnalyticBasis
from .classical import Legendre


class Learnable(AnalyticBasis):
    """Filters that are linear combinations of smooth features of s / τ."""

    coefficients: eqx.AbstractVar[Inexact[Array, "features channels rank"] | None]

    @property
    def fixed(self) -> tuple[Any, ...]:
        """The arrays that training leaves alone."""
        return ()

    def leads(self) -> list[slice]:
        """Groups of features. A filter is matched by one group first, and the rest of it by all features."""
        return [slice(None)]

    @abc.abstractmethod
    def features(self, x: Float[Array, ""]) -> Inexact[Array, " features"]:
        """At one x in [−1, 1]."""

    @abc.abstractmethod
    def sized(self, delays: int, functions: int, key: PRNGKeyArray, dtype: Any) -> "Learnable":
        """With all but the coefficients set, and enough features for so many functions on a channel."""

    def functions(
        self, s: Float[Array, ""], tau: Float[Array, ""], count: int
    ) -> Inexact[Array, "rank channels"]:
        if self.coefficients is None:
            raise ValueError(
                f"{type(self).__name__}() has no coefficients yet. Pass it to jkoop.learn as basis=."
            )
        return jnp.einsum(
            "f,fcr->rc", self.features(s / tau).astype(self.coefficients.dtype), self.coefficients
        )

    def design(self, delays: int, dtype: Any) -> Inexact[Array, "delays features"]:
        """The features at a window's samples."""
        places = jnp.linspace(-1, 1, delays, dtype=jnp.finfo(dtype).dtype)
        return jax.vmap(self.features)(places).astype(dtype)

    def matching(
        self, samples: Inexact[Array, "delays channels rank"], lead: slice, alone: bool = False
    ) -> "Learnable":
        """With the coefficients that best give these filters, by the lead features and then by all.

        The samples alone do not determine the slopes, and so K. The choice of lead features does.
        """
        design = self.design(len(samples), samples.dtype)
        target = samples.reshape(len(samples), -1) * len(samples) ** 0.5

        def solved(features: Array, target: Array) -> Array:
            return jnp.linalg.lstsq(features, target, rcond=CANCELLATION(samples))[0]

        solution = jnp.zeros((design.shape[1], target.shape[1]), samples.dtype)
        solution = solution.at[lead].set(solved(design[:, lead], target))
        if not alone:
            solution += solved(design, target - design @ solution)
        return dataclasses.replace(self, coefficients=solution.reshape(-1, *samples.shape[1:]))

    def at_random(self, like: Inexact[Array, "delays channels rank"], key: PRNGKeyArray) -> "Learnable":
        design = self.design(len(like), like.dtype) / len(like) ** 0.5
        mix = jax.random.normal(key, (design.shape[1], *like.shape[1:]), like.dtype)
        return self.matching(jnp.tensordot(design, mix, 1), slice(None), alone=True)


class Polynomials(Learnable):
    """Filters as Legendre series, for windows of a few periods.

    Attributes:
        terms: The length of each series. By default 16, or more if the rank or the windows need that.
    """

    terms: int | None = eqx.field(static=True, default=None)
    coefficients: Inexact[Array, "features channels rank"] | None = None

    def features(self, x: Float[Array, ""]) -> Float[Array, " features"]:
        assert self.terms is not None
        return Legendre().functions(x, jnp.ones_like(x), self.terms) * jnp.sqrt(
            2 * jnp.arange(self.terms, dtype=x.dtype) + 1
        )

    @staticmethod
    def least_terms(delays: int, functions: int) -> int:
        return min(delays, max(16, 2 * functions))

    def sized(self, delays: int, functions: int, key: PRNGKeyArray, dtype: Any) -> "Polynomials":
        terms = self.terms or self.least_terms(delays, functions)
        if not functions <= terms <= delays:
            raise ValueError(
                f"Polynomials needs from {functions} to {delays} terms for this rank and window, not {terms}."
            )
        return Polynomials(terms)

    def nodes(self, rank: int, delays: int) -> int:
        return super().nodes(rank, delays) + (self.terms or 0)


class Network(Learnable):
    """Filters as the outputs of a small network with one hidden layer of tanh units.

    Attributes:
        width: How many hidden units there are.
    """

    width: int = eqx.field(static=True, default=24)
    slopes: Float[Array, " width"] | None = None
    centres: Float[Array, " width"] | None = None
    coefficients: Inexact[Array, "features channels rank"] | None = None

    def features(self, x: Float[Array, ""]) -> Float[Array, " features"]:
        assert self.slopes is not None and self.centres is not None
        return jnp.append(jnp.tanh(self.slopes * (x - self.centres)), 1)

    def sized(self, delays: int, functions: int, key: PRNGKeyArray, dtype: Any) -> "Network":
        if self.width < functions:
            raise ValueError(
                f"Network needs a width of at least {functions} for this rank, not {self.width}."
            )
        slopes = self.width / 6 * jax.random.uniform(key, (self.width,), dtype, 0.8, 1.2)
        return Network(self.width, slopes, jnp.linspace(-1.1, 1.1, self.width, dtype=dtype))
