import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


class SpectralAttributes(eqx.Module):
    """What follows from eigenvalues, for `Model`, sweeps and the baselines alike."""

    dt: eqx.AbstractVar[Float[Array, ""]]
    eigenvalues: eqx.AbstractVar[Complex[Array, " rank"]]

    @property
    def frequencies(self) -> Float[Array, " rank"]:
        """In cycles per unit of time. A conjugate pair has one of each sign."""
        return self.eigenvalues.imag / (2 * jnp.pi)

    @property
    def periods(self) -> Float[Array, " rank"]:
        """Positive, and infinite where there is no oscillation."""
        frequencies = self.frequencies
        still = frequencies == 0
        return jnp.where(still, jnp.inf, 1 / jnp.abs(jnp.where(still, 1, frequencies)))

    @property
    def growth_rates(self) -> Float[Array, " rank"]:
        """Per unit of time, and negative for decay."""
        return self.eigenvalues.real

    @property
    def discrete_eigenvalues(self) -> Complex[Array, " rank"]:
        """exp(λ · dt): each mode's factor over one sample."""
        eigenvalues = self.eigenvalues
        return jnp.exp(eigenvalues * broadcast_leading(self.dt, eigenvalues))


def broadcast_leading(batched: Array, other: Array) -> Array:
    """Line a per-model scalar up with an array, when `vmap` has given both leading axes."""
    return batched.reshape(batched.shape + (1,) * (other.ndim - batched.ndim))


def nan_unless(keep: Array, values: Array) -> Array:
    return jnp.where(
        broadcast_leading(keep, values), values, complex("nan+nanj") if jnp.iscomplexobj(values) else jnp.nan
    )
