"""Models of some of the modes, and the parts of a record that they explain."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int

from .._estimators.dynamics import Dynamics
from .._filters.mixed import MixedFilters
from .._hankel.blocks import chunk_samples
from .._numerics.dispatch import compiled, concrete
from .._numerics.factorisations import left_svd, whitener
from .._numerics.linalg import adjoint, as_dtype
from .apply import checked_record, first_sample, project, samples_of
from .assemble import with_dynamics
from .model import Model


def conjugate_indices(model: Model) -> Int[Array, " rank"]:
    """The index of each mode's complex conjugate on real data, and otherwise its own."""
    rates, mode_mask = model.spectrum.rates, model.spectrum.mode_mask
    own = jnp.arange(model.rank)
    if not model.origin.real:
        return own
    distance = jnp.where(mode_mask, jnp.abs(rates[:, None].conj() - rates), jnp.inf)
    paired = mode_mask & (distance.min(1) < 1e-3 * jnp.abs(rates.imag))
    return jnp.where(paired, distance.argmin(1), own)


def _mask(model: Model, keep: ArrayLike | None, band: tuple[float, float] | None) -> Bool[Array, " rank"]:
    mask = jnp.ones(model.rank, bool)
    if keep is not None:
        keep = jnp.atleast_1d(jnp.asarray(keep))
        seen = concrete(keep)
        outside = (
            keep.dtype != bool and seen is not None and ((seen < -model.rank) | (seen >= model.rank)).any()
        )
        if keep.dtype.kind not in "biu" or (keep.dtype == bool and keep.shape != mask.shape) or outside:
            raise ValueError(
                f"keep must be {model.rank} booleans, one for each mode, or indices below {model.rank}."
            )
        mask = keep if keep.dtype == bool else (~mask).at[keep].set(True)
    if band is not None:
        mask &= (jnp.abs(model.frequencies) >= band[0]) & (jnp.abs(model.frequencies) <= band[1])
    return mask


def _with_conjugates(model: Model, mask: Bool[Array, " rank"]) -> Bool[Array, " rank"]:
    return (mask | mask[conjugate_indices(model)]) & model.spectrum.mode_mask


@compiled
def _projector(model: Model, mask: Bool[Array, " rank"]) -> Inexact[Array, "rank rank"]:
    return as_dtype(jnp.where(mask, model.spectrum.right, 0) @ model.spectrum.left, model.step.dtype)


def require_modes(model: Model) -> None:
    if concrete(model.spectrum.defective):
        raise ValueError(
            "K has no full set of eigenvectors to choose from. Fit with estimator=jkoop.Regression()."
        )
    if model.input_terms is not None:
        raise ValueError("Inputs drive all the modes at once, so none can be dropped. Fit with a lower rank.")


def select(
    model: Model,
    keep: ArrayLike | None,
    max_residual: float | None,
    min_amplitude: float | None,
    band: tuple[float, float] | None,
    invert: bool,
) -> Model:
    require_modes(model)
    mask = _mask(model, keep, band)
    if max_residual is not None:
        mask &= model.residuals <= max_residual
    if min_amplitude is not None:
        mask &= model.amplitudes >= min_amplitude
    mask = _with_conjugates(model, mask)
    mask = ~mask & model.spectrum.mode_mask if invert else mask
    count = concrete(mask.sum())
    if count == 0:
        raise ValueError(
            "No mode meets the conditions. See model.table() for the values that the modes have."
        )
    return _restricted(model, mask, model.rank if count is None else int(count))


@compiled
def _restricted(model: Model, mask: Bool[Array, " rank"], rank: int) -> Model:
    projector, active = _projector(model, mask), jnp.arange(rank) < mask.sum()
    # Any orthonormal basis of the projector's range serves, so only the range needs a derivative.
    directions = left_svd(jax.lax.stop_gradient(projector))[0][:, :rank]
    spanning = jnp.where(active, projector @ directions, 0)
    synthesis = spanning @ adjoint(whitener(adjoint(spanning) @ spanning + jnp.diag(~active)))
    analysis = adjoint(synthesis) @ projector
    return with_dynamics(
        Dynamics(analysis @ model.step @ synthesis, True, model.method),
        MixedFilters(model.basis, synthesis, analysis, model.dt),
        model.moments.transformed(analysis),
        active,
        model.status,
        model.scaling,
        model.rule,
        model.shortest,
        model.origin,
    )


def decompose(model: Model, y: Any, groups: Mapping[str, Any] | None, start: int | None) -> dict[str, Any]:
    require_modes(model)
    record = checked_record(model, y)
    if groups is None:
        slow = jnp.abs(model.frequencies) * 2 * model.tau < 1
        groups = {"trend": slow, "cycles": ~slow}
    masks = {
        name: _with_conjugates(
            model, _mask(model, None, group) if isinstance(group, tuple) else _mask(model, group, None)
        )
        for name, group in groups.items()
    }
    uses = concrete(sum((mask.astype(int) for mask in masks.values()), jnp.zeros(model.rank, int)))
    if "remainder" in masks or (uses is not None and uses.max() > 1):
        raise ValueError('Put each mode in one group at most, and leave the name "remainder" free.')
    parts: dict[str, list[Any]] = {name: [] for name in (*masks, "remainder")}
    for part in record.trajectories:
        remainder, first = samples_of(part), first_sample(model, part, start)
        for name, mask in masks.items():
            scaled = project(model, samples_of(part), first, _projector(model, mask), chunk_samples())
            if name == "trend":
                values = model.scaling.undo(scaled, first + jnp.arange(len(scaled)))
            else:
                values = model.scaling.unit * model.scaling.gain * scaled
            remainder = remainder - values
            parts[name].append(part.like(values))
        parts["remainder"].append(part.like(remainder))
    return {name: record.collect(results) for name, results in parts.items()}
