"""A limit on work, counted in operations and not in seconds, so that results repeat."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

from .progress import progress_bar

_CALL = 1e5
"""What Python and NumPy add to each operation, however small its arrays."""

_current: contextvars.ContextVar["Budget | None"] = contextvars.ContextVar("budget", default=None)


@dataclasses.dataclass
class Budget:
    total: float
    bar: Any
    spent: float = 0
    ran_out: bool = False
    """Whether some work was left undone for want of it."""


@contextlib.contextmanager
def budget_of(operations: float, description: str, progress: bool | None) -> Iterator[Budget]:
    with progress_bar(100, description, progress, "%") as bar:
        token = _current.set(budget := Budget(operations, bar))
        try:
            yield budget
        finally:
            _current.reset(token)


def spend(operations: float) -> None:
    """Count one array operation of about so many complex multiplications."""
    if (budget := _current.get()) is not None:
        budget.spent += operations + _CALL
        if (more := min(int(100 * budget.spent / budget.total), 100) - budget.bar.n) > 0:
            budget.bar.update(more)


def can_spend(share: float = 1) -> bool:
    """Whether less than that share is spent. The caller leaves its optional work undone if not."""
    budget = _current.get()
    if budget is None or budget.spent < share * budget.total:
        return True
    budget.ran_out = True
    return False
