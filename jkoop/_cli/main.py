"""The process: its settings, and errors and warnings as single messages."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .._reporting.diagnostics import gathered
from . import actions
from .arguments import parser
from .info import report


def _start_quickly() -> None:
    """A short run is mostly imports and tracing, whose many objects are never garbage."""
    gc.freeze()
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))


def _cache_folder() -> Path | None:
    """Where JAX keeps what sweeps and large records compile. That is code, so nobody else may write there."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jkoop"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # no home to write to
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    if arguments.command == "info":
        print(report(jax.config.values["jax_enable_x64"]))
        return 0
    jax.config.update("jax_enable_x64", True)
    _start_quickly()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with gathered() as diagnostics:
        status, error = _run(arguments)
    for diagnostic in diagnostics:
        print(f"jkoop: warning: {diagnostic.message}", file=sys.stderr)
    if error is not None:
        print(f"jkoop: error: {error}", file=sys.stderr)
    return status


def _run(arguments: argparse.Namespace) -> tuple[int, Exception | None]:
    """The exit status, and the mistake that caused it."""
    try:
        getattr(actions, arguments.command)(arguments)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError, OverflowError) as error:
        return 2, error
    except KeyboardInterrupt:
        return 130, None
    return 0, None
