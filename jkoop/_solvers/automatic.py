from .._hankel.hankel import Hankel
from .autocorrelation import Autocorrelation
from .dense import Dense
from .iteration import SubspaceEstimate
from .solver import Solver


class AutoSolver(Solver):
    """The default: `Dense` for small problems, otherwise lag products or a sketch, as the data needs."""

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        short, long = sorted((hankel.rows, hankel.columns))
        return (Dense() if short * short * long <= 2e7 else Autocorrelation()).solve(hankel, rank)
