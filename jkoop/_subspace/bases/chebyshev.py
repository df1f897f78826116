from jaxtyping import Array, Float

from .analytic import AnalyticBasis, three_term


class Chebyshev(AnalyticBasis):
    """Chebyshev polynomials, orthonormalised under the paper's unweighted integral.

    Any polynomials of rising degree become Legendre's that way, so the model equals `Legendre()`'s.
    """

    def functions(self, s: Float[Array, ""], tau: Float[Array, ""], count: int) -> Float[Array, " count"]:
        return three_term(s / tau, count, lambda n, last, before: 2 * s / tau * last - before)
