"""Control flow, and the few primitives outside `xp`: plain Python on NumPy, and `jax.lax` on JAX."""

import contextvars
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .compilation import precise
from .namespace import on_numpy, xp
from .threads import serial_blas
from .tracing import is_tracing

T = TypeVar("T")

_MOST_THREADS = 4
"""Each holds arrays of its own, and waits for the others whenever it runs Python."""
_in_thread = contextvars.ContextVar("in_thread", default=False)


def add(first: T, second: T) -> T:
    return jax.tree.map(xp.add, first, second)


def member(batch: T, index: Any) -> T:
    """One member of a pytree whose arrays share a leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _members(batch: Any) -> Iterator[Any]:
    leaves, structure = jax.tree.flatten(batch)
    return (jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True))


def _stacked(members: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.array(leaves), *members)


@jax.custom_batching.custom_vmap
def batch_maximum(value: Array) -> Array:
    """The largest value over every enclosing `vmap`, so that control flow on it stays unbatched."""
    return value.max()


@batch_maximum.def_vmap
def _maximum_in_batch(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_maximum(value), False


def cond(condition: Bool[Array, ""], if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if on_numpy():
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds. Unlike `cond`, `vmap` skips it too if no member needs it."""
    if on_numpy() or isinstance(condition, bool):
        return compute() if condition else otherwise

    def chosen() -> T:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), compute(), otherwise)

    return jax.lax.cond(batch_maximum(condition), chosen, lambda: otherwise)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if not on_numpy():
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def fori_loop(count: int, step: Callable[[Any, T], T], state: T) -> T:
    if not on_numpy():
        return jax.lax.fori_loop(0, count, step, state)
    return functools.reduce(lambda state, i: step(i, state), range(count), state)


def _scan_in_python(
    step: Callable[[T, Any], tuple[T, Any]], state: T, items: Iterable[Any]
) -> tuple[T, list[Any]]:
    outputs = []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return state, outputs


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any = None, length: int | None = None
) -> tuple[T, Any]:
    if not on_numpy():
        return jax.lax.scan(step, state, inputs, length)
    state, outputs = _scan_in_python(step, state, _members(inputs) if length is None else [None] * length)
    if outputs:
        return state, _stacked(outputs)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), inputs)
    return state, member(_stacked([step(state, blank)[1]]), slice(0))


def vmap(function: Callable[..., T]) -> Callable[..., T]:
    if not on_numpy():
        return jax.vmap(function)
    return lambda *batches: _stacked([function(*arguments) for arguments in _members(batches)])


def sequential_map(function: Callable[[Any], T], batch: Any, batch_size: int | None = None) -> T:
    """One member after another, or on JAX `vmap` over so many at a time."""
    if on_numpy():
        return scan(lambda _, item: (None, function(item)), None, batch)[1]
    if batch_size is None:
        return jax.lax.map(function, batch)
    # `lax.map` would compile the function again for a remainder, and fails on results that are empty.
    count = len(jax.tree.leaves(batch)[0])
    groups = max(-(-count // batch_size), 1)
    size = -(-count // groups)
    grouped = member(batch, np.minimum(np.arange(groups * size), count - 1).reshape(groups, size))
    results = jax.lax.map(jax.vmap(function), grouped)
    return jax.tree.map(lambda part: part.reshape(groups * size, *part.shape[2:])[:count], results)


def scan_list(step: Callable[[T, Any], tuple[T, Any]], state: T, items: list[Any]) -> list[Any]:
    """The outputs of `scan` over a few large items. They are stacked only where a loop would be unrolled."""
    if is_tracing():
        return list(_members(jax.lax.scan(step, state, jax.tree.map(lambda *x: jnp.stack(x), *items))[1]))
    return _scan_in_python(step, state, items)[1]


def concurrent_map(function: Callable[[Any], T], items: list[Any]) -> list[T]:
    """For a few long tasks. NumPy's FFTs use one core, so there each task gets a thread."""
    if not on_numpy():
        return scan_list(lambda _, item: (None, function(item)), None, items)
    if _in_thread.get():  # threads of threads would only add to the memory that each keeps
        return list(map(function, items))
    context = contextvars.copy_context()
    context.run(_in_thread.set, True)
    with serial_blas(), ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


def accumulate(function: Callable[[Any], T], batch: Any, merge: Callable[[T, T], T] = add) -> T:
    """Merge a function's results over a batch, holding one at a time. Zeros must leave a merge unchanged."""
    if on_numpy():
        return functools.reduce(merge, map(function, _members(batch)))
    function = jax.checkpoint(function)  # a gradient computes each member again rather than keep them all
    first = member(batch, 0)
    if len(jax.tree.leaves(batch)[0]) == 1:
        return function(first)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, first))
    return jax.lax.scan(lambda total, item: (merge(total, function(item)), None), zeros, batch)[0]


def concurrent_sum(function: Callable[[Any], T], batch: Any) -> T:
    """`accumulate`, in threads on NumPy. The batch alone sets the order of the sum, whatever the cores."""
    count = len(jax.tree.leaves(batch)[0])
    groups = min(count // 2, _MOST_THREADS)
    if not on_numpy() or groups < 2:
        return accumulate(function, batch)
    parts = [member(batch, slice(first, None, groups)) for first in range(groups)]
    return functools.reduce(add, concurrent_map(lambda part: accumulate(function, part), parts))


def dynamic_slice(array: Array, start: Any, size: int, axis: int = 0) -> Array:
    """`size` entries along an axis, from a start that may be traced."""
    if on_numpy():
        return array[(slice(None),) * axis + (slice(start, start + size),)]
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis)


def slices(array: Array, starts: Int[Array, " count"], size: int) -> Array:
    """From (time, channels) to (count, channels, size). A start that is too late is moved back to fit."""
    if on_numpy():
        return _sliding(array, size)[np.minimum(starts, len(array) - size)]
    return jax.vmap(lambda start: dynamic_slice(array, start, size).T)(starts)


def evenly_spaced_slices(array: Array, step: int, count: int, size: int) -> Array:
    """`slices` at multiples of `step`, which NumPy gives without a copy."""
    if on_numpy():
        return _sliding(array, size)[::step][:count]
    return slices(array, step * jnp.arange(count, dtype=jnp.int32), size)


def _sliding(array: Array, size: int) -> Any:
    return np.lib.stride_tricks.sliding_window_view(array, size, 0)


def counts_of(indices: Int[Array, " count"], size: int) -> Int[Array, " size"]:
    """How often each index below `size` occurs."""
    return xp.bincount(indices, minlength=size) if on_numpy() else jnp.bincount(indices, length=size)


def suffix_minimum(values: Array) -> Array:
    """The smallest of each entry and those after it."""
    return xp.minimum.accumulate(values[::-1])[::-1] if on_numpy() else jax.lax.cummin(values, reverse=True)


def as_complex(real: Array, imaginary: Array) -> Array:
    if not on_numpy():
        return jax.lax.complex(real, imaginary)
    result: Any = np.empty(np.shape(real), np.result_type(real, np.complex64))
    result.real, result.imag = real, imaginary
    return result


def materialise(array: Array) -> Array:
    """Keep XLA from computing an array again for each of its uses."""
    return array if on_numpy() else jax.lax.optimization_barrier(array)


def stop_gradient(tree: T) -> T:
    if on_numpy():
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def custom_jvp(rule: Callable[..., Any]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Give a function its own derivative: `rule(result, primals, tangents)` returns the result's tangent.

    Tangents that are zero are None. Keyword arguments are static, and the rule does not see them. But
    `solution=` is a result that is known already, so that only the rule is traced.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @eqx.filter_custom_jvp
        def traced(solution: Any, *arguments: Any, **static: Any) -> T:
            return function(*arguments, **static) if solution is None else solution

        @traced.def_jvp
        @precise
        def _(primals: Any, tangents: Any, **static: Any) -> tuple[T, Any]:
            result = traced(*primals, **static)
            change = rule(result, primals[1:], tangents[1:]) if jax.tree.leaves(tangents[1:]) else None
            return result, jax.tree.map(lambda _: None, result) if change is None else change

        @functools.wraps(function)
        def wrapped(*arguments: Any, solution: Any = None, **static: Any) -> T:
            return function(*arguments, **static) if on_numpy() else traced(solution, *arguments, **static)

        return wrapped

    return decorate
