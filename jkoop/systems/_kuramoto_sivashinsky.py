import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._system import Semilinear, parameter


class KuramotoSivashinsky(Semilinear):
    """u_t = −u u_x − u_xx − ν u_xxxx on a periodic interval, spectral in space. It is chaotic by default.

    It is stiff, so `simulate` takes its linear part exactly, by exponential time differencing.

    Attributes:
        nu: ν, the hyperviscosity.
        points: How many grid points hold the state.
        length: The interval's length.
    """

    nu: Float[Array, ""] = parameter(1.0)
    points: int = eqx.field(static=True, default=100)
    length: Float[Array, ""] = parameter(22.0)

    @property
    def grid(self) -> Float[Array, " points"]:
        return jnp.arange(self.points) / self.points * self.length

    @property
    def dimension(self) -> int:
        return self.points

    @property
    def _wavenumbers(self) -> Float[Array, " wavenumbers"]:
        return 2 * jnp.pi / self.length * jnp.arange(self.points // 2 + 1)

    @property
    def linear_rates(self) -> Float[Array, " wavenumbers"]:
        return self._wavenumbers**2 - self.nu * self._wavenumbers**4

    def nonlinear_part(self, t: Float[Array, ""], x: Float[Array, " points"]) -> Float[Array, " points"]:
        return jnp.fft.irfft(-0.5j * self._wavenumbers.astype(x.dtype) * jnp.fft.rfft(x**2), self.points)
