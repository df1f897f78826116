"""A model's status as errors and warnings, where it is concrete."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._reporting.status import Status
from .model import Model
from .origin import Origin

CROWDED = 0.99


def fitted(run: Callable[[int], Model], rank: int, rows: int, pairs: int, from_data: bool) -> Model:
    """Run at the rank asked for, or at the highest that the record holds, and report any trouble."""
    model = run(capped_rank(rank, rows, pairs))
    smaller = usable_rank(model, from_data)
    if smaller < model.rank:
        model = run(smaller)
    return report(with_notes(model, Status.RANK_REDUCED * (model.rank < rank)))


def with_notes(model: Model, status: int, notes: Sequence[str] = ()) -> Model:
    if not status and not notes:
        return model
    origin = dataclasses.replace(model.origin, notes=(*model.notes, *notes))
    return dataclasses.replace(model, status=_either(model.status, int(status)), origin=_as_is(origin))


def is_known_to_have(model: Model, bit: Status) -> bool:
    """False under `jit` and `vmap`, which hide the status."""
    status = concrete(model.status)
    return status is not None and bit in Status(int(status))


@numpy_or_eager
def _as_is(origin: Origin) -> Origin:
    """With JAX arrays, like the rest of the model."""
    return jax.tree.map(xp.asarray, origin)


@numpy_or_eager
def _either(status: Array, bits: Any) -> Array:
    return status | bits


def capped_rank(rank: int, rows: int, pairs: int) -> int:
    """The rank, or the most that the shape of H allows."""
    if rank > min(rows, pairs):
        cause = (
            f"a window has only {rows} values. Use more"
            if rows <= pairs
            else f"only {pairs} windows have a successor. Use fewer"
        )
        warn(f"Rank {rank} was cut to {min(rows, pairs)}, because {cause} delays, or a lower rank.")
    return min(rank, rows, pairs)


def usable_rank(model: Model, from_data: bool) -> int:
    """How many coordinates are more than round-off. It warns if that is not all of them."""
    status, active = concrete(model.status), concrete(model.active)
    if status is None or active is None or active.all():
        return model.rank
    count = int(active.sum())
    if Status.BAD_INPUT in Status(int(status)):
        raise ValueError(
            "The data or the basis is not finite everywhere in the window. Check both for inf and NaN."
        )
    if not from_data:
        raise ValueError(
            f"Basis function {count + 1} is not finite, or depends on those before it. Remove it, or use "
            f"rank {count}."
        )
    if count == 0 and model.known_inputs is not None:
        raise ValueError(
            "The record is constant, or the present inputs alone explain it, so it has no dynamics to fit. "
            "Regress it on the inputs instead."
        )
    if count == 0:
        raise ValueError(
            "The record is zero throughout, or is once its mean or trend is removed. There is nothing to fit."
        )
    single = model.dt.dtype == np.float32
    warn(
        f"The data holds only {count} coordinates above {model.dt.dtype} round-off, so the rank was cut "
        f"from {model.rank} to {count}. Ask for rank {count}, or if you expect more, use more "
        f"delays{' or float64' * single}."
    )
    return count


def report(model: Model) -> Model:
    value = concrete(model.status)
    if value is None:
        return model
    if Status.NOT_CONVERGED in Status(int(value)):
        warn(
            "The weakest filters did not converge, so they are approximate. Use a lower rank or "
            "solver=jkoop.Dense()."
        )
    if Status.TOO_FEW_DELAYS in Status(int(value)):
        warn(
            f"The model keeps all that {model.delays} delays hold, and still cannot predict the next "
            "sample, so its eigenvalues are not the signal's. More delays are needed."
        )
    if Status.WEAK_INPUT in Status(int(value)):
        warn(
            "The input does not vary enough, against the noise, to show how the system responds at all "
            "frequencies, so forecasts hold only for inputs like it. Use a richer input, or fewer delays.",
            "excitation",
        )
    if Status.BIASED in Status(int(value)) and model.known_inputs is not None:
        warn(
            "The inputs react to the noise in the data, as under feedback, so some modes are biased and are "
            "not trusted. Give the loop's reference as the input, or add a stronger signal to the input."
        )
    elif Status.BIASED in Status(int(value)):
        warn(
            "The growth rates are biased: the record's modes are driven or struck, and this window and rank "
            "cannot show their damping. Use a window within their decay time, or fit with no settings.",
            "modes",
        )
    warn_of_crowding(model, CROWDED, lines_only=True)
    return model


def warn_of_crowding(model: Model, threshold: float, lines_only: bool) -> bool:
    """With `lines_only`, count only distinct spectral lines: those of a broad spectrum always overlap."""
    rates, residuals, half = (
        concrete(x) for x in (model.spectrum.rates, model.spectrum.residuals, model.basis.half_width)
    )
    if rates is None or residuals is None or half is None or model.known_inputs is not None:
        return False
    apart = np.abs(rates[:, None] - rates)
    pairs = np.triu(np.outer(*[np.asarray(model.spectrum.mode_mask)] * 2), 1) & (apart > 0)
    if lines_only:
        waves = np.outer(rates.imag, rates.imag) > 0
        pairs &= waves & (np.maximum(residuals, residuals[:, None]) < 0.1 * apart)
    if not pairs.any():
        return False
    first, second = np.unravel_index(np.where(pairs, apart, np.inf).argmin(), apart.shape)
    overlap = np.sinc(apart[first, second] * half / np.pi)
    if overlap > threshold:
        frequencies = rates.imag[[first, second]] / (2 * np.pi * np.asarray(concrete(model.dt)))
        warn(
            f"Spectral crowding: the modes at frequencies {frequencies[0]:.6g} and {frequencies[1]:.6g} "
            f"overlap by {overlap:.4f} in this window, so noise will move them. Use a longer window (about "
            f"{2 * np.pi / apart[first, second]:.0f} delays resolves them).",
            "modes",
        )
    return bool(overlap > threshold)
