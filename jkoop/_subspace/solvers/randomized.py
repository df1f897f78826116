import equinox as eqx
from jaxtyping import Array, Float

from ..._numerics.factorisations import left_svd
from ..._numerics.linalg import safe_divide
from ..._numerics.namespace import xp
from ..hankel.hankel import Hankel
from ..hankel.routes import MAX_STEPS
from .iteration import SubspaceEstimate, vector_tolerances
from .solver import KEPT_OVERSAMPLING, Solver, block_size, refine_subspace


class Randomized(Solver):
    """A random sketch of H by FFT, then orthonormalised power steps until they converge.

    It resolves singular values down to round-off. Each step costs O(rank · L log N). Smooth records
    need none; a rank that reaches into a noise floor needs dozens, so prefer `Autocorrelation` there.

    Attributes:
        max_steps: The most power steps to take.
    """

    max_steps: int = eqx.field(static=True, default=MAX_STEPS)

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        return refine_subspace(hankel, randomized_range(hankel, rank)[0], rank, self.max_steps)


def randomized_range(hankel: Hankel, rank: int) -> tuple[SubspaceEstimate, Float[Array, " width"]]:
    """An estimate and its rough singular values. The sketch is wide, so smooth records need no power step."""
    block = block_size(hankel.rows, rank)
    width = 3 * block if block < hankel.rows and hankel.channels <= 8 else block
    columns, sigma = left_svd(hankel.sketch(width))
    dropped = xp.linalg.norm(sigma[rank + KEPT_OVERSAMPLING :])
    errors = safe_divide(dropped / max(width - rank - KEPT_OVERSAMPLING, 1) ** 0.5, sigma)
    errors = xp.where(errors <= 2 * vector_tolerances(sigma), 0, errors)
    return SubspaceEstimate(columns[:, :block], errors[:block]), sigma
