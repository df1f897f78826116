"""The parts of a record that groups of modes explain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Inexact

from .._forecast.system import StateSpace
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .apply import along_trajectory, project, with_any_inputs
from .fields import ModelFields
from .select import chosen_modes, projector_onto, require_modes, resting_inputs, resting_state, with_level


@dispatched(cheap=True)
def _trend_and_cycles(model: ModelFields) -> tuple[Array, Array]:
    slow = xp.abs(model.frequencies) * 2 * model.tau < 1
    return slow, ~slow


@dispatched
def _components(
    model: ModelFields, values: Array, start: Array, masks: list[Array], trend: int | None, chunk: int
) -> Inexact[Array, "time channels groups"]:
    """The last is the remainder. What `Preprocess` removed goes to the group numbered `trend`."""
    parts = []
    for number, mask in enumerate(masks):
        projector = projector_onto(model, mask)
        system = _system_of(model, mask, projector, number == trend)
        scaled = project(model, values, start, projector, system, chunk)
        with_baseline = model.scaling.undo(scaled, start + xp.arange(len(scaled)))
        parts.append(with_baseline if number == trend else model.scaling.unit * model.scaling.gain * scaled)
    return xp.stack([*parts, values[:, : model.channels] - sum(parts)], -1)


def _system_of(model: ModelFields, mask: Array, projector: Array, with_operating_point: bool) -> StateSpace:
    """The response of those modes alone, in departures from rest."""
    if model.known_inputs is None:
        return model.system
    A, B, C, D = model.system
    level = -C @ resting_state(model, mask)
    if with_operating_point:
        level = level + C @ resting_state(model, model.spectrum.mode_mask) + D @ resting_inputs(model)
    return StateSpace(A, projector @ B, C, with_level(xp.zeros_like(D), level))


@dispatched(cheap=True)
def _unstacked(components: Array) -> list[Array]:
    return list(xp.moveaxis(components, -1, 0))


def decompose(
    model: ModelFields, y: Any, groups: Mapping[str, Any] | None, inputs: Any, start: int | None
) -> dict[str, Any]:
    require_modes(model)
    record, joint = with_any_inputs(model, y, inputs, needed=True)
    if groups is None:
        groups = dict(zip(("trend", "cycles"), _trend_and_cycles(model), strict=True))
    masks = [
        chosen_modes(model, *((None, g) if isinstance(g, tuple) else (g, None))) for g in groups.values()
    ]
    known_masks = [mask for mask in map(concrete, masks) if mask is not None]
    if "remainder" in groups or np.any(np.sum(known_masks, 0) > 1):
        raise ValueError('Put each mode in one group at most, and leave the name "remainder" free.')
    names = [*groups, "remainder"]
    trend = names.index("trend") if "trend" in names else None
    results = [
        [
            part.like(values)
            for values in _unstacked(along_trajectory(_components, model, both, start, masks, trend))
        ]
        for part, both in zip(record.trajectories, joint.trajectories, strict=True)
    ]
    return {name: record.collect([parts[i] for parts in results]) for i, name in enumerate(names)}
