"""Where arrays live, and so where a computation on them runs."""

from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


def committed_arrays(tree: Any) -> list[jax.Array]:
    """Those that were put on a device by name, or that come from such."""
    leaves = jax.tree.leaves(tree, lambda node: isinstance(node, Iterator))
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return [array for array in arrays if not isinstance(array, jax.core.Tracer) and array.committed]


def default_device() -> Any:
    """`jax.default_backend` alone does not say."""
    device = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def platform(*arrays: Any) -> str:
    """Where a computation on these runs, such as "cpu" or "gpu"."""
    for array in committed_arrays(arrays):
        return str(next(iter(array.devices())).platform)
    device = jax.config.values["jax_default_device"]
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def placed_like(arguments: Any, results: T) -> T:
    """The results, on the one device that the arguments are committed to, if there is such."""
    devices = {device for array in committed_arrays(arguments) for device in array.devices()}
    if len(devices) != 1:
        return results
    arrays, rest = eqx.partition(results, lambda x: eqx.is_array(x) and not isinstance(x, jax.core.Tracer))
    return eqx.combine(jax.device_put(arrays, *devices), rest)
