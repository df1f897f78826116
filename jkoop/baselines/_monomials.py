import itertools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.namespace import xp
from .._reporting.limits import require_memory


class Monomials(eqx.Module):
    """Every product of the channels up to a total degree, the constant included.

    Attributes:
        degree: The highest total degree.
    """

    degree: int = eqx.field(static=True, default=2)

    def __call__(self, state: Inexact[Array, " channels"]) -> Inexact[Array, " observables"]:
        count = math.comb(len(state) + self.degree, self.degree)
        require_memory(
            8 * count**2, f"EDMD on {count:,} monomials", "Use a lower degree, or your own observables."
        )
        factors = np.array(
            list(itertools.combinations_with_replacement(range(len(state) + 1), self.degree)), int
        )
        return xp.concatenate([xp.ones(1, state.dtype), state])[factors].prod(1)
