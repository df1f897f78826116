import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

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
