"""A bare `grad` or `jvp` of a small call: NumPy gives the values, and only the derivative is compiled.

The NumPy run records whatever is `recorded`: solves, factorisations, orders and conditions. The derivative's
program reads those back, so it holds no solver and no branch that was not taken. It also sees the very
filters that the caller got, which matters where ties make them arbitrary.

That program is the rule of a linear primitive. It is thus an outermost `jit`, which alone may carry compiler
options, and in reverse mode it knows which results the gradient needs.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .compilation import compiled_unoptimised
from .namespace import on_numpy

T = TypeVar("T")

_tape: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("tape", default=None)


@contextlib.contextmanager
def _using(tape: list[Any] | None) -> Iterator[None]:
    token = _tape.set(tape)
    try:
        yield
    finally:
        _tape.reset(token)


def is_replaying() -> bool:
    return _tape.get() is not None and not on_numpy()


def recorded(compute: Callable[[], T]) -> T:
    """`compute()`, which has no derivative. NumPy and JAX must reach it equally often, so not in a loop."""
    tape = _tape.get()
    if tape is None:
        return compute()
    if not on_numpy():
        return tape.pop(0)
    with _using(None):
        tape.append(compute())
    return tape[-1]


def recorded_condition(condition: Any) -> Any:
    """In a replay it is a Python boolean, so that one branch is traced."""
    return condition if _tape.get() is None else recorded(lambda: bool(condition))


def replayed(function: Callable[..., T], run_on_numpy: Callable[[], T], arguments: Any) -> T:
    """`run_on_numpy()`, with the derivative of `function(*args, **kwargs)` in the tracers of `arguments`."""
    tape: list[Any] = []
    with _using(tape):
        results, structure = jax.tree.flatten(run_on_numpy())
    traced, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, jax.core.Tracer))
    constants, static = eqx.partition((rest, tape), eqx.is_array)
    # An argument that is not traced stays so where it is handed on, as a model's dt is.
    given = {id(leaf) for leaf in jax.tree.leaves(rest)}
    varying = tuple(
        i for i, leaf in enumerate(results) if eqx.is_inexact_array(leaf) and id(leaf) not in given
    )
    results = [jax.device_put(leaf) if eqx.is_array(leaf) else leaf for leaf in results]
    values = [results[i] for i in varying]
    shapes = tuple(jax.typeof(value).to_tangent_aval() for value in values)

    @jax.custom_jvp
    def call(traced: Any) -> list[Any]:
        return values

    @call.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        operands, layout = jax.tree.flatten((constants, *primals, *tangents))
        fixed, outline = jax.tree.flatten(static)
        program = (function, layout, tuple(fixed), outline, varying)
        return call(*primals), _derivative.bind(*operands, program=program, shapes=shapes)

    for i, value in zip(varying, call(traced), strict=True):
        results[i] = value
    return jax.tree.unflatten(structure, results)


def _restored(operands: Any, program: Any) -> tuple[Callable[[Any], list[Any]], Any, Any]:
    """The replay as a function of the traced arguments, those arguments, and their tangents."""
    function, layout, fixed, outline, varying = program
    constants, traced, tangents = jax.tree.unflatten(layout, operands)
    rest, tape = eqx.combine(constants, jax.tree.unflatten(outline, fixed))

    def replay(traced: Any) -> list[Any]:
        args, kwargs = eqx.combine(traced, rest)
        with _using(tape):
            results = jax.tree.leaves(function(*args, **kwargs))
        assert not tape
        return [results[i] for i in varying]

    return replay, traced, tangents


@compiled_unoptimised
def _push_forward(*operands: Any, program: Any, shapes: Any) -> list[Any]:
    replay, traced, tangents = _restored(operands, program)
    return jax.jvp(replay, (traced,), (tangents,))[1]


@compiled_unoptimised
def _pull_back(operands: list[Any], cotangents: list[Any], program: Any) -> Any:
    replay, traced, _ = _restored(operands, program)
    return jax.vjp(replay, traced)[1](cotangents)[0]


def _transpose(cotangents: Any, *operands: Any, program: Any, shapes: Any) -> list[Any]:
    needed = {i: x for i, x in zip(program[-1], cotangents, strict=True) if type(x) is not ad.Zero}
    given = [None if ad.is_undefined_primal(x) else x for x in operands]
    changes = jax.tree.leaves(_pull_back(given, list(needed.values()), (*program[:-1], tuple(needed))))
    changes = [None] * (len(operands) - len(changes)) + changes  # the tangents are the last operands
    return [change if x is None else None for x, change in zip(given, changes, strict=True)]


def _differentiate(operands: Any, tangents: Any, **settings: Any) -> Any:
    push = functools.partial(_push_forward, **settings)
    return jax.jvp(push, tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


def _batch(_: Any, operands: Any, axes: Any, **settings: Any) -> Any:
    if all(axis is None for axis in axes):
        return _derivative.bind(*operands, **settings), [None] * len(settings["shapes"])
    results = jax.vmap(functools.partial(_push_forward, **settings), tuple(axes))(*operands)
    return results, [0] * len(results)


_derivative = Primitive("jkoop_derivative")
_derivative.multiple_results = True
_derivative.def_impl(_push_forward)
_derivative.def_abstract_eval(lambda *operands, program, shapes: shapes)
mlir.register_lowering(_derivative, mlir.lower_fun(_push_forward))
ad.primitive_transposes[_derivative] = _transpose
ad.primitive_jvps[_derivative] = _differentiate
batching.fancy_primitive_batchers[_derivative] = _batch
