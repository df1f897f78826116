"""Compiled programs kept between runs of the command.

JAX's own cache is looked up only after tracing and lowering, which are a third of a short run.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._io.atomic import replacing
from .._numerics.dispatch import compile_options, precise


def private_folder() -> Path | None:
    """Programs are code, so they are kept only where nobody else can write."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jkoop"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # no home to write to
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


@functools.cache
def _setting() -> bytes:
    """All that a program depends on besides its arguments."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = (jax.__version__, jaxlib.__version__, eqx.__version__, platform.python_version())
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    return b"".join(sources) + repr((versions, flags, platform.node(), jax.devices()[0].device_kind)).encode()


class Programs:
    """Runs a function as `compiled` does, from the folder if it has been compiled before."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.loaded: dict[str, tuple[Any, Any, Any]] = {}
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))  # makes JAX load LAPACK

    def __call__(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        arrays, static = eqx.partition((args, kwargs), eqx.is_array)
        leaves = jax.tree.leaves(arrays)
        types = jax.tree.map(lambda x: (x.shape, str(x.dtype), getattr(x, "weak_type", False)), arrays)
        call = pickle.dumps((function.__module__, function.__qualname__, static, types))
        name = hashlib.sha256(_setting() + call).hexdigest()
        if name not in self.loaded:
            self.loaded[name] = self._load(name) or self._compile(name, function, arrays, static)
        program, places, rest = self.loaded[name]
        results = program(leaves)
        return eqx.combine(jax.tree.map(results.__getitem__, places), rest)

    def _load(self, name: str) -> tuple[Any, Any, Any] | None:
        with contextlib.suppress(Exception):  # absent or damaged, so it is compiled again
            (code, takes, gives), places, rest = pickle.loads((self.folder / name).read_bytes())
            return deserialize_and_load(code, takes, gives, execution_devices=jax.devices()[:1]), places, rest
        return None

    def _compile(
        self, name: str, function: Callable[..., Any], arrays: Any, static: Any
    ) -> tuple[Any, Any, Any]:
        shape: list[Any] = []

        def flat(leaves: list[Any]) -> list[Any]:
            args, kwargs = eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), leaves), static)
            results, rest = eqx.partition(precise(function)(*args, **kwargs), eqx.is_array)
            leaves, structure = jax.tree.flatten(results)
            shape[:] = jax.tree.unflatten(structure, range(len(leaves))), rest
            return leaves

        program = jax.jit(flat).lower(jax.tree.leaves(arrays)).compile(compile_options())
        with contextlib.suppress(Exception), replacing(self.folder / name) as file:  # keeping it is optional
            pickle.dump((serialize(program), *shape), file)
        return program, shape[0], shape[1]
