import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PRNGKeyArray

from .._numerics.compilation import precise
from .._numerics.tracing import refuse_tracers
from ._system import System


class Linear(System):
    """x′ = matrix · x."""

    matrix: Inexact[Array, "state state"] = eqx.field(converter=lambda value: jnp.asarray(value) * 1.0)

    @staticmethod
    def with_spectrum(eigenvalues: ArrayLike | list[complex], key: PRNGKeyArray | None = None) -> "Linear":
        """A real system with these eigenvalues and their conjugates, in coordinates rotated by `key`.

        Give one of each conjugate pair. Without a key, a fixed mixing lets every coordinate see every mode.
        """
        refuse_tracers(
            eigenvalues, "with_spectrum", "Build the matrix with jax.numpy, and pass it to Linear."
        )
        values = np.atleast_1d(np.asarray(eigenvalues, complex))
        values = values[[not (v.imag and v.conjugate() in values[:i]) for i, v in enumerate(values)]]
        blocks = [[[v.real, v.imag], [-v.imag, v.real]] if v.imag else [[v.real]] for v in values]
        return _mixed(
            jax.scipy.linalg.block_diag(*map(jnp.array, blocks)), jax.random.key(0) if key is None else key
        )

    @staticmethod
    def random(key: PRNGKeyArray, pairs: int = 5, band: tuple[float, float] = (1.0, 10.0)) -> "Linear":
        """A real system whose spectrum is `pairs` pairs ±iω, with each ω drawn uniformly from `band`."""
        first, second = jax.random.split(key)
        speeds = jax.random.uniform(first, (pairs,), minval=band[0], maxval=band[1])
        return _mixed(jnp.kron(jnp.diag(speeds), jnp.array([[0, 1], [-1, 0]])), second)

    @property
    def eigenvalues(self) -> Complex[Array, " state"]:
        return jnp.linalg.eigvals(self.matrix)

    @property
    def dimension(self) -> int:
        return self.matrix.shape[-1]

    def vector_field(self, t: Float[Array, ""], x: Inexact[Array, " state"]) -> Inexact[Array, " state"]:
        return self.matrix @ x


@precise
def _mixed(matrix: Float[Array, "state state"], key: PRNGKeyArray) -> Linear:
    rotation = jax.random.orthogonal(key, len(matrix))
    return Linear(rotation @ matrix @ rotation.T)
