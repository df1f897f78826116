"""A model as a layer: its spectrum follows `step`, however an optimiser has changed that.

A model keeps the spectrum that it was fitted with, which is more exact than a logarithm of `step`. That
spectrum serves for as long as the two agree, and its derivative always goes to `step`. The step
between samples, the scaling and the moments describe the record, so an optimiser gets no gradient for them.
"""

import dataclasses
import weakref
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from .._numerics.control import stop_gradient, vmap
from .._numerics.dispatch import dispatched, is_within_plain_call, on_device
from .._numerics.linalg import broadcast_leading, diagonal_scales, rescaled
from .._numerics.matrix_functions import expm
from .._numerics.namespace import using_numpy, xp
from .._numerics.tolerances import HALF_THE_DIGITS
from .._numerics.tracing import is_underived, tracers
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.filters.mixed import MixedFilters
from .dynamics import FittedDynamics

M = TypeVar("M", bound=Any)

_computed: "weakref.WeakValueDictionary[tuple[int, int], Any]" = weakref.WeakValueDictionary()
"""Each `step` and generator that are known to agree. A field for that would not survive an optimiser."""


def as_computed(model: M) -> M:
    """For a model that jkoop has just made, so that its spectrum and its derivative are those of `step`."""
    return _remembered(settled(model))


def settled(model: M) -> M:
    """With a mark on whether what describes its record carries a derivative."""
    underived = is_underived(_facts(model), model.status)
    return dataclasses.replace(model, _settled=on_device(underived, like=model.status))


def _remembered(model: M) -> M:
    step, generator = model.step, model.spectrum.generator
    _computed[id(step), id(generator)], _computed[id(generator), id(step)] = step, generator
    return model


def _is_remembered(model: Any) -> bool:
    """An id is reused only once its array is gone, and with it the entry."""
    key = id(model.step), id(model.spectrum.generator)
    return key in _computed and key[::-1] in _computed


def as_layer(model: M) -> M:
    """With no derivative for what describes the record, unless that was computed from what is differentiated.

    So `grad` with respect to a model leaves `dt` alone, and `grad` of a fit with respect to `dt` passes.
    """
    if is_within_plain_call() or not tracers(facts := _facts(model)):
        return model

    def held(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return xp.where(broadcast_leading(xp.asarray(model._settled), leaf), stop_gradient(leaf), leaf)

    return eqx.tree_at(_facts, model, jax.tree.map(held, facts))


def _facts(model: Any) -> list[Any]:
    filters = [model.basis]
    while isinstance(filters[-1], MixedFilters):
        filters.append(filters[-1].whole)
    times = [getattr(one, name) for one in filters for name in ("dt", "tau") if name in vars(one)]
    return [
        *times,
        model.scaling,
        model.moments,
        *([model.known_inputs.scaling] if model.known_inputs else []),
    ]


def up_to_date(model: M) -> M:
    model = as_layer(model)
    if is_within_plain_call() or _is_remembered(model):
        return model
    if not tracers(parts := _compared(model)):
        with using_numpy():
            if _agree(*map(xp.asarray, parts)).all():
                return _remembered(model)
    return _remembered(_from_step(model))


def _compared(model: Any) -> tuple[Array, ...]:
    return model.step, model.spectrum.generator, model.moments.gram, model.active


def _agree(step: Array, generator: Array, gram: Array, active: Array) -> Bool[Array, "..."]:
    scales = diagonal_scales(gram)
    misfit = xp.abs(expm(rescaled(generator, scales)) - rescaled(step, scales))
    both = active[..., None] & active[..., None, :]
    return ~(xp.where(both, misfit, 0).max((-2, -1)) > HALF_THE_DIGITS(step))


@dispatched
def _from_step(model: M) -> M:
    if model.batch_shape:
        return vmap(_from_step)(model)
    estimate = FittedDynamics(
        Dynamics(model.step, True, model.method), model.moments, model.active, model.status
    )
    fields, old = estimate.model_fields(model.basis, model.scaling, model.system), model.spectrum
    new = fields["spectrum"]
    distance = xp.abs(xp.exp(new.rates)[:, None] - xp.exp(old.rates))
    unmoved = distance <= HALF_THE_DIGITS(distance)
    errors = jax.tree.map(lambda part: xp.where(unmoved, part, xp.inf).min(1), stop_gradient(old.errors))
    trusted = (unmoved & old.trusted).any(1) & new.mode_mask
    new = dataclasses.replace(new, trusted=trusted, errors=errors)
    # A defective matrix has no eigenvalues to compare, and modes of equal size may have changed places.
    kept = _agree(*stop_gradient(_compared(model))) & (old.defective | xp.diagonal(unmoved).all())

    def either(old: Array, new: Array) -> Array:
        finite = xp.where(xp.isinf(new), 0, new)
        change = finite - stop_gradient(finite) if new.dtype.kind in "fc" else xp.zeros_like(new)
        return stop_gradient(xp.where(kept, old, new)) + change

    names = ("_closure_error", "_antisymmetry_defect")
    measures = {name: either(getattr(model, name), fields[name]) for name in names}
    return dataclasses.replace(model, spectrum=jax.tree.map(either, old, new), **measures)
