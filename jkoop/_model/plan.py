"""What passes between the three stages. A model keeps its plan, so that it can be estimated again."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax

from .._data.record import Record
from .._judge.judge import Evidence, judge, with_evidence
from .origin import Origin
from .updated import as_computed

M = TypeVar("M", bound=Any)
Faults = Literal["none", "spikes", "all"]
"""All of them are spikes, clipping and dropouts."""


class Problem(NamedTuple):
    """The samples that a plan is applied to."""

    record: Record
    dt: Any
    origin: Origin
    inputs: Record | None = None
    """As they were given, before any dead time."""
    progress: bool | None = None
    fixed_shapes: bool = False
    """Whether known samples are treated as traced ones are: no gap is filled, and no rank is cut."""


class Estimate(NamedTuple):
    model: Any
    """Before `judge`, only its modes that fit the record exactly are trusted."""
    evidence: Evidence

    @staticmethod
    def of_judged(model: Any) -> Estimate:
        return Estimate(model, Evidence(model.spectrum.trusted, model.spectrum.errors, model.status))

    @property
    def judged(self) -> Any:
        """For a choice that depends on which modes are trusted."""
        return with_evidence(self.model, self.evidence)


class Plan(eqx.Module):
    """All the choices behind a model. With those made, its shapes do not depend on the samples."""

    @abc.abstractmethod
    def estimate(self, problem: Problem) -> Estimate: ...

    def like(self, model: Any) -> Plan:
        """With the sizes that its model came out with, and any filters that do not depend on a record."""
        return self

    def advise(self, model: Any, problem: Problem) -> None:
        """Warn of what the judged model's status means under this plan."""

    def for_spectrum(self) -> Plan:
        """One that gives the same eigenvalues and fits no closure."""
        return self

    @property
    def needs_windows(self) -> bool:
        """Whether a trajectory that is shorter than a window adds nothing."""
        return True

    @property
    def takes_any_times(self) -> bool:
        """Whether its record is an `Uneven`."""
        return False

    @property
    def scatter_of_samples(self) -> Any:
        """What is added, in squares, to the errors of samples at uneven times."""
        return 0.0

    @property
    def screening_of_histories(self) -> Faults:
        """What is left out of a history, as it was or would have been left out of the record."""
        return "none"


class Derived(Plan):
    """A plan that does something to the estimate of another."""

    inner: Plan

    def estimate(self, problem: Problem) -> Estimate:
        return self.after(self.inner.estimate(problem), problem)

    @abc.abstractmethod
    def after(self, found: Estimate, problem: Problem) -> Estimate: ...

    def extending(self, inner: Choice) -> Choice:
        """This plan in place of its inner one, whose estimate is not made again if there is one."""
        return inner._replace(plan=self, trial=inner.trial and self.after(inner.trial, inner.problem))

    def advise(self, model: Any, problem: Problem) -> None:
        self.inner.advise(model, problem)

    @property
    def needs_windows(self) -> bool:
        return self.inner.needs_windows

    @property
    def takes_any_times(self) -> bool:
        return self.inner.takes_any_times


class NoPlan(Plan):
    reason: str = eqx.field(static=True)
    nearest: Plan | None = None
    """One whose eigenvalues scatter alike, which is enough for a bootstrap."""

    def estimate(self, problem: Problem) -> Estimate:
        raise ValueError(f"This model cannot be refitted: {self.reason}")

    def for_spectrum(self) -> Plan:
        return self.nearest or self


class Choice(NamedTuple):
    """What `choose` returns."""

    plan: Plan
    problem: Problem
    """With any gaps that choosing filled, and without any faults that it found."""
    notes: tuple[str, ...] = ()
    status: int = 0
    trial: Estimate | None = None
    """The plan's estimate, if it had to be made in order to choose."""


def estimate(choice: Choice) -> Estimate:
    """The second stage. The model keeps its plan."""
    found = choice.trial or choice.plan.estimate(choice.problem)
    return found._replace(model=as_computed(with_plan(found.model, choice.plan.like(found.model))))


def model_by(plan: Plan, problem: Problem) -> Any:
    """The last two stages, for choices that are already made."""
    choice = Choice(plan, problem)
    return judge(estimate(choice), choice)


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def with_plan(model: M, plan: Plan) -> M:
    """Leaves that are not arrays become static, so that the model can still leave a plain `jit`."""
    frozen = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Static(leaf), plan)
    return dataclasses.replace(model, plan=frozen)


def plan_of(model: Any) -> Plan:
    def is_static(node: Any) -> bool:
        return isinstance(node, _Static)

    plan = jax.tree.map(lambda leaf: leaf.value if is_static(leaf) else leaf, model.plan, is_leaf=is_static)
    return plan.like(model)
