"""The first stage: from a request to a plan. It reads known values, on the host."""

from collections.abc import Callable

import jax

from .._estimate.modes.bounded import BoundedPlan
from .._estimate.rank import RankRule
from .._model.apply import with_forecast_shape
from .._model.origin import Origin
from .._model.plan import Choice, Problem
from .._numerics.dispatch import is_on_host
from .._numerics.tracing import tracers
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.hankel_svd import HankelSVD
from .horizon.choice import choose_for_horizon
from .inputs.choice import choose_with_inputs
from .request import Request, on_host
from .search.choice import choose_modes
from .settings import choose_settings
from .snapshots import SnapshotSpan, is_wide
from .sweep.padded import PaddedPlan


def choose(problem: Problem, request: Request) -> Choice:
    if request.largest is not None:
        return Choice(PaddedPlan.of(problem, request), problem)
    if request.most_modes is not None:
        return Choice(BoundedPlan.of(problem.record, request.most_modes, request.preprocess), problem)
    if problem.inputs is not None:
        return choose_with_inputs(problem, request)
    if request.horizon is None and not request.searches:
        return _in_snapshots_span(choose_settings, problem, request)

    chooser = choose_modes if request.searches else choose_for_horizon
    with jax.core.eval_context():
        choice = _in_snapshots_span(chooser, on_host(problem), request)
    assert choice.trial is not None
    model = with_forecast_shape(choice.trial.model, problem.record)
    if not tracers((problem.record.values, problem.dt)):
        return choice._replace(trial=choice.trial._replace(model=model))
    # Choices are locally constant in the samples, so the derivative of a fit is that of its estimate.
    return Choice(choice.plan.like(model), problem, choice.notes, choice.status | int(model.status))


def _in_snapshots_span(
    chooser: Callable[[Problem, Request], Choice], problem: Problem, request: Request
) -> Choice:
    """A record with more channels than snapshots is chosen for, and estimated, in the snapshots' own span."""
    if not (is_wide(problem.record) and _is_reducible(problem, request)):
        return chooser(problem, request)
    span = SnapshotSpan.of(problem.record)
    reduced = problem._replace(record=span.reduced, origin=Origin(problem.origin.real))
    choice = chooser(reduced, request._replace(longest_window=span.longest_window))
    return span.lifted(choice._replace(trial=choice.trial or choice.plan.estimate(choice.problem)), problem)


def _is_reducible(problem: Problem, request: Request) -> bool:
    if type(request.basis) not in (HankelSVD, CanonicalVariates) or request.preprocess.scale:
        return False
    if request.horizon is not None or request.delays is None:
        return not isinstance(request.rank, RankRule)
    # A rank rule reads the shape of H, which the span would change. And the span is found on the host, so a
    # record that belongs on a device goes there only to be chosen for.
    return isinstance(request.rank, int) and is_on_host(problem.record.values)
