"""What JAX's transformations let a function know, and the errors for what cannot pass through them."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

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
