"""Models and grids with leading axes, as `vmap` returns them."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._judge.judge import with_evidence
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, known
from .._subspace.estimators.dynamics import Dynamics
from .dynamics import FittedDynamics
from .fields import ModelFields
from .plan import Estimate, plan_of, with_plan
from .updated import settled

T = TypeVar("T")
M = TypeVar("M", bound=ModelFields)


def pick(batch: T, shape: tuple[int, ...], index: Any) -> T:
    """Index the leading axes, which have that shape."""
    if not shape:
        raise TypeError(f"This is one {type(batch).__name__}, not a batch, so it has no members.")
    if all(concrete(leaf) is not None for leaf in jax.tree.leaves(index, lambda x: isinstance(x, slice))):
        np.empty(shape)[index]  # JAX would clip an index that is out of range
    return _indexed(batch, index)


@dispatched(cheap=True)
def _indexed(batch: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, batch)


def members_table(batch: Any) -> Any:
    import pandas as pd

    return pd.concat([member.table() for member in batch], keys=range(len(batch)), names=["member"])


def unpadded(model: M) -> M:
    """A single model that `max_delays` or `max_rank` padded, at its own size, unless it failed."""
    active = concrete(model.active)
    if not model.origin.padded or active is None or active.ndim > 1 or not active.any():
        return model
    cropped = _cropped(model, round(2 * float(known(model.basis.half_width))) + 1, int(active.sum()))
    return settled(with_plan(cropped, plan_of(cropped)))


@dispatched
def _cropped(model: M, delays: int, rank: int) -> M:
    moments = model.moments.transformed(xp.eye(rank, model.rank, dtype=model.moments.gram.dtype))
    dynamics = Dynamics(model.step[:rank, :rank], True, model.method)
    filters, active = model.basis.cropped(delays, rank), model.active[:rank]
    fields = FittedDynamics(dynamics, moments, active, model.status).model_fields(filters, model.scaling)
    cropped = dataclasses.replace(model, **fields, origin=dataclasses.replace(model.origin, padded=False))
    old, evidence = model.spectrum, Estimate.of_judged(model).evidence
    return with_evidence(cropped, evidence.carried_over(old.rates, old.mode_mask, cropped.spectrum))
