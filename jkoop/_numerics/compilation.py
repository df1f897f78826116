"""`jit` at full precision, with the options that suit the platform where it runs."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .namespace import on_numpy
from .platform import platform
from .tracing import is_tracing

P = ParamSpec("P")
T = TypeVar("T")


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
    """Jit at full precision, unless the caller is on NumPy. Arrays are traced and all else is static.

    A long program on small arrays is better not `optimised`: on a CPU it then compiles three times faster.
    """
    plain = eqx.filter_jit(precise(function))
    on_cpu = functools.cache(
        lambda: eqx.filter_jit(precise(function), compiler_options=cpu_options(optimised))
    )

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        if on_numpy():
            return function(*args, **kwargs)
        # Only the outermost jit may carry compiler options, and these are for a CPU's compiler alone.
        return (plain if is_tracing() or platform(args, kwargs) != "cpu" else on_cpu())(*args, **kwargs)

    return wrapped


def compiled_unoptimised(function: Callable[..., T]) -> Callable[..., T]:
    return compiled(function, optimised=False)


def cpu_options(optimised: bool) -> dict[str, Any]:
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
    return dict(filter(_is_option, options))


@functools.cache
def _is_option(option: tuple[str, Any]) -> bool:
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: ()).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
