"""Trouble that leaves a result usable. It is gathered as data, and the public function warns of it once.

The process's warning filters are shared by its threads, so nothing here or elsewhere changes them.
"""

import contextlib
import contextvars
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, ParamSpec, TypeVar

import equinox
import jax

from .._numerics.platform import placed_like
from .._numerics.tracing import is_tracing

P = ParamSpec("P")
T = TypeVar("T")
Subject = Literal["record", "modes", "excitation", "precision"]


class JkoopWarning(UserWarning):
    """The category of all of jkoop's warnings."""


class Diagnostic(NamedTuple):
    message: str
    subject: Subject
    """What it is about, so that a caller can drop those that do not concern its own result."""


_gathered: contextvars.ContextVar[list[Diagnostic] | None] = contextvars.ContextVar("gathered", default=None)


def warn(message: str, subject: Subject = "record") -> None:
    """Hand it to the caller that gathers diagnostics. If there is none, it goes to the user."""
    found, diagnostic = _gathered.get(), Diagnostic(message, subject)
    if found is None:
        warnings.warn(message, JkoopWarning, stacklevel=_depth_of_users_code())
    elif diagnostic not in found:
        found.append(diagnostic)


def _depth_of_users_code() -> int:
    folders = [os.path.dirname(os.path.dirname(__file__)), *equinox.__path__, *jax.__path__]
    inner = (*(folder + os.sep for folder in folders), contextlib.__file__)
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, level = frame.f_back, level + 1
    return level


@contextlib.contextmanager
def gathered() -> Iterator[list[Diagnostic]]:
    """The distinct diagnostics of the work inside. They go no further, unless the caller hands them on."""
    found: list[Diagnostic] = []
    token = _gathered.set(found)
    try:
        yield found
    finally:
        _gathered.reset(token)


@contextlib.contextmanager
def handed_on(dropping: Subject | None = None) -> Iterator[None]:
    """Gather diagnostics, and hand each on once the work has succeeded."""
    with gathered() as found:
        yield
    for diagnostic in found:
        if diagnostic.subject != dropping:
            warn(*diagnostic)


def public(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function: it warns once of each trouble, and its results go to its arguments' device."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with handed_on():
            results = function(*args, **kwargs)
        return results if is_tracing() else placed_like((args, kwargs), results)

    return wrapped
