"""Closure conversion: a user's function, traced anew on each call, with what it closes over as leaves.

As a static argument, a function hides its globals and its closure. A tracer there would lose its derivative,
and a changed number would get the cached answer. Equinox's own conversion compares traces by identity, so
every call would compile again. These compare by content.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .compilation import precise


def is_users(value: Any) -> bool:
    return not str(getattr(value, "__module__", "")).startswith("jkoop.")


@dataclasses.dataclass(frozen=True)
class _Trace:
    digest: bytes
    result_structure: Any
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    rest: Any = dataclasses.field(compare=False, repr=False)
    """The function without its parameters."""


class Converted(eqx.Module):
    """`parameters` are the floating-point arrays of a module, and `constants` any others that it reads."""

    needs_jax: ClassVar = True
    parameters: list[Array]
    constants: list[Array]
    trace: _Trace = eqx.field(static=True)

    @staticmethod
    @precise
    def of(function: Callable[..., Any], *arguments: Any) -> "Converted":
        """For arguments with the structure, shapes and dtypes of these."""
        arrays, rest = eqx.partition(function, eqx.is_inexact_array)
        parameters, structure = jax.tree.flatten(arrays)

        def call(parameters: list[Array], *arguments: Any) -> Any:
            return eqx.combine(jax.tree.unflatten(structure, parameters), rest)(*arguments)

        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)), arguments)
        closed, result = jax.make_jaxpr(call, return_shape=True)(parameters, *shapes)
        jaxpr = getattr(closed, "jaxpr", closed)  # the newest JAX has one class for both
        digest = hashlib.sha256(str(jaxpr).encode())
        for value in _embedded_values(jaxpr):
            digest.update(value)
        trace = _Trace(digest.digest(), jax.tree.structure(result), jaxpr, (structure, rest))
        return Converted(parameters, list(map(_as_leaf, closed.consts)), trace)

    @property
    def function(self) -> Callable[..., Any]:
        """What was converted, with the present parameters."""
        structure, rest = self.trace.rest
        return eqx.combine(jax.tree.unflatten(structure, self.parameters), rest)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, leaves = self.trace.jaxpr, jax.tree.leaves((self.parameters, arguments))
        inputs = [jnp.asarray(leaf, var.aval.dtype) for leaf, var in zip(leaves, jaxpr.invars, strict=True)]
        results = jax.core.eval_jaxpr(jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(self.trace.result_structure, results)


def _as_leaf(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else jax.device_put(np.array(constant))


def _embedded_values(jaxpr: Any) -> Iterator[bytes]:
    """The literals, and the constants of inner programs, which a jaxpr's text shortens or leaves out."""
    for equation in jaxpr.eqns:
        values = [var.val for var in equation.invars if isinstance(var, Literal)]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                values += getattr(inner, "consts", [])
                yield from _embedded_values(inner)
        yield from map(_as_bytes, values)


def _as_bytes(value: Any) -> bytes:
    if jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def parameters_of(network: Any) -> Any:
    """What training may move."""
    return network.parameters if isinstance(network, Converted) else network


def with_parameters(network: Any, parameters: Any) -> Any:
    return (
        dataclasses.replace(network, parameters=parameters) if isinstance(network, Converted) else parameters
    )
