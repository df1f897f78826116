"""BLAS's threads. NumPy, SciPy and XLA each have a pool, and an idle OpenBLAS pool spins on the cores."""

import contextlib
from typing import Any

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
from threadpoolctl import ThreadpoolController

_POOLS = ThreadpoolController()


def serial_blas(wanted: bool = True) -> contextlib.AbstractContextManager[Any]:
    """One thread, for work on small matrices: on two cores that halves the time of a fit."""
    return _POOLS.limit(limits=1, user_api="blas") if wanted else contextlib.nullcontext()
