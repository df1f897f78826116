"""Checks on sizes, made before anything is allocated."""

import contextlib
import functools
import operator
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from .._numerics.platform import default_device
from .._numerics.tracing import known


class TooLargeError(MemoryError, ValueError):
    """A request was refused because it would not fit in memory."""


def container_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and of those around it, in cgroup v1 or v2."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        if not controllers or "memory" in controllers.split(","):
            folder, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((root / "sys/fs/cgroup" / folder / level / name).read_text())


@functools.cache
def host_memory() -> int:
    return min([psutil.virtual_memory().total, *container_limits()])


def device_memory() -> int:
    return (default_device().memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(size: float, what: str, remedy: str, *, host: bool = False) -> None:
    limit = host_memory() if host else device_memory()
    if size > limit:
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB. {remedy}"
        )


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A size given as any kind of integer."""
    if known(value) is None and value is not None:
        mapped = f" To map over it, give fit max_{name}, or use jkoop.sweep." * (name in ("delays", "rank"))
        raise TypeError(
            f"{name} sets array shapes, so it cannot be traced. Make it a static argument.{mapped}"
        )
    try:
        if isinstance(value, bool):
            raise TypeError
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def as_delays(delays: Any) -> int:
    if whole_number(delays, "delays") == 1:
        raise ValueError(
            "1 delay is no window: more delays are needed, at least 2. For DMD without delays, use "
            "jkoop.baselines.dmd."
        )
    return whole_number(delays, "delays")
