from ..._numerics.factorisations import left_svd
from ..._reporting.limits import require_memory
from ..hankel.hankel import Hankel
from .iteration import SubspaceEstimate
from .solver import KEPT_OVERSAMPLING, Solver


class Dense(Solver):
    """A full SVD, after a QR of the windows. Exact on any data.

    It costs O(L · (delays · channels)²), so use it for small records and as a reference.
    """

    def solve(self, hankel: Hankel, rank: int) -> SubspaceEstimate:
        size = hankel.rows * min(hankel.rows, hankel.columns) * 12 * hankel.dtype.itemsize
        require_memory(size, f"A dense SVD with {hankel.rows:,} rows", "Use the default solver.")
        vectors = left_svd(hankel.factor())[0]
        return SubspaceEstimate.exact(vectors[:, : rank + KEPT_OVERSAMPLING])
