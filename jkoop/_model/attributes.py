import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Complex, Float

from .._numerics.dispatch import dispatched
from .._numerics.linalg import broadcast_leading, safe_divide
from .._numerics.namespace import xp
from .._numerics.tracing import HashedByIdentity

T = TypeVar("T")


def from_spectrum(getter: Callable[[Any], T]) -> Callable[[Any], T]:
    """For a property that reads the spectrum, which must first be brought up to date."""
    read = dispatched(getter, cheap=True)
    return functools.wraps(getter)(lambda self: read(self._up_to_date()))


class SpectralAttributes(HashedByIdentity):
    """What follows from eigenvalues, for `Model`, sweeps and the baselines alike."""

    dt: eqx.AbstractVar[Float[Array, ""]]
    eigenvalues: eqx.AbstractVar[Complex[Array, " rank"]]

    def _up_to_date(self) -> Self:
        return self

    @property
    @from_spectrum
    def frequencies(self) -> Float[Array, " rank"]:
        """In cycles per unit of time. A conjugate pair has one of each sign."""
        return self.eigenvalues.imag / (2 * xp.pi)

    @property
    @from_spectrum
    def periods(self) -> Float[Array, " rank"]:
        """Positive, and infinite where there is no oscillation."""
        frequencies = self.frequencies
        constant = frequencies == 0
        return xp.where(constant, xp.inf, 1 / xp.abs(xp.where(constant, 1, frequencies)))

    @property
    @from_spectrum
    def growth_rates(self) -> Float[Array, " rank"]:
        """Per unit of time, and negative for decay."""
        return self.eigenvalues.real

    @property
    @from_spectrum
    def damping_ratios(self) -> Float[Array, " rank"]:
        """−Re λ / |λ|, the share of critical damping: 0.005 is 0.5%. Negative for growth, and 0 at λ = 0."""
        eigenvalues = self.eigenvalues
        return safe_divide(-eigenvalues.real, xp.abs(eigenvalues))

    @property
    @from_spectrum
    def discrete_eigenvalues(self) -> Complex[Array, " rank"]:
        """exp(λ · dt): each mode's factor over one sample."""
        eigenvalues = self.eigenvalues
        return xp.exp(eigenvalues * broadcast_leading(self.dt, eigenvalues))
