"""`learn`: its checks, and the order in which its parts are trained."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import jax
import optax
from jaxtyping import Array, PRNGKeyArray

from .._choose.request import problem_of
from .._data.aliases import BasisLike, RecordLike, StepLike
from .._data.scaling import Preprocess
from .._estimate.arguments import as_basis, as_closure, window
from .._forecast.forecaster import Forecaster
from .._forecast.state_space.closure import StateSpaceClosure
from .._forecast.training import TO_RESUME, Losses
from .._judge.judge import judge
from .._model.observable import Observable
from .._model.plan import Problem, estimate
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.precision import in_precision
from .._numerics.tracing import refuse_derivative
from .._reporting.diagnostics import public
from .._reporting.limits import whole_number
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.bank import FilterBank
from ..losses import Loss, forecast
from .closures import fitted_filters, with_fitted_closure, with_trained_step
from .filters import learn_filters
from .parts import NO_DERIVATIVE, Learned, Parts, Progress
from .run import Run
from .targets import target_record
from .with_targets import learn_decoder


@public
def learn(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    delays: int | None = None,
    tau: float | None = None,
    rank: int,
    inputs: RecordLike | None = None,
    targets: RecordLike | None = None,
    decoder: Callable[[Array], Array] | None = None,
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

    Each argument below adds a part to one problem, and they combine: an observable in front of the filters, a
    closure behind them, and a loss. With the filters alone the record is compressed once, and a step then
    costs the same for any length. `vmap` over `key` trains many starts at once.

    Args:
        y: The record, as for `fit`, but in memory.
        dt: The step between samples.
        delays: Samples in a window.
        tau: Half the window's duration, instead.
        rank: How many filters to train.
        inputs: Known inputs, as for `fit`. A K that is tied to filters has no place for them, so the filters
            trained are those of a `StateSpaceClosure`, which by default is linear.
        targets: What the record's past is to give, in place of its own future: a field, hidden states or
            parameters. There is one for each sample of `y`, in any layout that `y` may have, with NaN for
            gaps. The filters are then trained with a decoder, on the norm of its error.
        decoder: Your own Equinox module, in place of a deep gated network. It takes the (rank,) coordinates,
            whitened, to the standardised targets, or to so many fewer principal components of them. The
            default gives up to 64. Complex values count as two.
        horizon: How many samples ahead the forecast loss looks. By default a fifth of the window, or
            less if the record is too short for that.
        basis: What to train: `Waves()` by default, `Polynomials()`, `Network()`, a `FilterBank`, or your own
            Equinox module from s to (rank,) or (rank, channels). With targets the default is a bank.
        start: Any `basis=` of `fit`, or "random". By default the SVD basis, or a bank or module itself.
        loss: One of `jkoop.losses`, or your own function of filters and `Examples`. Beside a network, any
            but the default is added to the error of that network's forecasts.
        optimizer: Any Optax optimiser, L-BFGS by default, or with targets AdamW. It is given the logarithm of
            the loss.
        steps: How many steps to take: by default 1000, or as a `StateSpaceClosure` says. With targets it is a
            quarter of the number of samples, from 2000 to 20,000.
        validation: The share at each trajectory's end that only picks the best step: a fifth by default.
            Under three times delays + horizon, that share of the trajectories is held out whole. With 0 all
            of the record trains and picks. That is the default with under 20 such short trajectories, if the
            earlier part lacks some of the rank, and for the reconstruction loss, whose minimum is the
            record's own SVD basis. With targets it is a tenth, and whole trajectories if that makes four.
        preprocess: As for `fit`, but measured on the training stretch. With targets each channel is
            standardised by default.
        key: For the random parts of the start. The same key gives the same run.
        resume: An earlier run with the same settings, to go on from.
        closure: A `NeuralClosure` is trained together with the filters, in minibatches, on the error of
            forecasts rolled out to the horizon. The optimiser is then Adam by default, and K is the
            coordinates' regression. A `StateSpaceClosure` trains sampled filters with its step. It starts
            from those of `start`, or from learned ones if `basis`, `loss` or `observable` is given. Any other
            closure is fitted once the filters are trained.
        observable: An `Observable` to train in front of the filters, in the same way.
        progress: Whether to show a progress bar. By default, after two seconds.

    Returns:
        A `Run`. Its `model` has the learned filters, and its `svd_model` the SVD's with the same closure.
        With targets, `run.predict(y)` gives them.

    Raises:
        ValueError: If the record is too short for the window and the horizon, if the targets do not match it,
            or if the loss is not finite.

    Example:
        ```python
        x = jkoop.simulate(jkoop.systems.Lorenz(), [-8.0, 8.0, 27.0], dt=0.01, samples=4000)[:, 0]
        run = jkoop.learn(x[:3000], 0.01, delays=30, rank=3, horizon=10, steps=50)
        print(jkoop.compare({"learned": run.model, "SVD": run.svd_model}, x[3000:], horizon=10))
        ```
    """
    problem, closure = problem_of(y, dt, inputs, progress), as_closure(closure)
    problem.record.warn_of_lost_digits()
    delays = window(delays, tau, problem.dt, as_basis(None))[0]
    if delays is None:
        raise ValueError("learn needs a window: pass delays or tau. jkoop.fit(y).delays is a good first try.")
    if problem.record.on_disk:
        raise ValueError("learn needs the record in memory. Pass a part of it, np.array(y[:n]).")
    family = None if basis is None else _as_family(basis, problem)
    if not callable(loss):
        raise ValueError(
            f"learn needs a loss that is a function, such as jkoop.losses.forecast, not {loss!r}."
        )
    refuse_derivative((problem.record.values, problem.dt, family, start, closure, observable), NO_DERIVATIVE)
    problem.record.check_fit(delays if targets is None else None)
    parts = Parts(
        delays=delays,
        rank=whole_number(rank, "rank"),
        family=family,
        start=start,
        loss=loss,
        closure=closure,
        observable=observable,
        preprocess=preprocess,
        horizon=None if horizon is None else whole_number(horizon, "horizon"),
        validation=validation,
        optimiser=optimizer,
        steps=None if steps is None else whole_number(steps, "steps"),
        key=key,
        decoder=decoder,
    )
    if resume and (resume.model.delays != delays or (resume.decoders is None) != (targets is None)):
        raise ValueError(TO_RESUME)
    earlier = resume.state if resume else Progress()
    if targets is None:
        learned = _learn_dynamics(problem, parts, earlier)
    elif any(one is not None for one in (inputs, horizon, closure, observable)) or loss is not forecast:
        raise ValueError(
            "With targets nothing is forecast, so leave horizon, loss, closure and observable out. Give "
            "known inputs as more channels of y."
        )
    else:
        learned = learn_decoder(problem, target_record(problem.record, targets), parts, earlier)
    past = [Losses(resume.losses, resume.validation_losses)] if resume else []
    losses = _end_to_end([*past, learned.losses])
    model, svd_model = (judge(estimate(choice), choice) for choice in learned.choices)
    return Run(
        model, svd_model, *losses, learned.diverged, learned.progress, learned.observable, learned.decoders
    )


def _as_family(basis: BasisLike, problem: Problem) -> AnalyticBasis:
    family = (
        in_precision(problem.dt.dtype, basis.splines) if isinstance(basis, FilterBank) else as_basis(basis)
    )
    if not isinstance(family, AnalyticBasis):
        raise ValueError("learn needs a basis with parameters, such as jkoop.Waves() or an Equinox module.")
    return family


def _learn_dynamics(problem: Problem, parts: Parts, earlier: Progress) -> Learned:
    if parts.decoder is not None:
        raise ValueError("A decoder needs something to give. Pass targets=, or leave it out.")
    has_step = problem.inputs is not None or isinstance(parts.closure, StateSpaceClosure)
    has_family = not has_step or any(
        (parts.family is not None, parts.loss is not forecast, parts.observable, isinstance(parts.start, str))
    )
    if has_family and problem.inputs is not None:
        raise ValueError(
            "The K that a basis ties to its filters has no place for inputs, and a loss or an observable is "
            'trained through that K. So with inputs leave basis, loss, observable and start="random" out.'
        )
    trained = (earlier.filters is not None, earlier.steps is not None)
    if any(trained) and trained != (has_family, has_step):
        raise ValueError(TO_RESUME)
    learned = learn_filters(problem, parts, earlier) if has_family else fitted_filters(problem, parts)
    return (
        with_trained_step(learned, parts, earlier)
        if has_step
        else with_fitted_closure(learned, parts.closure)
    )


@dispatched(cheap=True)
def _end_to_end(stages: list[Losses]) -> Losses:
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *stages)
