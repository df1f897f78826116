"""A bare `grad` or `jvp` of a small call: NumPy gives the values, and only the derivative is compiled.

A function that solves something returns `Solved(value, solution)`. Its derivative is taken of the same
function with that `solution` passed in, so the program holds no solver and no branch that was not taken. It
also sees the very filters that the caller got, which matters where ties make them arbitrary.

That program is the rule of a linear primitive. It is thus an outermost `jit`, which alone may carry compiler
options, and in reverse mode it knows which results the gradient needs.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .compilation import compiled_unoptimised

T = TypeVar("T")


class Solved(NamedTuple, Generic[T]):
    value: T
    solution: Any
    """What has no derivative, or gets one implicitly. A boolean comes back as Python's, to pick a branch."""


def value_of(result: Any) -> Any:
    return result.value if isinstance(result, Solved) else result


class _Program(NamedTuple):
    """All that is static in a derivative."""

    function: Callable[..., Any]
    operands: Any
    """Their tree: the constants, the traced arguments, and those arguments' tangents."""
    fixed: tuple[Any, ...]
    fixed_tree: Any
    varying: tuple[int, ...]
    """The results that have a derivative."""


def with_derivative(function: Callable[..., Any], result: Any, args: Any, kwargs: Any) -> Any:
    """The value of `result`, which NumPy gave, with the function's derivative in its traced arguments."""
    if isinstance(result, Solved):
        kwargs = kwargs | {"solution": jax.tree.map(_static_if_boolean, result.solution)}
    results, structure = jax.tree.flatten(value_of(result))
    traced, rest = eqx.partition((args, kwargs), lambda leaf: isinstance(leaf, jax.core.Tracer))
    constants, static = eqx.partition(rest, eqx.is_array)
    # An argument that is not traced stays so where it is handed on, as a model's dt is.
    given = {id(leaf) for leaf in jax.tree.leaves((args, kwargs | {"solution": None}))}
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
        operands, tree = jax.tree.flatten((constants, *primals, *tangents))
        fixed, fixed_tree = jax.tree.flatten(static)
        program = _Program(function, tree, tuple(fixed), fixed_tree, varying)
        return call(*primals), _derivative.bind(*operands, program=program, shapes=shapes)

    for i, value in zip(varying, call(traced), strict=True):
        results[i] = value
    return jax.tree.unflatten(structure, results)


def _static_if_boolean(leaf: Any) -> Any:
    return bool(leaf) if eqx.is_array(leaf) and leaf.dtype == bool and leaf.ndim == 0 else leaf


def _restored(operands: Any, program: _Program) -> tuple[Callable[[Any], list[Any]], Any, Any]:
    """The function of the traced arguments, those arguments, and their tangents."""
    constants, traced, tangents = jax.tree.unflatten(program.operands, operands)
    rest = eqx.combine(constants, jax.tree.unflatten(program.fixed_tree, program.fixed))

    def function(traced: Any) -> list[Any]:
        args, kwargs = eqx.combine(traced, rest)
        results = jax.tree.leaves(value_of(program.function(*args, **kwargs)))
        return [results[i] for i in program.varying]

    return function, traced, tangents


@compiled_unoptimised
def _push_forward(*operands: Any, program: Any, shapes: Any) -> list[Any]:
    function, traced, tangents = _restored(operands, program)
    return jax.jvp(function, (traced,), (tangents,))[1]


@compiled_unoptimised
def _pull_back(operands: list[Any], cotangents: list[Any], program: Any) -> Any:
    function, traced, _ = _restored(operands, program)
    return jax.vjp(function, traced)[1](cotangents)[0]


def _transpose(cotangents: Any, *operands: Any, program: Any, shapes: Any) -> list[Any]:
    needed = {i: x for i, x in zip(program.varying, cotangents, strict=True) if type(x) is not ad.Zero}
    given = [None if ad.is_undefined_primal(x) else x for x in operands]
    changes = jax.tree.leaves(
        _pull_back(given, list(needed.values()), program._replace(varying=tuple(needed)))
    )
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
