"""A limit on work, counted in operations and not in seconds, so that results repeat."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from .progress import progress_bar

_CALL = 2e5
"""What Python and NumPy add to each operation, however small its arrays."""

_current: contextvars.ContextVar["Budget | None"] = contextvars.ContextVar("budget", default=None)


@dataclasses.dataclass
class Budget:
    total: float
    bar: Any
    limit: float = math.inf
    """Where the present stage must stop."""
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


@contextlib.contextmanager
def portion(share: float) -> Iterator[None]:
    """For a stage that may take that share of what is left."""
    budget = _current.get()
    assert budget is not None
    outer, budget.limit = (
        budget.limit,
        budget.spent + share * (min(budget.total, budget.limit) - budget.spent),
    )
    try:
        yield
    finally:
        budget.limit = outer


def can_spend() -> bool:
    """If not, the caller leaves its optional work undone."""
    budget = _current.get()
    if budget is None or budget.spent < min(budget.total, budget.limit):
        return True
    budget.ran_out = True
    return False


def has_run_out() -> bool:
    budget = _current.get()
    return budget is not None and budget.ran_out
