from typing import Any

import diffrax
from jaxtyping import Array


class StatelessSolver(diffrax.AbstractAdaptiveSolver):
    """One that carries nothing from step to step, and whose steps end on the samples."""

    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> None:
        return None
