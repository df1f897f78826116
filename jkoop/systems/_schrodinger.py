import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from .._numerics.linalg import squared
from ._system import System, parameter


class NonlinearSchrodinger(System):
    """i u_t + ½ u_xx + g |u|² u = 0 on a periodic interval centred on zero, spectral in space.

    Attributes:
        points: How many grid points hold the state.
        length: The interval's length.
        nonlinearity: g.
    """

    points: int = eqx.field(static=True, default=256)
    length: Float[Array, ""] = parameter(30.0)
    nonlinearity: Float[Array, ""] = parameter(1.0)

    @property
    def grid(self) -> Float[Array, " points"]:
        return (jnp.arange(self.points) / self.points - 0.5) * self.length

    def breather(self, t: ArrayLike) -> Complex[Array, "... points"]:
        """The exact solution from u = 2 sech x on the whole line, for g = 1. Its frequencies are ½ + 4k."""
        x, t = jnp.abs(self.grid), jnp.asarray(t)[..., None]

        def cosh(n: int) -> Array:  # over exp(4x), which would overflow
            return (jnp.exp((n - 4) * x) + jnp.exp(-(n + 4) * x)) / 2

        top = cosh(3) + 3 * jnp.exp(4j * t) * cosh(1)
        return 4 * jnp.exp(0.5j * t) * top / (cosh(4) + 4 * cosh(2) + 3 * jnp.cos(4 * t) * cosh(0))

    @property
    def dimension(self) -> int:
        return self.points

    @property
    def is_complex(self) -> bool:
        return True

    def vector_field(self, t: Float[Array, ""], x: Complex[Array, " points"]) -> Complex[Array, " points"]:
        wavenumbers = 2 * jnp.pi * self.points / self.length * jnp.fft.fftfreq(self.points)
        return 1j * (self.nonlinearity * squared(x) * x - jnp.fft.ifft(wavenumbers**2 / 2 * jnp.fft.fft(x)))
