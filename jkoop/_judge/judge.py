"""The third stage: from an estimate's evidence to the model's trust, status, notes and warnings."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Bool, Complex, Int

from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._reporting.status import Status, flag
from .._subspace.spectrum import Spectrum
from .advice import advise_on_divergence

if TYPE_CHECKING:
    from .._model.fields import ModelFields
    from .._model.plan import Choice, Estimate

M = TypeVar("M", bound="ModelFields")


class Evidence(NamedTuple):
    """What a record says of a model's modes. It is gathered in the estimate's own pass over the record."""

    borne_out: Bool[Array, " rank"]
    """In the order of the model's modes."""
    status: Int[Array, ""]
    """The bits that are about the modes, and not about the arithmetic."""

    @staticmethod
    def of(borne_out: Bool[Array, " rank"], biased: Any = False, none_steady: Any = False) -> Evidence:
        return Evidence(borne_out, flag(biased, Status.BIASED) | flag(none_steady, Status.NO_STEADY_MODE))


def judge(found: Estimate, choice: Choice) -> Any:
    """The finished model. Its warnings go to the public function, which gives each once."""
    model = with_notes(with_evidence(found.model, found.evidence), choice.status, choice.notes, first=True)
    choice.plan.advise(model, choice.problem)
    advise_on_divergence(model)
    return model


def with_evidence(model: M, evidence: Evidence) -> M:
    """A mode is trusted if the record bears it out. Padding never is, nor a mode of a defective K."""
    spectrum = model.spectrum
    trusted, status = _verdict(evidence, spectrum.mode_mask, spectrum.defective, model.status)
    return dataclasses.replace(model, spectrum=dataclasses.replace(spectrum, trusted=trusted), status=status)


@dispatched(cheap=True)
def _verdict(evidence: Evidence, mode_mask: Array, defective: Array, status: Array) -> tuple[Array, Array]:
    return evidence.borne_out & mode_mask & ~defective, status | evidence.status


def carried_over(
    borne_out: Bool[Array, " known"], rates: Complex[Array, " known"], mask: Array, spectrum: Spectrum
) -> Bool[Array, " rank"]:
    """For a spectrum's modes, what was found of the same rates, those under `mask`, in any order."""
    distance = xp.where(mask, xp.abs(xp.exp(spectrum.rates)[:, None] - xp.exp(rates)), xp.inf)
    return borne_out[distance.argmin(1)] & spectrum.mode_mask


def with_notes(model: M, status: int, notes: Sequence[str] = (), first: bool = False) -> M:
    """With more bits in its status, and those notes after its own, or before them."""
    if not status and not notes:
        return model
    every = dict.fromkeys((*notes, *model.notes) if first else (*model.notes, *notes))
    origin = dataclasses.replace(model.origin, notes=tuple(every))
    bits, origin = _with_bits(model.status, int(status), origin)
    return dataclasses.replace(model, status=bits, origin=origin)


@dispatched(cheap=True)
def _with_bits(status: Array, bits: int, origin: Any) -> tuple[Array, Any]:
    """The origin comes back with JAX arrays, like the rest of the model."""
    return status | bits, jax.tree.map(xp.asarray, origin)
