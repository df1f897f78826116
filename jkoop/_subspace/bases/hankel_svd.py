from typing import ClassVar

from ..._numerics.control import stop_gradient
from ..._numerics.derivative import Solved
from ..._numerics.namespace import xp
from ..estimators.automatic import AutoEstimator
from ..estimators.estimator import Estimator
from ..filters.sampled import SampledFilters
from ..hankel.hankel import Hankel
from ..hankel.operator import HankelOperator
from ..solvers.automatic import AutoSolver
from ..solvers.iteration import SubspaceEstimate
from ..solvers.solver import Solver
from ..solvers.subspace import Subspace, singular_subspace
from .basis import Basis, Frame, Projection, end_positive


class HankelSVD(Basis):
    """The leading left singular vectors of the record's Hankel matrix: the default basis.

    They reconstruct windows best, and recover a finite spectrum exactly. Each is signed so that it ends
    positive, as Legendre polynomials do.

    Attributes:
        solver: How to find them. Sweeps have a solver of their own.
    """

    from_record: ClassVar[bool] = True

    solver: Solver = AutoSolver()

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be an object such as jkoop.Randomized(), not {self.solver!r}.")

    def subspace(
        self, windows: HankelOperator, rank: int, estimate: SubspaceEstimate | None = None
    ) -> Subspace:
        if estimate is None:
            assert isinstance(windows, Hankel)
            estimate = self.solver.solve(stop_gradient(windows), rank)
        return singular_subspace(windows, estimate, rank=rank)

    def project(
        self, windows: HankelOperator, frame: Frame, rank: int, estimate: SubspaceEstimate | None = None
    ) -> Projection:
        return _projection(self.subspace(windows, rank, estimate), windows, frame, rank)

    def _solved(
        self, windows: HankelOperator, frame: Frame, rank: int, solution: Subspace | None
    ) -> Solved[Projection]:
        """`project`, with the subspace that it found, or from one that is known."""
        known = solution and singular_subspace(windows, None, rank=rank, solution=solution)
        subspace = known or self.subspace(windows, rank)
        return Solved(_projection(subspace, windows, frame, rank), subspace)

    def default_estimator(self) -> Estimator:
        return AutoEstimator()


def _projection(subspace: Subspace, windows: HankelOperator, frame: Frame, rank: int) -> Projection:
    samples, signs = end_positive(subspace.vectors, frame)
    above = subspace.singular_values > windows.floor * subspace.singular_values[0]
    return Projection(
        SampledFilters.unextended(frame.dt, frame.delays, samples),
        subspace.moments.transformed(xp.diag(signs)),
        above[:rank],
        subspace.errors == 0,
        # A solver that returns no spare column does not show what lies beyond the rank.
        ~above[rank:].any() & (len(above) > rank or rank == windows.rows),
    )
