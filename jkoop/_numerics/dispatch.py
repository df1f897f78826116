"""The choice between running on NumPy at once and compiling with JAX."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .namespace import on_numpy, using_numpy
from .platform import platform
from .threads import is_wide_and_large, serial_blas
from .tracing import is_tracing

P = ParamSpec("P")
T = TypeVar("T")

LARGE_SAMPLES = 500_000
"""From here on NumPy takes a good part of a second, nearly all of which an accelerator can save."""
LARGE_SAMPLES_ON_CPU = 4_000_000
"""A CPU saves too little to repay compiling until arrays pass 32 MB, and NumPy gets fresh memory for each."""
LARGE_VALUES = 20_000_000
"""The same for wide records, whose time goes on matrix products that NumPy does as fast."""
SMALL_VALUES = 50_000
"""Below this, optimising a fit's program takes about two seconds and saves hundredths of one in each run."""


def should_compile(arguments: Any) -> bool:
    """Whether a call with these arguments is compiled. Every other call runs on NumPy and compiles nothing.

    A call is compiled if any of these holds:

    - It is under `jit`, `vmap` or `grad`.
    - An array is sharded, or was put on a device other than the first.
    - An array has `LARGE_SAMPLES` rows (on a CPU, `LARGE_SAMPLES_ON_CPU`) or `LARGE_VALUES` entries.
    - It runs JAX code of the user's own, or needs autodiff. A jkoop class says so with `needs_jax`.
    """
    objects: list[eqx.Module] = []

    def visit(node: Any) -> bool:
        if isinstance(node, eqx.Module):
            objects.append(node)
        return hasattr(node, "holds_only_data")

    leaves = jax.tree.leaves(arguments, is_leaf=visit)
    return (
        _held_by_jax(arguments)
        or any(_is_large(leaf) for leaf in leaves if eqx.is_array(leaf))
        or any(hasattr(node, "needs_jax") or not node.__module__.startswith("jkoop.") for node in objects)
    )


def _is_large(array: Any) -> bool:
    rows = len(array) if array.ndim else 0
    if array.size >= LARGE_VALUES or rows >= LARGE_SAMPLES_ON_CPU:
        return True
    return rows >= LARGE_SAMPLES and platform(array) != "cpu"


def _held_by_jax(arguments: Any) -> bool:
    return is_tracing() or any(
        isinstance(leaf, jax.core.Tracer) or (leaf.committed and leaf.devices() != {jax.local_devices()[0]})
        for leaf in jax.tree.leaves(arguments)
        if isinstance(leaf, jax.Array)
    )


def to_host(array: Any) -> Any:
    """A JAX array as a NumPy one, on which slicing compiles nothing. Those that JAX should keep stay."""
    if not isinstance(array, jax.Array) or _held_by_jax(array):
        return array
    return array if _is_large(array) and platform(array) != "cpu" else np.asarray(array)


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Ask for full precision in every product: NVIDIA GPUs default to TF32 for float32.

    It also restores NumPy's broadcasting and promotion, which the core relies on and users can turn off.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[..., T], optimised: bool = True) -> Callable[..., T]:
    """Always jit, at full precision. JAX and NumPy arrays are traced and everything else is static.

    A long program on small arrays is better not `optimised`: on a CPU it then compiles three times faster.
    """
    nested = eqx.filter_jit(precise(function))
    outermost = functools.cache(
        lambda: eqx.filter_jit(precise(function), compiler_options=compile_options(optimised))
    )

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        # Only the outermost jit may carry compiler options.
        return (nested if is_tracing() else outermost())(*args, **kwargs)

    return wrapped


def compiled_unoptimised(function: Callable[..., T]) -> Callable[..., T]:
    return compiled(function, optimised=False)


def numpy_or_jit(function: Callable[..., T], optimised: bool = True) -> Callable[..., T]:
    """Run as `should_compile` decides. Either way the results are JAX arrays."""
    return _dispatched(function, compiled(function, optimised), should_compile)


def numpy_or_eager(function: Callable[..., T]) -> Callable[..., T]:
    """For a few cheap operations, which never repay compiling: NumPy wherever the values allow it."""
    return _dispatched(function, precise(function), _held_by_jax)


def _dispatched(
    function: Callable[..., T], on_jax: Callable[..., T], needs_jax: Callable[[Any], bool]
) -> Callable[..., T]:
    def canonical(leaf: Any) -> np.ndarray:
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        if on_numpy():
            return function(*args, **kwargs)
        if needs_jax((args, kwargs)):
            return on_jax(*args, **kwargs)
        args, kwargs = _map_arrays(canonical, (args, kwargs))
        threaded = any(is_wide_and_large(leaf) for leaf in jax.tree.leaves(args) if eqx.is_array(leaf))
        with using_numpy(), serial_blas(not threaded):
            results = function(*args, **kwargs)
        arrays, static = eqx.partition(results, eqx.is_array)
        return eqx.combine(jax.device_put(_map_arrays(canonical, arrays)), static)

    return wrapped


def _map_arrays(function: Callable[[Any], Any], tree: T) -> T:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def compile_options(optimised: bool) -> dict[str, Any]:
    """Options for a CPU that halve compile time, save memory and cost no speed, if this XLA has them."""
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
        "xla_backend_optimization_level": int(optimised),
        # The default scheduler holds the copies of a long record for several passes at once.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    chosen = os.environ.get("XLA_FLAGS", "")  # the user's own flags come first
    options = [option for option in wanted.items() if option[0] not in chosen]
    return dict(filter(_is_option, options)) if platform() == "cpu" else {}


@functools.cache
def _is_option(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
