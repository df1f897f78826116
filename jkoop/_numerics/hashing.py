import equinox as eqx


class HashedByIdentity(eqx.Module):
    """For results that hold arrays, so that `jax.jit`, which hashes its function, takes their methods."""

    def __hash__(self) -> int:
        return id(self)
