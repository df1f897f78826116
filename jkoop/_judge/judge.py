"""The third stage: from an estimate's evidence to the model's trust, errors, status, notes and warnings."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Bool, Complex, Int

from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._reporting.status import Status, flag
from .._subspace.spectrum import ModeErrors, Spectrum
from .advice import advise_on_divergence

if TYPE_CHECKING:
    from .._model.fields import ModelFields
    from .._model.plan import Choice, Estimate

M = TypeVar("M", bound="ModelFields")


class Evidence(NamedTuple):
    """What a record says of a model's modes. It is gathered in the estimate's own pass over the record."""

    borne_out: Bool[Array, " rank"]
    """In the order of the model's modes, as the errors are."""
    errors: ModeErrors
    status: Int[Array, ""]
    """The bits that are about the modes, and not about the arithmetic."""

    @staticmethod
    def of(
        borne_out: Bool[Array, " rank"], errors: ModeErrors, biased: Any = False, none_steady: Any = False
    ) -> Evidence:
        status = flag(biased, Status.BIASED) | flag(none_steady, Status.NO_STEADY_MODE)
        return Evidence(borne_out, errors, status)

    def carried_over(self, rates: Complex[Array, " known"], mask: Array, spectrum: Spectrum) -> Evidence:
        """From modes of these rates, those under `mask`, to a spectrum that has them in any order."""
        distance = xp.where(mask, xp.abs(xp.exp(spectrum.rates)[:, None] - xp.exp(rates)), xp.inf)
        nearest, dtype = distance.argmin(1), spectrum.amplitudes.dtype
        errors = jax.tree.map(lambda part: part[nearest].astype(dtype), self.errors)
        return Evidence(self.borne_out[nearest] & spectrum.mode_mask, errors, self.status)


def judge(found: Estimate, choice: Choice) -> Any:
    """The finished model. Its warnings go to the public function, which gives each once."""
    model = with_notes(with_evidence(found.model, found.evidence), choice.status, choice.notes, first=True)
    choice.plan.advise(model, choice.problem)
    advise_on_divergence(model)
    return model


def with_evidence(model: M, evidence: Evidence) -> M:
    """A mode is trusted if the record bears it out. Padding never is, nor a mode of a defective K."""
    spectrum = model.spectrum
    verdict = _verdict(stop_gradient(evidence), spectrum.mode_mask, spectrum.defective, model.status)
    spectrum = dataclasses.replace(spectrum, trusted=verdict.borne_out, errors=verdict.errors)
    return dataclasses.replace(model, spectrum=spectrum, status=verdict.status)


@dispatched(cheap=True)
def _verdict(evidence: Evidence, mode_mask: Array, defective: Array, status: Array) -> Evidence:
    is_mode = mode_mask & ~defective
    errors = jax.tree.map(lambda part: xp.where(is_mode, part, xp.inf), evidence.errors)
    return Evidence(evidence.borne_out & is_mode, errors, status | evidence.status)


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
