"""Every tolerance that depends on the precision, with its reason. Call one with an array of the dtype."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .precision import stored_epsilon


class Tolerance(NamedTuple):
    """factor · eps ** power, and at least `stored` times the eps in which results are kept."""

    factor: float
    power: float = 1
    stored: float = 0

    def __call__(self, like: Any) -> float:
        arithmetic = self.factor * float(jnp.finfo(like.dtype).eps) ** self.power
        return max(arithmetic, self.stored * stored_epsilon())


EPSILON = Tolerance(1)

ROUND_OFF = Tolerance(100)
"""A relative size below this is zero. NumPy's eps·max(M, N) would drop directions that smooth data holds."""

RESOLUTION = Tolerance(100, stored=1)
"""A share of the record below this is round-off, of the arithmetic or of the samples as they are kept."""

EXACT = Tolerance(100, 0.5, stored=1e3)
"""A relative error from sums of squares that is below this belongs to a model that fits exactly."""

LARGEST_WEIGHTS = Tolerance(100, stored=100)
"""A regression must not fit weaker directions, or its weights cancel beyond the digits that are kept."""

ABOVE_ROUND_OFF = Tolerance(1e3)
"""A pivot, or an eigenvalue of H H*, has about three right digits at this share of the largest."""

SUMMED_PRODUCTS = Tolerance(30, stored=30)
"""An eigenvalue of a stream's H H* below this share of the largest is the round-off of its sums."""

GRAM_RIDGE = Tolerance(0.3, 0.8)
"""What keeps the normal equations of nearly equal exponentials solvable."""

EXCITED = Tolerance(1e4, stored=10)
"""A direction of the inputs' windows that is weaker than this share cannot fix the system's response."""

GRAM_ACCURATE = Tolerance(1 / 3e-11)
"""An eigenvalue of H H* above this share of the largest has eleven digits, so moments need no pass."""

GRAM_CONVERGED = Tolerance(1, 0.7)
"""Products with H H* improve nothing below this, whether as an error or as a share of its norm."""

HALF_THE_DIGITS = Tolerance(1, 0.5)
"""What squaring loses: the floor of a residual or a singular value that comes from sums of squares."""

SUBSPACE_ERROR = Tolerance(1, 0.55)
"""A singular vector has converged. Eigenvalues move by less, and singular values by its square."""

SMOOTH_SUBSPACE_ERROR = Tolerance(1e4)
"""The same for small problems, where a finite difference would see the jump when the step count changes."""

VISIBLE_SUBSPACE_ERROR = Tolerance(1, 0.45)
"""An error from squaring that shows in the model, and so is worth more passes over the record."""

SWEEP_SUBSPACE_ERROR = Tolerance(1, 1 / 3)
"""A sweep's singular vector has converged. Its cells are for comparing, and every step is paid per window."""

LOW_RANK = Tolerance(1, 0.8)
"""A sketch of H H* whose pivots fall this far has seen all that the record holds."""

DERIVATIVE_ERROR = Tolerance(1, 0.8)
"""The interpolation stencil's error at which K from derivatives is as good as K from one step."""

TIE = Tolerance(1, 0.6)
"""Two amplitudes or scores that differ by less are equal but for round-off."""

ILL_CONDITIONED = Tolerance(1, 0.4)
"""Dividing by less than this share of the largest value would lose nearly half of the digits."""

CANCELLATION = Tolerance(1, 1 / 3)
"""The cut-off for starting coefficients. Larger ones cancel each other, and are hard to train from."""

LOSS_FLOOR = Tolerance(1, 1.5)
"""A mean square error below this is round-off."""

CLEAN = Tolerance(1, 0.5)
"""A record whose innovations have less than this share of its variance has no noise worth a model."""

FLAT_DIRECTION = Tolerance(1, 0.7)
"""The ridge on a scaled curvature that has directions in which nothing changes."""

DISTINCT = Tolerance(1, 1 / 3)
"""The share of a family's range over which two branches that cross part enough to be told apart."""
