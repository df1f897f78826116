"""A sweep's windows shared among devices. Each holds the compressed record, and they exchange nothing."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AxisType, Mesh, PartitionSpec

from ..._numerics.compilation import compiled


def over_windows(function: Callable[..., Any], mesh: Mesh | None, *arguments: Any) -> Any:
    """Call `function(prepared, dt, delays, taus, ...)`, with the third and fourth split over the mesh."""
    if mesh is None:
        return function(*arguments)
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return _sharded(function, automatic, *arguments)


@compiled
def _sharded(
    function: Callable[..., Any], mesh: Mesh, prepared: Any, dt: Any, delays: Any, taus: Any, *rest: Any
) -> Any:
    arrays, static = eqx.partition((prepared, dt, rest), eqx.is_array)

    def on_device(windows: Any, arrays: Any) -> Any:
        prepared, dt, rest = eqx.combine(arrays, static)
        return function(prepared, dt, *windows, *rest)

    split = PartitionSpec(mesh.axis_names)
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
    )
    return mapped((delays, taus), arrays)
