"""The choice between running on NumPy at once and compiling with JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, overload

import equinox as eqx
import jax
import numpy as np

from .compilation import compiled, precise
from .conversion import is_users
from .derivative import value_of, with_derivative
from .namespace import on_numpy, using_numpy
from .platform import committed_arrays, default_device, placed_like, platform
from .precision import in_precision, precision_of, stored_as
from .threads import is_wide_and_large, serial_blas
from .tracing import is_tracing, known, tracers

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
    - An array is sharded, or is committed to an accelerator, or to a CPU device other than the default one.
    - An array has `LARGE_SAMPLES` rows (on a CPU, `LARGE_SAMPLES_ON_CPU`) or `LARGE_VALUES` entries.
    - It runs JAX code of the user's own, or needs autodiff. A jkoop class says so with `needs_jax`.
    """
    return _held_by_jax(arguments) or _suits_only_jax(arguments)


def _suits_only_jax(arguments: Any) -> bool:
    objects: list[eqx.Module] = []

    def visit(node: Any) -> bool:
        if isinstance(node, eqx.Module):
            objects.append(node)
        return hasattr(node, "holds_only_data")

    leaves = jax.tree.leaves(arguments, is_leaf=visit)
    return any(_is_large(leaf) for leaf in leaves if eqx.is_array(leaf)) or any(
        hasattr(node, "needs_jax") or is_users(node) for node in objects
    )


def _is_large(array: Any) -> bool:
    rows = len(array) if array.ndim else 0
    if array.size >= LARGE_VALUES or rows >= LARGE_SAMPLES_ON_CPU:
        return True
    return rows >= LARGE_SAMPLES and platform(array) != "cpu"


def _held_by_jax(arguments: Any) -> bool:
    return bool(tracers(arguments)) or is_tracing() or _is_placed(arguments)


def _is_placed(arguments: Any) -> bool:
    """Only the default device, if it is a CPU, is the same as the host."""
    return any(
        platform(array) != "cpu" or array.devices() != {default_device()}
        for array in committed_arrays(arguments)
    )


def is_on_host(array: Any) -> bool:
    """Whether a plain call would work on a copy in NumPy."""
    return not _is_placed(array) and not (_is_large(array) and platform(array) != "cpu")


def to_host(array: Any) -> Any:
    """A JAX array as a NumPy one, on which slicing compiles nothing. Those that JAX should keep stay."""
    if not isinstance(array, jax.Array) or _held_by_jax(array):
        return array
    return np.asarray(array) if is_on_host(array) else array


def on_device(result: T, like: Any) -> T:
    """Where a result that was made on the host belongs: with `like`, unless the work stays on NumPy."""
    return result if on_numpy() else placed_like(like, jax.device_put(result))


def is_within_plain_call() -> bool:
    """Whether the caller runs inside a dispatched function, whose own caller has checked its arguments."""
    return on_numpy()


@overload
def dispatched(function: Callable[..., T], /, **options: Any) -> Callable[..., T]: ...


@overload
def dispatched(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]: ...


def dispatched(function: Any = None, /, **options: Any) -> Any:
    """Run a function that is written against `xp` on NumPy or on JAX, as `should_compile` decides.

    Either way the results are JAX arrays, in the arguments' precision. `_Options` has the options.
    """
    if function is None:
        return functools.partial(dispatched, **options)
    how = _Options(**options)

    @functools.wraps(function)
    def plain(*args: Any, **kwargs: Any) -> Any:
        return value_of(function(*args, **kwargs))

    on_jax = precise(plain) if how.cheap else compiled(plain, optimised=how.any_size or not how.lean)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if on_numpy():
            return plain(*args, **kwargs)
        if how.lean and (values := _under_bare_derivative((args, kwargs), how)):
            # The derivative is compiled in the arguments' own precision, so the values must be too.
            return with_derivative(
                function, _on_numpy(function, values[0], values[1], widened=False), args, kwargs
            )
        if _needs_jax(args, kwargs, how):
            return on_jax(*args, **kwargs)
        result = _on_numpy(plain, args, kwargs, how.widened and not how.cheap)
        arrays, static = eqx.partition(_map_arrays(_detached, result), eqx.is_array)
        return placed_like((args, kwargs), eqx.combine(jax.device_put(arrays), static))

    return wrapped


class _Options(NamedTuple):
    cheap: bool = False
    """A few operations, which never repay compiling. They run on NumPy wherever the values allow it."""
    work: Callable[..., int] | None = None
    """Where small arguments can ask for many values, it counts those from the arguments."""
    lean: bool = False
    """A long program on small arrays. It is not optimised, and a bare `grad` compiles only its derivative."""
    any_size: bool = False
    """Large arrays stay on NumPy too, for a function that needs less memory there."""
    widened: bool = True
    """NumPy computes in float64. A function that shares its work with compiled stages turns that off."""


def _needs_jax(args: Any, kwargs: Any, how: _Options) -> bool:
    if how.cheap or how.any_size:
        return _held_by_jax((args, kwargs))
    large = how.work is not None and platform() != "cpu" and how.work(*args) >= LARGE_VALUES
    return large or should_compile((args, kwargs))


def _under_bare_derivative(arguments: Any, how: _Options) -> Any:
    """The arguments' values, if they are being differentiated and NumPy can take them. Otherwise None."""
    traced = tracers(arguments)
    if not traced or any(known(leaf) is None for leaf in traced):
        return None
    values = _map_arrays(known, arguments)
    return None if _is_placed(values) or (_suits_only_jax(values) and not how.any_size) else values


def _on_numpy(function: Callable[..., T], args: Any, kwargs: Any, widened: bool) -> T:
    """If `widened`, it computes in float64, and rounds the results to the arguments' precision."""
    arguments = _map_arrays(np.asarray, (args, kwargs))
    threaded = any(is_wide_and_large(leaf) for leaf in jax.tree.leaves(args) if eqx.is_array(leaf))
    with using_numpy(), serial_blas(not threaded):
        if not widened:
            args, kwargs = _map_arrays(_canonical, arguments)
            return _map_arrays(_canonical, function(*args, **kwargs))
        precision = precision_of(arguments)
        args, kwargs = _map_arrays(_wide, arguments)
        with stored_as(precision):
            return _map_arrays(_canonical, in_precision(precision, function(*args, **kwargs)))


def _canonical(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


def _detached(leaf: np.ndarray) -> np.ndarray:
    """A view of an argument's buffer would keep that alive, and in a loop every earlier one with it."""
    return leaf if leaf.flags.writeable else leaf.copy()


def _wide(leaf: np.ndarray) -> np.ndarray:
    return np.asarray(leaf, np.result_type(leaf, float)) if leaf.dtype.kind in "fc" else _canonical(leaf)


def _map_arrays(function: Callable[[Any], Any], tree: T) -> T:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)
