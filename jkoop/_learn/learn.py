"""`learn`: checks, the starting filters, and the loop in compiled stages."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._data.aliases import BasisLike, RecordLike, StepLike
from .._data.record import Record
from .._data.scaling import Preprocess
from .._estimate.arguments import as_basis, as_closure, window
from .._estimate.closed import ClosedPlan
from .._estimate.gaps import filled_if_needed
from .._estimate.subspace import SubspacePlan, check_size
from .._fit import fit
from .._forecast.forecaster import Forecaster
from .._forecast.neural import NeuralClosure, default_optimizer
from .._forecast.state_space.closure import StateSpaceClosure
from .._judge.judge import with_notes
from .._model.model import Model
from .._model.observable import Observable
from .._model.origin import origin_of
from .._model.plan import Problem, model_by, plan_of, with_plan
from .._model.updated import settled
from .._numerics.compilation import compiled_unoptimised
from .._numerics.dispatch import numpy_or_eager, numpy_or_jit
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, is_tracing, refuse_derivative, tracers
from .._reporting.diagnostics import gathered, public, warn
from .._reporting.limits import whole_number
from .._reporting.progress import progress_bar
from .._reporting.status import Status
from .._subspace.bases.analytic import AnalyticBasis, OnSamples
from .._subspace.bases.basis import Basis
from .._subspace.bases.borrowed import Borrowed
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.bases.learnable import Learnable
from .._subspace.bases.waves import Waves
from .._subspace.estimators.estimator import Estimator
from .._subspace.estimators.formulas import Derivative, Regression
from ..losses import Examples, Loss, forecast, forecast_by, reconstruction
from .closed import ClosedProblem, closed_models, first_closed_state, train_closed
from .examples import examples_of
from .lifted import LiftedProblem, first_lift, first_lifted_state, train_lifted
from .run import Run
from .split import default_horizon, split_record
from .start import initial_filters, sized_for_record
from .state_space import learn_state_space
from .training import DEFAULT_OPTIMIZER, TrainingProblem, first_state, train

_STEPS, _STAGE = 1000, 50
_NO_DERIVATIVE = (
    "Training has no derivative. Differentiate one of jkoop.losses, or the trained model's results."
)
_OF_THE_RECORD = Status.GAPS_FILLED | Status.RANK_REDUCED | Status.TOO_FEW_DELAYS


@public
def learn(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    delays: int | None = None,
    tau: float | None = None,
    rank: int,
    inputs: RecordLike | None = None,
    horizon: int | None = None,
    basis: BasisLike | None = None,
    start: BasisLike | Literal["random"] | None = None,
    loss: Loss = forecast,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    validation: float | None = None,
    preprocess: Preprocess | None = None,
    key: PRNGKeyArray | None = None,
    resume: Run | None = None,
    closure: Forecaster | None = None,
    observable: Observable | None = None,
    progress: bool | None = None,
) -> Run:
    """Train filters that stay smooth and orthonormal, with K tied to them as ⟨φ_j, φ_k′⟩.

    The record is compressed once, and a step then costs the same for any length. `vmap` over `key` trains
    many starts at once.

    Args:
        y: The record, as for `fit`, but in memory.
        dt: The step between samples.
        delays: Samples in a window.
        tau: Half the window's duration, instead.
        rank: How many filters to train.
        inputs: Known inputs, as for `fit`. They need a `StateSpaceClosure`, which by default is then linear.
        horizon: How many samples ahead the forecast loss looks. By default a fifth of the window, or
            less if the record is too short for that.
        basis: What to train: `Waves()` by default, `Polynomials()`, `Network()`, or your own Equinox
            module from s to (rank,) or (rank, channels).
        start: Any `basis=` of `fit`, or "random". By default the SVD basis, or for your own module, itself.
        loss: One of `jkoop.losses`, or your own function of filters and `Examples`.
        optimizer: Any Optax optimiser, L-BFGS by default. It is given the logarithm of the loss.
        steps: How many steps to take: by default 1000, or as a `StateSpaceClosure` says.
        validation: The share at each trajectory's end that only picks the best step: a fifth by default.
            Under three times delays + horizon, that share of the trajectories is held out whole. With 0 all
            of the record trains and picks. That is the default with under 20 such short trajectories, if the
            earlier part lacks some of the rank, and for the reconstruction loss, whose minimum is the
            record's own SVD basis.
        preprocess: As for `fit`, but measured on the training stretch.
        key: For the random parts of the start. The same key gives the same run.
        resume: An earlier run with the same settings, to go on from.
        closure: A `NeuralClosure` is trained together with the filters, in minibatches, on the error of
            forecasts rolled out to the horizon. The optimiser is then Adam by default, and K is the
            coordinates' regression. A `StateSpaceClosure` trains filters of its own, from those of `start`,
            and takes no `basis`, `loss`, `validation` or `observable`. Any other closure is fitted once the
            filters are trained.
        observable: An `Observable` to train in front of the filters, in the same way.
        progress: Whether to show a progress bar. By default, after two seconds.

    Returns:
        A `Run`. Its `model` has the learned filters, and its `svd_model` the SVD's with the same closure.

    Raises:
        ValueError: If the record is too short for the window and the horizon, or the loss is not finite.

    Example:
        ```python
        x = jkoop.simulate(jkoop.systems.Lorenz(), [-8.0, 8.0, 27.0], dt=0.01, samples=4000)[:, 0]
        run = jkoop.learn(x[:3000], 0.01, delays=30, rank=3, horizon=10, steps=50)
        print(jkoop.compare({"learned": run.model, "SVD": run.svd_model}, x[3000:], horizon=10))
        ```
    """
    record = Record.of(y)
    record.warn_of_lost_digits()
    given_step, (dt, time_unit) = dt, record.time_step(dt)
    family, delays = as_basis(Waves() if basis is None else basis), window(delays, tau, dt, as_basis(None))[0]
    if delays is None:
        raise ValueError("learn needs a window: pass delays or tau. jkoop.fit(y).delays is a good first try.")
    if record.on_disk:
        raise ValueError("learn needs the record in memory. Pass a part of it, np.array(y[:n]).")
    if not isinstance(family, AnalyticBasis):
        raise ValueError("learn needs a basis with parameters, such as jkoop.Waves() or an Equinox module.")
    if not callable(loss):
        raise ValueError(
            f"learn needs a loss that is a function, such as jkoop.losses.forecast, not {loss!r}."
        )
    refuse_derivative((record.values, dt, family, start, closure, observable), _NO_DERIVATIVE)
    record.check_fit(delays)
    rank, steps = whole_number(rank, "rank"), None if steps is None else whole_number(steps, "steps")
    horizon = None if horizon is None else whole_number(horizon, "horizon")
    if inputs is not None or isinstance(closure, StateSpaceClosure):
        closure = StateSpaceClosure(width=0, starts=1) if closure is None else closure
        if not isinstance(closure, StateSpaceClosure):
            raise ValueError(
                "With inputs, learn trains a StateSpaceClosure. For another closure, use jkoop.fit."
            )
        if (
            loss is not forecast
            or isinstance(start, str)
            or any(x is not None for x in (basis, validation, observable))
        ):
            raise ValueError(
                "A StateSpaceClosure trains sampled filters on forecasts, from a linear model, and holds a "
                'fifth out. So leave basis, loss, validation, observable and start="random" out.'
            )
        changes = dict(steps=steps, horizon=horizon, optimizer=optimizer)
        closure = dataclasses.replace(
            closure, **{name: one for name, one in changes.items() if one is not None}
        )
        linear = dict(delays=delays, rank=rank, basis=start, preprocess=preprocess)
        return learn_state_space(record, given_step, inputs, closure, key, resume, progress, **linear)
    steps = steps or _STEPS
    if loss is reconstruction:
        horizon, validation = 0, validation or 0
    if resume is not None and type(resume.state) is tuple:
        raise ValueError("To resume, pass the same closure as the first run had.")
    neural = closure if isinstance(as_closure(closure), NeuralClosure) else None
    if (neural or observable) and loss is not forecast:
        raise ValueError("A NeuralClosure or an Observable is trained on forecasts, so leave loss out.")
    if observable is not None:
        if closure is not None or preprocess is not None:
            raise ValueError("An Observable makes a linear model, so leave closure and preprocess out.")
        measured, (observable, record) = record, first_lift(observable, record)
    if optimizer is None:
        optimizer = default_optimizer() if neural or observable else DEFAULT_OPTIMIZER
    keys = _two_keys(key)

    check_size(record, delays, rank)
    whole, was_filled = filled_if_needed(record, min(delays + (horizon or 0), max(record.lengths) - 1), rank)
    svd_model = fit(whole, dt, delays=delays, rank=rank, preprocess=preprocess)
    svd_model = dataclasses.replace(svd_model, origin=origin_of(record, time_unit))
    svd_model = with_notes(svd_model, Status.GAPS_FILLED * was_filled)
    span = delays + (default_horizon(whole, delays) if horizon is None else horizon)
    parts, reference = split_record(record, whole, svd_model, span, validation)
    family = sized_for_record(family, reference, keys[0]) if resume is None else resume.state.family
    examples = examples_of(parts, family, reference, span)
    problem = TrainingProblem(examples[0], examples[1], dt, reference.rank, loss).with_converted_loss(family)

    closed = ClosedProblem.of(neural, parts, reference, problem, keys[1]) if neural else None
    lifted = LiftedProblem.of(observable, parts, problem, keys[1]) if observable else None

    def fresh_state(family: AnalyticBasis) -> Any:
        if lifted:
            return first_lifted_state(family, lifted, optimizer)
        if closed:
            return first_closed_state(family, closed, optimizer)
        return first_state(family, optimizer, dt.dtype)

    if resume is None:
        state, history = (
            fresh_state(initial_filters(family, start, parts[0], reference, problem, keys[1])),
            [],
        )
    else:
        state, history = resume.state, [(resume.losses, resume.validation_losses)]
        fresh = eqx.filter_eval_shape(lambda: fresh_state(state.family))
        alike = len({jax.tree.structure(fresh), jax.tree.structure(state)}) == 1
        if (resume.model.delays, resume.model.rank) != (delays, problem.rank) or not alike:
            raise ValueError(
                "To resume, pass the same delays, rank and optimizer, and closure, as the first run had."
            )

    def advance(state: Any, steps: int) -> tuple[Any, Any]:
        if lifted:
            return train_lifted(state, lifted, optimizer, steps)
        if closed:
            return train_closed(state, closed, optimizer, steps)
        return train(state, problem, optimizer, steps)

    state, losses = _train_in_stages(advance, state, problem, steps, progress)
    refuse_derivative((state, losses), _NO_DERIVATIVE)  # through what the loss or the optimiser closes over
    training, validated, diverged = _outcome([*history, *losses], state.diverged)

    if lifted:
        observable = lifted.with_network(state.learned.best[1])
        whole = whole.with_values(observable.lift(jnp.asarray(whole.values)[:, : measured.channels]))
    rule = Regression() if closed or lifted else Derivative()
    samples = Problem(whole, dt, svd_model.origin, fixed_shapes=True)

    def held(basis: Basis, estimator: Estimator) -> Model:
        plan = SubspacePlan(
            delays, problem.rank, basis, estimator, reference.scaling.choice, scaling=reference.scaling
        )
        with gathered():
            model = model_by(plan, samples)
        return with_plan(model, dataclasses.replace(plan_of(model), basis=Borrowed(model.basis)))

    model = held(OnSamples(state.best), rule)
    model = dataclasses.replace(model, status=_with_record_status(model.status, svd_model.status))
    if concrete(state.best_loss) == np.inf:
        raise ValueError(
            "The loss is not finite at the start. Check the loss, and that the basis's functions are "
            "independent."
        )
    if concrete(diverged):
        warn(
            "Training diverged, so the model is the best from before that. Use a smaller learning rate, or "
            "the default optimiser."
        )
    elif (
        not (closed or lifted or resume)
        and loss is forecast
        and start is None
        and isinstance(family, Learnable)
    ):
        _warn_if_outdone(model, reference, problem.training)
    if closed or lifted:  # a network suits only the offsets and gains that it was trained under
        svd_model = held(HankelSVD(), svd_model.rule)
    if closed:
        model, svd_model = closed_models(state, closed, model, svd_model)
    elif closure:
        model, svd_model = (
            ClosedPlan(plan_of(one), closure).applied_to(one, samples) for one in (model, svd_model)
        )
    return Run(settled(model), settled(svd_model), training, validated, diverged, state, observable)


@compiled_unoptimised
def _two_keys(key: PRNGKeyArray | None) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(jax.random.key(0) if key is None else key))


@numpy_or_eager
def _outcome(
    stages: list[Any], diverged: Bool[Array, ""]
) -> tuple[Float[Array, " steps"], Float[Array, " steps"], Bool[Array, ""]]:
    """Every step's training and validation loss, and whether the run diverged."""
    training, validated = (xp.concatenate(part) for part in zip(*stages, strict=True))
    return training, validated, diverged | ~(training[-1] < 1e6 * xp.abs(training[0]) + 1)


@numpy_or_eager
def _with_record_status(status: Int[Array, ""], of_svd_model: Int[Array, ""]) -> Int[Array, ""]:
    return status | (of_svd_model & _OF_THE_RECORD.value)


@numpy_or_jit
def _forecast_errors(models: list[Model], examples: Examples) -> Float[Array, " models"]:
    return xp.sqrt(xp.stack([forecast_by(model.step, model.basis, examples) for model in models]))


def _warn_if_outdone(model: Model, reference: Model, examples: Examples) -> None:
    """Training began at the SVD basis, so to end far behind it means that the family cannot follow it."""
    errors = concrete(_forecast_errors([model, reference], examples))
    if errors is not None and not errors[0] <= 2 * errors[1] + 1e-3:
        warn(
            f"The learned filters forecast the training stretch with a relative error of {errors[0]:.2g}, "
            f"against {errors[1]:.2g} for the SVD basis, so they miss part of the signal. Use "
            "run.svd_model, or try more steps or the default basis."
        )


def _train_in_stages(
    advance: Callable[[Any, int], Any],
    state: Any,
    problem: TrainingProblem,
    steps: int,
    progress: bool | None,
) -> tuple[Any, list[Any]]:
    """Stages let the bar move with no callback in the compiled loop."""
    if is_tracing() or tracers((state, problem)):
        state, losses = advance(state, steps)
        return state, [losses]
    stage = max(size for size in range(1, _STAGE + 1) if steps % size == 0)
    history: list[Any] = []
    with progress_bar(steps, "learn", progress, "steps") as bar:
        finished = False
        for _ in range(steps // stage):
            if finished:  # the parameters stand still, so every later step would score the same
                history.append([np.full(stage, part[-1]) for part in jax.device_get(history[-1])])
            else:
                state, losses = advance(state, stage)
                history.append(losses)
                last = float(np.asarray(losses[0])[-1])
                finished = bool(state.diverged) or abs(last) <= problem.round_off
                bar.set_postfix(loss=last, refresh=False)
            bar.update(stage)
    return state, history
