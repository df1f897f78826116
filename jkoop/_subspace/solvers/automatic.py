from ..hankel.hankel import Hankel
from ..hankel.routes import uses_dense_svd
from .autocorrelation import Autocorrelation
from .dense import Dense
from .iteration import SubspaceEstimate
from .solver import Solver


class AutoSolver(Solver):
    """The default: `Dense` for small problems, otherwise lag products or a sketch, as the data needs."""

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        solver = Dense() if uses_dense_svd(hankel.rows, hankel.columns) else Autocorrelation()
        return solver.solve(hankel, rank)
