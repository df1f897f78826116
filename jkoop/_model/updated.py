"""A model as a layer: its spectrum follows `step`, however an optimiser has changed that.

A model keeps the spectrum that it was fitted with, which is more exact than a logarithm of `step`. That
spectrum serves for as long as the two agree, and its derivative always goes to `step`.
"""

import dataclasses
import weakref
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Bool

from .._estimators.dynamics import Dynamics
from .._numerics.control import stop_gradient, vmap
from .._numerics.dispatch import numpy_or_jit
from .._numerics.linalg import diagonal_scales, rescaled
from .._numerics.matrix_functions import expm
from .._numerics.namespace import on_numpy, using_numpy, xp
from .._numerics.tolerances import HALF_THE_DIGITS
from .._numerics.tracing import tracers
from .estimate import Estimate

M = TypeVar("M", bound=Any)

_computed: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
"""The arrays `step` whose models need no check. A field for that would not survive an optimiser's step."""


def as_computed(model: M) -> M:
    """For a model that jkoop has just made, so that its spectrum and its derivative are those of `step`."""
    _computed[id(model.step)] = model.step
    return model


def up_to_date(model: M) -> M:
    if on_numpy() or _computed.get(id(model.step)) is model.step:
        return model
    if not tracers(parts := _compared(model)):
        with using_numpy():
            if _agree(*map(xp.asarray, parts)).all():
                return as_computed(model)
    return as_computed(_from_step(model))


def _compared(model: Any) -> tuple[Array, ...]:
    return model.step, model.spectrum.generator, model.moments.gram, model.active


def _agree(step: Array, generator: Array, gram: Array, active: Array) -> Bool[Array, "..."]:
    scales = diagonal_scales(gram)
    misfit = xp.abs(expm(rescaled(generator, scales)) - rescaled(step, scales))
    both = active[..., None] & active[..., None, :]
    return ~(xp.where(both, misfit, 0).max((-2, -1)) > HALF_THE_DIGITS(step))


@numpy_or_jit
def _from_step(model: M) -> M:
    if model.batch_shape:
        return vmap(_from_step)(model)
    estimate = Estimate(Dynamics(model.step, True, model.method), model.moments, model.active, model.status)
    fields, old = estimate.model_fields(model.basis, model.scaling), model.spectrum
    new = fields["spectrum"]
    distance = xp.abs(xp.exp(new.rates)[:, None] - xp.exp(old.rates))
    unmoved = distance <= HALF_THE_DIGITS(distance)
    new = dataclasses.replace(new, trusted=(unmoved & old.trusted).any(1) & new.mode_mask)
    # A defective matrix has no eigenvalues to compare, and modes of equal size may have changed places.
    kept = _agree(*stop_gradient(_compared(model))) & (old.defective | xp.diagonal(unmoved).all())

    def either(old: Array, new: Array) -> Array:
        change = new - stop_gradient(new) if new.dtype.kind in "fc" else xp.zeros_like(new)
        return stop_gradient(xp.where(kept, old, new)) + change

    names = ("_closure_error", "_antisymmetry_defect")
    measures = {name: either(getattr(model, name), fields[name]) for name in names}
    return dataclasses.replace(model, spectrum=jax.tree.map(either, old, new), **measures)
