"""BLAS's threads. NumPy, SciPy and XLA each have a pool, and an idle OpenBLAS pool spins on the cores."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
from threadpoolctl import ThreadpoolController

FEW_CHANNELS = 8
"""Up to here a pass is mostly FFTs, which need threads of ours. Beyond, it is products, which BLAS shares."""

_POOLS, _LOCK = ThreadpoolController(), threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first caller in sets it and the last one out lifts it."""
    with _LOCK:
        _limits.append(None if _limits else _POOLS.limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            if limit := _limits.pop():
                limit.restore_original_limits()


def is_wide_and_large(array: Any) -> bool:
    """Whether BLAS's own threads pay for work on this array."""
    return array.ndim > 1 and array.shape[-1] > FEW_CHANNELS and array.size >= 500_000


def serial_blas(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """One thread, for work on small matrices: on two cores that halves the time of a fit."""
    return _one_thread() if wanted else contextlib.nullcontext()
