"""The process: its settings, and errors and warnings as single messages."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from .._numerics import dispatch as _tracing
from .._support.status import JkoopWarning
from . import actions
from .arguments import parser
from .programs import Programs, private_folder


def _start_quickly() -> None:
    """A short run is mostly imports and tracing, whose many objects are never garbage."""
    gc.freeze()
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # A program from JAX's own cache cannot be stored again, so that one is used alone if it is set.
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := private_folder()):
        _tracing.keeper = Programs(folder)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    _start_quickly()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", JkoopWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"jkoop: warning: {message}", file=sys.stderr)
        try:
            getattr(actions, arguments.command)(arguments)
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, MemoryError, OverflowError) as error:
            print(f"jkoop: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
