import equinox as eqx
import jax.numpy as jnp

from .._hankel.hankel import Hankel
from .._hankel.iteration import Estimate, tolerances
from .._hankel.windows import Columns
from .._linalg import safe_divide
from .solver import MAX_STEPS, Solver, block_size, polish


class Randomized(Solver):
    """A random sketch of H by FFT, then orthonormalised power steps until they converge.

    It resolves singular values down to round-off. Each step costs O(rank · L log N). Smooth records
    need none; a rank that reaches into a noise floor needs dozens, so prefer `Autocorrelation` there.

    Attributes:
        max_steps: The most power steps to take.
    """

    max_steps: int = eqx.field(static=True, default=MAX_STEPS)

    def solve(self, hankel: Hankel, rank: int) -> Estimate:
        return polish(hankel, from_sketch(hankel.sketch(block_size(hankel.rows, rank))), rank, self.max_steps)


def from_sketch(sketch: Columns) -> Estimate:
    columns, sigma, _ = jnp.linalg.svd(sketch, full_matrices=False)
    # A sketch's last few singular values fall short of the true ones, so look a little earlier.
    errors = 3 * safe_divide(sigma[-min(3, len(sigma))], sigma)
    return Estimate(columns, jnp.where(errors <= 3 * tolerances(sigma), 0, errors))
