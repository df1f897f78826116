"""The classical orthogonal families."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .analytic import AnalyticBasis, three_term


class Legendre(AnalyticBasis):
    """Legendre polynomials: the limit of the SVD basis for short windows. Their K is nilpotent."""

    def functions(self, s: Float[Array, ""], tau: Float[Array, ""], count: int) -> Float[Array, " count"]:
        x = s / tau
        return three_term(x, count, lambda n, last, before: ((2 * n + 1) * x * last - n * before) / (n + 1))

    def closed_form(self, rank: int, tau: ArrayLike) -> Float[Array, "rank rank"]:
        """Appendix A's K, corrected: √((2j + 1)(2k + 1)) / τ for k > j with j + k odd."""
        j, k = jnp.arange(rank)[:, None], jnp.arange(rank)
        return jnp.where((k > j) & ((j + k) % 2 == 1), jnp.sqrt((2.0 * j + 1) * (2 * k + 1)), 0) / tau


class Chebyshev(AnalyticBasis):
    """Chebyshev polynomials, orthonormalised under the paper's unweighted integral.

    Any polynomials of rising degree become Legendre's that way, so the model equals `Legendre()`'s.
    """

    def functions(self, s: Float[Array, ""], tau: Float[Array, ""], count: int) -> Float[Array, " count"]:
        return three_term(s / tau, count, lambda n, last, before: 2 * s / tau * last - before)


def _wavenumbers(count: int) -> Int[np.ndarray, " count"]:
    index = np.arange(count)
    return np.where(index % 2, (index + 1) // 2, -(index // 2))


class Fourier(AnalyticBasis):
    """exp(iπks/τ) for k = 0, 1, −1, 2, −2, …: the limit of the SVD basis for long windows.

    On real data use an odd number for each channel, so that every k has its −k.
    """

    def functions(self, s: Float[Array, ""], tau: Float[Array, ""], count: int) -> Complex[Array, " count"]:
        return jnp.exp(1j * ((np.pi * _wavenumbers(count)).astype(s.dtype) * s / tau))

    def closed_form(self, rank: int, tau: ArrayLike) -> Complex[Array, "rank rank"]:
        """Appendix A's K, corrected: iπk/τ on the diagonal."""
        return jnp.diag(1j * jnp.pi * jnp.asarray(_wavenumbers(rank)) / tau)
