"""`fit` with known inputs: the window and the order if they are left out, and with a horizon the closure."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._bases.basis import Basis
from .._bases.canonical_variates import CanonicalVariates
from .._bases.hankel_svd import HankelSVD
from .._closures.closure import Closure
from .._closures.held_out import HeldOut, has_diverged
from .._closures.state_space import StateSpaceClosure
from .._estimators.estimator import Estimator
from .._estimators.instrumental import Instrumental
from .._inputs.choosing import Trial, by_preference, linear_trials, nonlinear_sizes, trial_of, windows_to_try
from .._inputs.recipe import model_with_inputs
from .._model.diagnose import report, with_notes
from .._model.inputs import are_parameters, input_record, joined
from .._model.model import Model
from .._model.origin import Origin
from .._numerics.namespace import using_numpy, xp
from .._numerics.threads import serial_blas
from .._numerics.tracing import concrete
from .._record.record import Record
from .._record.scaling import Preprocess
from .._settings.arguments import as_estimator
from .._settings.linear import with_fitted_closure
from .._settings.rank import RankRule
from .._support.diagnostics import gathered, handed_on, warn
from .._support.status import Status
from .automatic import in_memory_and_concrete

_MOST_SAMPLES = 100_000
_LEADS, _SIMULATED = 20, 500
"""With no horizon: the leads of the short forecasts, and of the long ones, which catch unstable models."""
_NONLINEAR = StateSpaceClosure(starts=3)
_GAIN = 0.9
"""A nonlinear model chose its start on the held-out part, so it must beat the linear one by this factor."""
_NO_SKILL = 0.97


class _Problem(NamedTuple):
    joint: Record
    inputs: int
    dt: Any
    settings: tuple[Basis, Estimator, Preprocess]
    origin: Origin
    progress: bool | None

    def model(self, delays: int, rank: int | RankRule | None, closure: Closure | None, *notes: str) -> Model:
        with allowing_parameters(closure, self.joint.values[:, -self.inputs :]):
            model = model_with_inputs(
                self.joint, self.inputs, self.dt, delays, rank, *self.settings, self.origin
            )
        model = model if closure is None else with_fitted_closure(model, closure, self.joint, self.progress)
        return with_notes(model, 0, notes)


def allowing_parameters(closure: Closure | None, inputs: Any) -> contextlib.AbstractContextManager[None]:
    """Constant inputs fix no linear response, but they are all that a model of a family needs."""
    family = (
        isinstance(closure, StateSpaceClosure) and inputs is not None and concrete(are_parameters(inputs))
    )
    return handed_on(dropping="excitation" if family else None)


def fit_with_inputs(
    record: Record,
    inputs: Any,
    dt: Any,
    delays: int | None,
    rank: int | RankRule | None,
    basis: Basis | None,
    estimator: Estimator | None,
    preprocess: Preprocess | None,
    horizon: int | None,
    closure: Closure | None,
    origin: Origin,
    progress: bool | None,
) -> Model:
    driving, choosing = input_record(record, inputs), delays is None or horizon is not None
    preprocess = preprocess or Preprocess(center=choosing, scale=choosing and record.channels > 1)
    basis = _checked_basis(basis or (CanonicalVariates() if delays is None else HankelSVD()), preprocess)
    settings = (basis, Instrumental() if estimator is None else as_estimator(estimator, basis), preprocess)
    origin = dataclasses.replace(origin, basis=type(basis).__name__)
    problem = _Problem(joined(record, driving), driving.channels, dt, settings, origin, progress)
    closure = closure if closure is None or horizon is None else closure.for_horizon(horizon)
    if delays is not None and (horizon is None or (closure is not None and isinstance(rank, int))):
        return problem.model(delays, rank, closure)
    if isinstance(rank, RankRule):
        raise ValueError(
            "With inputs, a rank rule needs delays and no horizon. Give a number, or leave it out."
        )

    whole = in_memory_and_concrete(problem.joint, dt)
    known = whole.sample(_MOST_SAMPLES)
    windows = [delays] if delays else [n for n in windows_to_try(known) if n * record.channels > (rank or 0)]
    if not windows or not known.whole_windows(2 * windows[-1] + 10):
        if horizon is not None:
            raise ValueError(
                "The record has too few samples in a row to choose by held-out simulations. Leave horizon "
                "out, or give fewer delays."
            )
        delays = max(3, (rank or 0) // record.channels + 1)
        return problem.model(
            delays, rank, closure, f"{delays} delays chosen: too few samples to hold any out"
        )
    trials, best = _linear_choice(problem, known, windows, rank, horizon)
    notes = [f"{best.delays} delays and rank {best.rank} chosen by simulations of the last fifth"]
    if isinstance(closure, StateSpaceClosure) or (
        horizon and not (closure or best.exact or known.dtype.kind == "c")
    ):
        sizes = nonlinear_sizes(trials, delays, rank, record.channels)
        nonlinear = closure or _NONLINEAR.for_horizon(horizon or _LEADS)
        with jax.core.eval_context():  # a linear choice can then still be differentiated
            trial, model = _best_nonlinear(problem._replace(joint=whole, dt=concrete(dt)), sizes, nonlinear)
        notes.append(
            f"a nonlinear step has {trial.score / best.score:.2g} of the linear model's held-out error"
        )
        if closure or trial.score < _GAIN * best.score:
            nonlinear.check_traced((problem.joint.values, dt))
            with allowing_parameters(nonlinear, driving.values):
                return _with_errors(report(with_notes(model, 0, notes[1:])), trial)
    model = problem.model(best.delays, best.rank, closure, *notes)
    return _with_errors(model, best) if horizon and not closure else model


def _checked_basis(basis: Basis, preprocess: Preprocess) -> Basis:
    if not isinstance(basis, HankelSVD | CanonicalVariates) or preprocess.detrend:
        raise ValueError(
            "With inputs, keep the default basis or use CanonicalVariates(), and centre rather than detrend."
        )
    if isinstance(basis, HankelSVD) and basis != HankelSVD():
        warn("With inputs the SVD is of a small dense matrix, so the solver is not used. Leave it out.")
    return basis if isinstance(basis, CanonicalVariates) else HankelSVD()


def _linear_choice(
    problem: _Problem, known: Record, windows: list[int], rank: int | None, horizon: int | None
) -> tuple[list[Trial], Trial]:
    with using_numpy(), serial_blas():
        longest = max(known.lengths) if horizon else min(max(known.lengths), 5 * _SIMULATED)
        held_out = HeldOut.of(
            xp.asarray(known.values), windows[-1], horizon or _LEADS, longest, problem.inputs
        )
        trials = linear_trials(
            held_out, known, problem.inputs, windows, rank, problem.settings, problem.progress
        )
        preferred = by_preference(trials, modal=horizon is None)
        # A spare mode that was stable on the early part can be unstable on the whole record.
        for trial in preferred:
            if (
                trial_of(held_out, known, problem.inputs, trial.delays, trial.rank, problem.settings).score
                < 2 * trial.score
            ):
                return trials, trial
    return trials, preferred[0]


def _best_nonlinear(problem: _Problem, sizes: list[tuple[int, int]], closure: Closure) -> tuple[Trial, Model]:
    """The linear model is only the start, so what a fit would say of its modes is left to `trusted`."""
    tried = []
    for delays, rank in sizes:
        with gathered():
            model = problem.model(delays, rank, closure)
        assert isinstance(model.closure, StateSpaceClosure)
        tried.append((Trial(delays, rank, np.asarray(model.closure.held_out_errors), 0), model))
    trial, model = min(tried, key=lambda pair: pair[0].score)
    status = np.asarray(model.status) & np.int32(Status.DIVERGED | Status.DEFECTIVE | Status.WEAK_INPUT)
    return trial, dataclasses.replace(model, status=jax.device_put(status))


def _with_errors(model: Model, trial: Trial) -> Model:
    short, long = trial.errors
    note = f"its held-out error is {short:.2g} of the spread over the horizon, and {long:.2g} in long runs"
    status = Status.DIVERGED * bool(has_diverged(trial.errors))
    if not status and short > _NO_SKILL:
        status = Status.NO_SKILL
        warn(
            "On held-out data the model does no better than the mean. Check that the inputs drive the "
            "data, or try a shorter horizon."
        )
    return with_notes(model, status, [note])
