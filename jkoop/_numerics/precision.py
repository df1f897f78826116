"""Single precision on the host: arrays are widened for the work, and the results rounded back."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .namespace import on_numpy

T = TypeVar("T")

_rounding = contextvars.ContextVar("rounding", default=0.0)
stored_epsilon = _rounding.get
"""That of the precision in which the samples came and the results will be kept, if the work has more."""


@contextlib.contextmanager
def stored_as(dtype: Any) -> Iterator[None]:
    token = _rounding.set(float(np.finfo(dtype).eps))
    try:
        yield
    finally:
        _rounding.reset(token)


def precision_of(tree: Any) -> np.dtype:
    """The real dtype that JAX would compute with these arrays in. Single numbers follow the others."""
    arrays = list(filter(_is_inexact, jax.tree.leaves(tree)))
    dtypes = {array.dtype for array in arrays if array.ndim} or {array.dtype for array in arrays}
    widest = np.finfo(np.result_type(np.float32, *dtypes) if dtypes else np.float64).dtype
    return jax.dtypes.canonicalize_dtype(widest)


def in_precision(dtype: Any, tree: T) -> T:
    """With every real or complex array in the precision of that dtype."""
    real = np.finfo(dtype).dtype

    def cast(leaf: Any) -> Any:
        if not _is_inexact(leaf):
            return leaf
        wanted = np.result_type(real, np.complex64) if leaf.dtype.kind == "c" else real
        if leaf.dtype == wanted:
            return leaf
        with np.errstate(over="ignore"):  # infinity is the result that JAX would give
            return leaf.astype(wanted)

    return jax.tree.map(cast, tree)


def _is_inexact(leaf: Any) -> bool:
    return eqx.is_array(leaf) and getattr(leaf.dtype, "kind", None) in ("f", "c")


def allowed_dtype(dtype: Any) -> np.dtype:
    """JAX has no float64 unless x64 is on. NumPy always has."""
    return np.dtype(dtype) if on_numpy() else jax.dtypes.canonicalize_dtype(dtype)


def in_double_precision(array: Any) -> Any:
    """As far as JAX allows. Noise-free records need it, since the normal equations square the condition."""
    return array.astype(allowed_dtype(np.result_type(array.dtype, np.float64)))
