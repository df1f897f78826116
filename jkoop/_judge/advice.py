"""What a status means for the user, and what to do. Under `jit` and `vmap` none of it can be said."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._reporting.status import Status

if TYPE_CHECKING:
    from .._model.fields import ModelFields

CROWDED = 0.99
"""The overlap of two lines in a window, above which noise moves each by more than their distance."""


def is_known_to_have(model: ModelFields, bit: Status) -> bool:
    """False under `jit` and `vmap`, which hide the status."""
    status = concrete(model.status)
    return status is not None and bit in Status(int(status))


def advise_on_settings(model: ModelFields) -> None:
    """For a model whose window and rank set its modes."""
    if is_known_to_have(model, Status.NOT_CONVERGED):
        warn(
            "The weakest filters did not converge, so they are approximate. Use a lower rank or "
            "solver=jkoop.Dense()."
        )
    if is_known_to_have(model, Status.TOO_FEW_DELAYS):
        warn(
            f"The model keeps all that {model.delays} delays hold, and still cannot predict the next "
            "sample, so its eigenvalues are not the signal's. More delays are needed."
        )
    if is_known_to_have(model, Status.WEAK_INPUT):
        warn(
            "The input does not vary enough, against the noise, to show how the system responds at all "
            "frequencies, so forecasts hold only for inputs like it. Use a richer input, or fewer delays.",
            "excitation",
        )
    if is_known_to_have(model, Status.BIASED) and model.known_inputs is not None:
        warn(
            "The inputs react to the noise in the data, as under feedback, so some modes are biased and are "
            "not trusted. Give the loop's reference as the input, or add a stronger signal to the input."
        )
    elif is_known_to_have(model, Status.BIASED):
        warn(
            "The growth rates are biased: the record's modes are driven or struck, and this window and rank "
            "cannot show their damping. Use a window within their decay time, or fit with no settings.",
            "modes",
        )
    if concrete(model.status) is not None:
        warn_of_crowding(model, CROWDED, lines_only=True)


def advise_on_divergence(model: ModelFields) -> None:
    if is_known_to_have(model, Status.DIVERGED):
        warn(
            "The model diverged in a simulation of held-out samples, so only its short forecasts may hold. "
            "Try another rank, a longer horizon, or a longer record."
        )


def warn_of_crowding(model: ModelFields, threshold: float, lines_only: bool) -> bool:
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
