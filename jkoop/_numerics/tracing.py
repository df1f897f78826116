"""What JAX's transformations let a function know, and the errors for what cannot pass through them."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():  # the first import may itself be under `jit`
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    return get_opaque_trace_state() != _UNTRACED


def known(value: Any) -> Any:
    """The value itself if it is known now, as under a bare `grad`; None under `jit` or `vmap`."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


def concrete(value: Any) -> np.ndarray | None:
    """`known`, copied to the host."""
    value = known(value)
    return None if value is None else np.asarray(value)


def tracers(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def refuse_tracers(tree: Any, what: str, remedy: str = "Return its arguments, and call it on them.") -> None:
    """For work that is done on the host."""
    if tracers(tree):
        raise ValueError(f"{what} works on known values, so call it outside jit, vmap and grad. {remedy}")


def refuse_derivative(tree: Any, message: str) -> None:
    """Raise if anything in the tree is being differentiated, now or once an enclosing `jit` is."""

    def rule(primals: Any, tangents: Any) -> Any:
        if any(type(tangent) is not SymbolicZero for tangent in tangents):
            raise ValueError(message)
        return (), ()

    check = jax.custom_jvp(lambda *leaves: ())
    check.defjvp(rule, symbolic_zeros=True)
    if leaves := [leaf for leaf in tracers(tree) if eqx.is_inexact_array(leaf)]:
        check(*leaves)


def is_underived(tree: Any, like: Any) -> Any:
    """True, in the shape of `like`, unless the tree is differentiated, now or once an enclosing `jit` is."""

    def rule(primals: Any, tangents: Any) -> Any:
        underived = all(type(tangent) is SymbolicZero for tangent in tangents)
        return np.full(like.shape, underived), np.zeros(like.shape, jax.dtypes.float0)

    check = jax.custom_jvp(lambda *leaves: np.full(like.shape, True))
    check.defjvp(rule, symbolic_zeros=True)
    leaves = [leaf for leaf in tracers(tree) if eqx.is_inexact_array(leaf)]
    return check(*leaves) if leaves else np.full(like.shape, True)


class HashedByIdentity(eqx.Module):
    """For results that hold arrays, so that `jax.jit`, which hashes its function, takes their methods."""

    def __hash__(self) -> int:
        return id(self)
