"""Training the filters, together with any observable and any neural closure."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._choose.choose import choose
from .._choose.request import request_for
from .._data.record import Record
from .._data.scaling import sample_numbers
from .._estimate.closed import ClosedPlan
from .._estimate.gaps import filled_if_needed
from .._estimate.subspace import check_size
from .._forecast.forecaster import Analysis
from .._forecast.neural import Batches, NetworkObjective, NeuralClosure
from .._forecast.training import Descent, adam, resumable, train
from .._forecast.windows import real_projection
from .._judge.judge import with_notes
from .._model.inputs import scaled_values
from .._model.model import Model
from .._model.observable import Observable
from .._model.origin import origin_of
from .._model.plan import Choice, Problem, estimate
from .._numerics.compilation import compiled, compiled_unoptimised
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, is_tracing, refuse_derivative
from .._reporting.diagnostics import warn
from .._reporting.progress import progress_bar
from .._reporting.status import Status
from .._subspace.bases.analytic import AnalyticBasis, OnSamples
from .._subspace.bases.continuous import under_sum
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.bases.learnable import Learnable
from .._subspace.bases.waves import Waves
from .._subspace.estimators.formulas import Derivative, Regression
from ..losses import Examples, forecast, forecast_by, reconstruction
from .examples import examples_of
from .objective import LBFGS, Learning, Networks, PartParameters, first_descent
from .outcome import check_outcome, held
from .parts import NO_DERIVATIVE, Learned, Parts, Progress, two_keys
from .split import default_horizon, split_record
from .start import first_lift, initial_filters, sized_for_record

_STEPS = 1000
"""L-BFGS has mostly converged by then, and Adam's rate has fallen to a seventh."""


def learn_filters(problem: Problem, parts: Parts, earlier: Progress) -> Learned:
    record, dt, delays, observable = problem.record, problem.dt, parts.delays, parts.observable
    neural = parts.closure if isinstance(parts.closure, NeuralClosure) else None
    has_networks, keys = neural is not None or observable is not None, two_keys(parts.key)
    if parts.loss is reconstruction and not has_networks:
        parts = parts._replace(horizon=0, validation=parts.validation or 0)
    if observable is not None:
        observable, record = first_lift(observable, record)

    check_size(record, delays, parts.rank)
    longest = min(delays + (parts.horizon or 0), max(record.lengths) - 1)
    whole, was_filled = filled_if_needed(record, longest, parts.rank)
    problem = problem._replace(record=whole, origin=origin_of(record, problem.origin.time_unit))
    svd = choose(problem, request_for(problem, delays=delays, rank=parts.rank, preprocess=parts.preprocess))
    svd = svd._replace(trial=estimate(svd), status=Status.GAPS_FILLED * was_filled)
    assert svd.trial is not None
    svd_model = with_notes(svd.trial.judged, svd.status)
    span = delays + (default_horizon(whole, delays) if parts.horizon is None else parts.horizon)
    stretches, reference = split_record(record, whole, svd_model, span, parts.validation)

    family = earlier.family or sized_for_record(parts.family or Waves(), reference, keys[0])
    networks = None
    if has_networks:
        batches = _batches(
            reference, stretches, span, observable and problem.record.channels - observable.outputs
        )
        closure = neural and neural.converted(reference.basis.samples, stretches[0])
        networks = Networks(batches, keys[1], closure, observable, reference.scaling)
    loss = None if has_networks and parts.loss is forecast else parts.loss
    examples = examples_of(stretches, family, reference, span)
    learning = Learning(family, dt, reference.rank, examples[0], examples[1], loss, networks)
    apart = learning.needs_each_trajectory()
    if apart:
        learning = _with_each_trajectory(learning, stretches, reference, span)
    learning = learning.with_converted_loss()
    if earlier.family is None:
        family = initial_filters(learning, parts.start, stretches[0], reference, keys[1])
        learning = dataclasses.replace(learning, family=family)

    optimiser, steps = parts.optimiser or (adam() if has_networks else LBFGS), parts.steps or _STEPS
    descent = first_descent(learning, reference.basis.weights, optimiser)
    descent = resumable(earlier.filters, descent)
    with progress_bar(steps, "learn", False if is_tracing() else problem.progress, "steps") as bar:
        descent, losses = train(descent, learning, optimiser, steps, bar)
    refuse_derivative((descent, losses), NO_DERIVATIVE)  # through what the loss or the optimiser closes over
    diverged = check_outcome(descent, losses)

    trained = _trained_parts(learning, descent.best)
    if trained.observable is not None:
        whole = _lifted_again(whole, trained.observable)
        stretches = [_lifted_again(one, trained.observable) for one in stretches]
    problem = problem._replace(record=whole, fixed_shapes=True)
    rule = Regression() if has_networks or apart else Derivative()
    learned = held(OnSamples(trained.family), rule, reference, problem, svd_model.status)
    if not has_networks and earlier.family is None and parts.loss is forecast and parts.start is None:
        _warn_if_outdone(learned, reference, learning)
    if has_networks:  # a network suits only the offsets and gains that it was trained under
        svd = held(HankelSVD(), svd_model.rule, reference, problem, svd_model.status)

    progress = Progress(family, descent)
    if networks is not None and networks.closure is not None:
        filters, batches = reference.basis.weights, networks.batches
        if observable is not None:
            early = held(
                HankelSVD(), Regression(), reference, problem._replace(record=stretches[0]), svd_model.status
            )
            filters, batches = estimate(early).model.basis.weights, _batches(reference, stretches, span, None)
        objective, start = _on_fixed_filters(networks._replace(batches=batches), filters, optimiser)
        # It starts as the learned model's closure did, and sees the same minibatches.
        twin = train(resumable(earlier.svd_network, start), objective, optimiser, steps)[0]
        learned, svd = (
            _with_network(learned, trained.closure),
            _with_network(svd, objective.closure.with_network(twin.best)),
        )
        progress = progress._replace(svd_network=twin)
    return Learned((learned, svd), losses, diverged, progress, trained.observable)


def _with_each_trajectory(
    learning: Learning, stretches: list[Record], reference: Model, span: int
) -> Learning:
    if learning.networks is not None:
        raise ValueError("A network would be shared by all the systems. With forecast_each, leave it out.")
    training, validation = examples_of(stretches, learning.family, reference, span, apart=True)
    assert training.each is not None
    if concrete(training.each.future) is not None and not np.any(training.each.future):
        raise ValueError(
            f"No trajectory has the {span + 2 * reference.rank} samples in a row that its own regression "
            "needs. Use fewer delays, a shorter horizon, or a lower rank."
        )
    return dataclasses.replace(learning, training=training, validation=validation)


def _batches(reference: Model, stretches: list[Record], span: int, measured: int | None) -> Batches:
    """Of the scaled samples, or of so many `measured` channels as they are, beside their sample numbers."""
    return _compiled_batches(
        reference, [one.values for one in stretches], stretches[0].starts, span, measured
    )


@compiled
def _compiled_batches(
    reference: Model, parts: list[Array], starts: Array, span: int, measured: int | None
) -> Batches:
    if measured is None:
        parts = [scaled_values(reference, part, starts) for part in parts]
    else:
        numbers = sample_numbers(jnp.arange(len(parts[0])), starts).astype(parts[0].dtype)
        parts = [jnp.column_stack([part[:, :measured], numbers]) for part in parts]
    return Batches.of(parts[0], parts[-1], reference.delays, span - reference.delays)


class _Trained(NamedTuple):
    family: AnalyticBasis
    closure: NeuralClosure | None
    observable: Observable | None


@compiled_unoptimised
def _trained_parts(learning: Learning, best: PartParameters) -> _Trained:
    family, has_closure = learning.family_at(best), best.closure is not None
    closure = (
        learning.closure_at(best, under_sum(family, learning.frame, learning.rank).weights)
        if has_closure
        else None
    )
    return _Trained(family, closure, learning.observable_at(best))


def _lifted_again(record: Record, observable: Observable) -> Record:
    return record.with_values(observable.lift(jnp.asarray(record.values)[:, : -observable.outputs]))


@compiled
def _on_fixed_filters(
    networks: Networks, filters: Analysis, optimiser: Any
) -> tuple[NetworkObjective, Descent]:
    assert networks.closure is not None
    batches = networks.batches
    closure = networks.closure.placed(real_projection(filters, filters), batches.measured, batches.bounds)
    start = Descent.at(
        closure.first_network(jax.random.split(networks.key)[0]), optimiser, batches.bounds.dtype
    )
    return NetworkObjective(closure, batches, networks.key), start


def _with_network(choice: Choice, closure: Any) -> Choice:
    return ClosedPlan(choice.plan, closure, trained=True).extending(choice)


@dispatched
def _forecast_errors(models: list[Model], examples: Examples) -> Float[Array, " models"]:
    return xp.sqrt(xp.stack([forecast_by(model.step, model.basis, examples) for model in models]))


def _warn_if_outdone(learned: Choice, reference: Model, learning: Learning) -> None:
    """Training began at the SVD basis, so to end far behind it means that the family cannot follow it."""
    if learned.trial is None or not isinstance(learning.family, Learnable):
        return
    errors = concrete(_forecast_errors([learned.trial.model, reference], learning.training))
    if errors is not None and not errors[0] <= 2 * errors[1] + 1e-3:
        warn(
            f"The learned filters forecast the training stretch with a relative error of {errors[0]:.2g}, "
            f"against {errors[1]:.2g} for the SVD basis, so they miss part of the signal. Use "
            "run.svd_model, or try more steps or the default basis."
        )
