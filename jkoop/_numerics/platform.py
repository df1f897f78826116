from typing import Any

import jax


def platform(*arrays: Any) -> str:
    """Where a computation on these runs, such as "cpu" or "gpu". The default back end alone does not say."""
    for array in arrays:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed:
            return str(next(iter(array.devices())).platform)
    device = jax.config.values["jax_default_device"]
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))
