"""Records split along time over several devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact

from .._numerics.control import add
from .._numerics.interpolation import MARGIN
from .source import Piece, Source, halo

T = TypeVar("T")


class Split(NamedTuple):
    """The mesh axes along which time is split."""

    mesh: Any
    axes: tuple[str, ...]


def time_split(values: Any, delays: int) -> Split | None:
    """How `values` is split along time, if it is, in shares that each hold a window."""
    if not isinstance(values, jax.Array):
        return None
    traced = isinstance(values, jax.core.Tracer)
    sharding = jax.typeof(values).sharding if traced else values.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
        return None
    mesh, axes = sharding.mesh, (*sharding.spec, None)[0]
    if axes is None and traced and not hasattr(values, "batch_dim"):
        # Tracing hides how automatic axes are used. Outside `vmap`, time is the only axis worth splitting.
        axes = tuple(
            a for a, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind == AxisType.Auto
        )
    axes = (axes,) if isinstance(axes, str) else tuple(axes or ())
    shares = math.prod(mesh.shape[axis] for axis in axes)
    if shares == 1 or len(values) % shares or len(values) // shares < halo(delays):
        return None
    return Split(mesh, axes)


def shares_of(values: Any, delays: int) -> int:
    """Over how many devices the record's memory is spread."""
    split = time_split(values, delays)
    return 1 if split is None else math.prod(split.mesh.shape[axis] for axis in split.axes)


class Sharded(Source):
    """One device's share, with its neighbours' overlap. It exists only inside `over_shards`."""

    piece: Piece
    axes: tuple[str, ...] = eqx.field(static=True)
    length: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def fold(self, function: Callable[[Piece], T], merge: Callable[[T, T], T] = add) -> T:
        local = function(self.piece)
        if merge is add:
            return jax.lax.psum(local, self.axes)
        shares, index = self.length // self.piece.count, jax.lax.axis_index(self.axes)
        slots = jax.tree.map(lambda x: jnp.zeros((shares, *x.shape), x.dtype).at[index].set(x), local)
        start = jax.tree.map(jnp.zeros_like, local)
        return jax.lax.scan(lambda a, b: (merge(a, b), None), start, jax.lax.psum(slots, self.axes))[0]


def _exchange(share: Inexact[Array, "share channels"], axes: tuple[str, ...], delays: int) -> Sharded:
    shares, index = jax.lax.axis_size(axes), jax.lax.axis_index(axes)
    before = jax.lax.ppermute(share[-MARGIN:], axes, [(i, i + 1) for i in range(shares - 1)])
    after = jax.lax.ppermute(share[: halo(delays)], axes, [(i + 1, i) for i in range(shares - 1)])
    values = jnp.concatenate(
        [jnp.where(index == 0, jnp.nan, before), share, jnp.where(index == shares - 1, jnp.nan, after)]
    )
    piece = Piece(values, index * len(share), len(share))
    return Sharded(piece, axes, shares * len(share), share.shape[1], share.dtype)


def over_shards(
    function: Callable[..., T], values: Inexact[Array, "time channels"], split: Split, delays: int, *rest: Any
) -> T:
    """Run `function(source, *rest)` on every device. Each gets the same result."""
    arrays, static = eqx.partition(rest, eqx.is_array)

    def on_device(share: Array, arrays: Any) -> T:
        return function(_exchange(share, split.axes, delays), *eqx.combine(arrays, static))

    specs = (PartitionSpec(split.axes), PartitionSpec())
    return jax.shard_map(on_device, mesh=split.mesh, in_specs=specs, out_specs=specs[1], check_vma=False)(
        values, arrays
    )
