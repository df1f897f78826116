"""Checks on sizes, made before anything is allocated."""

import operator
from pathlib import Path
from typing import Any

import jax
import psutil

from .._numerics.dispatch import known


class TooLargeError(MemoryError, ValueError):
    """A request was refused because it would not fit in memory."""


def host_memory() -> int:
    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container limit
        return total


def device_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(size: float, what: str, remedy: str, *, host: bool = False) -> None:
    limit = host_memory() if host else device_memory()
    if size > limit:
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB. {remedy}"
        )


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A size given as any kind of integer."""
    if known(value) is None and value is not None:
        raise TypeError(f"{name} sets array shapes, so it cannot be traced. Make it a static argument.")
    try:
        if isinstance(value, bool):
            raise TypeError
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number
