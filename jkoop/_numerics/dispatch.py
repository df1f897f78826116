"""The border between compiled code and the shell that needs concrete values."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool

P = ParamSpec("P")
T = TypeVar("T")

_UNTRACED = get_opaque_trace_state()

keeper: Callable[..., Any] | None = None
"""The command's store of compiled programs. It takes those that pass over a record."""
_KEPT = ("jkoop._hankel.problem", "jkoop._sweep")


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Ask for full precision in every product: NVIDIA GPUs default to TF32 for float32."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Jit at full precision. JAX and NumPy arrays are traced and everything else is static."""
    nested = eqx.filter_jit(precise(function))
    outermost = functools.cache(lambda: eqx.filter_jit(precise(function), compiler_options=compile_options()))

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        if get_opaque_trace_state() != _UNTRACED:  # only the outermost jit may carry compiler options
            return nested(*args, **kwargs)
        if keeper is not None and function.__module__.startswith(_KEPT):
            return keeper(function, args, kwargs)
        return outermost()(*args, **kwargs)

    return wrapped


@functools.cache
def compile_options() -> dict[str, Any]:
    """Options that more than halve compile time on a CPU and cost no speed, if this XLA has them."""
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
    }
    if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        wanted["xla_backend_optimization_level"] = 1
    options = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            options[name] = value
    return options


def known(value: Any) -> Any:
    """The value itself if it is known now, as under a bare `grad`; None under `jit` or `vmap`."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


def concrete(value: Any) -> np.ndarray | None:
    """`known`, copied to the host."""
    value = known(value)
    return None if value is None else np.asarray(value)


def stop_gradient(tree: T) -> T:
    """`stop_gradient` on the arrays of any pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


@jax.custom_batching.custom_vmap
def batch_maximum(value: Array) -> Array:
    """The largest value over every enclosing `vmap`, so that control flow on it stays unbatched."""
    return value.max()


@batch_maximum.def_vmap
def _maximum_in_batch(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_maximum(value), False


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds. Unlike `lax.cond`, `vmap` skips it too if no member needs it."""

    def chosen() -> T:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), compute(), otherwise)

    return jax.lax.cond(batch_maximum(condition), chosen, lambda: otherwise)
