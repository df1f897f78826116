"""A learnable family that holds a record's own exponentials exactly, at any frequency."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from .learnable import Learnable, Polynomials


class Waves(Learnable):
    """Filters as a Legendre series plus the record's own exponentials: what `learn` trains by default.

    A series alone needs over three terms a period. With the exponentials, a sum of tones is exact in a
    window of any length. Each also comes multiplied by s, so that training can shift its rate.

    Attributes:
        terms: The length of the series. By default 16, or more if the rank or the windows need that.
        rates: Each exponential's eigenvalue times τ. By default the SVD model's. They are not trained.
    """

    terms: int | None = eqx.field(static=True, default=None)
    rates: Complex[Array, " waves"] | None = None
    coefficients: Inexact[Array, "features channels rank"] | None = None
    real: bool = eqx.field(static=True, default=True)

    @property
    def fixed(self) -> tuple[Any, ...]:
        return (self.rates,)

    def waves(self, x: Float[Array, ""]) -> Inexact[Array, "2 waves"]:
        """The exponentials, at most 1 in size, and each times x."""
        assert self.rates is not None
        plain = jnp.exp(self.rates * x - jnp.abs(self.rates.real))
        if self.real:  # a conjugate pair gives cos + sin and cos − sin
            plain = plain.real + plain.imag
        return jnp.stack([plain, x * plain])

    def features(self, x: Float[Array, ""]) -> Inexact[Array, " features"]:
        return jnp.concatenate([self.waves(x).ravel(), Polynomials(self.terms).features(x)])

    def leads(self) -> list[slice]:
        assert self.rates is not None
        return [slice(len(self.rates)), slice(2 * len(self.rates), None)]

    def sized(self, delays: int, functions: int, key: PRNGKeyArray, dtype: Any) -> "Waves":
        series = Polynomials(self.terms).sized(delays, functions, key, dtype)
        return dataclasses.replace(self, terms=series.terms)

    def nodes(self, rank: int, delays: int) -> int:
        return Polynomials(self.terms).nodes(rank, delays) + 2 * delays
