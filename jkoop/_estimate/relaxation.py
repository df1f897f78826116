"""The plan of a record that only relaxes. Its poles make no peak, so their standard errors judge them."""

from typing import Any

from jaxtyping import Array, Bool, Complex

from .._judge.advice import is_known_to_have
from .._judge.judge import Evidence
from .._model.model import Model
from .._model.plan import Derived, Estimate, Faults, Plan, Problem
from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._reporting.diagnostics import warn
from .._reporting.status import Status
from .._subspace.spectrum import ModeErrors

_FASTEST = 1
"""For each sample. A moving average forgets at once, and has no pole."""
_FEWEST_DECAY_TIMES = 10
"""A slower pole could be a random walk's, or a trend's."""
_ERRORS = 3
"""How many standard errors a trusted rate is from zero."""


class RelaxationPlan(Derived):
    def after(self, found: Estimate, problem: Problem) -> Estimate:
        rates, errors = stop_gradient((found.model.spectrum.rates, found.evidence.errors))
        return found._replace(evidence=_evidence(rates, errors, problem.record.length))

    def like(self, model: Model) -> Plan:
        return RelaxationPlan(self.inner.like(model))

    def advise(self, model: Model, problem: Problem) -> None:
        if is_known_to_have(model, Status.NO_STEADY_MODE):
            warn("No steady mode was found: the record fixes no rate at which it relaxes. Use a longer one.")

    @property
    def screening_of_histories(self) -> Faults:
        return "spikes"


def decays_within(rates: Complex[Any, " rank"], length: int) -> Bool[Any, " rank"]:
    """The rates that do not oscillate, and that last for over a sample and far less than the record."""
    return (
        (10 * abs(rates.imag) < -rates.real)
        & (rates.real > -_FASTEST)
        & (rates.real * length < -_FEWEST_DECAY_TIMES)
    )


@dispatched(cheap=True)
def _evidence(rates: Complex[Array, " rank"], errors: ModeErrors, length: int) -> Evidence:
    borne_out = decays_within(rates, length) & (_ERRORS * errors.growth < -rates.real)
    return Evidence.of(borne_out, errors, none_steady=~borne_out.any())
