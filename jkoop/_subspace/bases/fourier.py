import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .analytic import AnalyticBasis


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
