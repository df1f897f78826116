"""`learn`: checks, the starting filters, and the loop in compiled stages."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._bases.analytic import AnalyticBasis, OnSamples
from .._bases.learnable import Polynomials
from .._core import fit_scene, on_record
from .._estimators.derivative import Derivative
from .._fit import fit
from .._gaps import filled_if_needed
from .._hankel.hankel import Hankel, run_lengths
from .._limits import require_memory, whole_number
from .._linalg import safe_divide, squared
from .._model.diagnose import annotated
from .._progress import progress_bar
from .._record.record import Record
from .._record.scaling import Preprocess, Scaling, clock_of
from .._record.source import Gaps, InMemory
from .._settings import as_basis, as_preprocess, origin_of, window
from .._status import Status, warn
from .._tracing import compiled, concrete
from ..losses import Examples, Loss, forecast, reconstruction
from .run import Run
from .start import long_enough, started
from .training import DEFAULT_OPTIMIZER, Problem, State, first_state, train

_STAGE = 50


def learn(
    y: Any,
    dt: Any = None,
    *,
    delays: int | None = None,
    tau: float | None = None,
    rank: int,
    horizon: int | None = None,
    basis: Any = None,
    start: Any | Literal["random"] = None,
    loss: Loss = forecast,
    optimizer: Any = None,
    steps: int = 1000,
    validation: float | None = None,
    preprocess: Preprocess | None = None,
    key: PRNGKeyArray | None = None,
    resume: Run | None = None,
    progress: bool | None = None,
) -> Run:
    """Train filters that stay smooth and orthonormal, with K tied to them as ⟨φ_j, φ_k′⟩.

    The record is factorised once, in O(L · ((delays + horizon) · channels)²). A step then costs the same
    for any length. `vmap` over `key` trains many starts at once.

    Args:
        y: The record, as for `fit`, but in memory.
        dt: The step between samples.
        delays: Samples in a window.
        tau: Half the window's duration, instead.
        rank: How many filters to train.
        horizon: How many samples ahead the forecast loss looks. A fifth of the window by default.
        basis: What to train: `Polynomials()` by default, `Network()`, or your own Equinox module from s
            to (rank,) or (rank, channels).
        start: Any `basis=` of `fit`, or "random". By default the SVD basis, or for your own module, itself.
        loss: One of `jkoop.losses`, or your own function of filters and `Examples`.
        optimizer: Any Optax optimiser, L-BFGS by default. It is given the logarithm of the loss.
        steps: How many steps to take.
        validation: The share at the record's end that only picks the best step: a fifth by default. With 0
            all of the record trains and picks. That is the default on a record under three times delays +
            horizon, and for the reconstruction loss, whose minimum is the record's own SVD basis.
        preprocess: As for `fit`.
        key: For the random parts of the start. The same key gives the same run.
        resume: An earlier run with the same settings, to go on from.
        progress: Whether to show a progress bar. By default, after two seconds.
    """
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    preprocess, family = as_preprocess(preprocess), as_basis(Polynomials() if basis is None else basis)
    delays = window(delays, tau, dt, as_basis(None))[0]
    if delays is None or record.on_disk or not isinstance(family, AnalyticBasis) or not callable(loss):
        raise ValueError(
            "learn needs delays or tau, a record in memory, a basis with parameters such as "
            "jkoop.Polynomials(), and a loss that is a function such as jkoop.losses.forecast."
        )
    record.check_fit(delays)
    rank, steps = whole_number(rank, "rank"), whole_number(steps, "steps")
    horizon = max(1, delays // 5) if horizon is None else whole_number(horizon, "horizon")
    if loss is reconstruction:
        horizon, validation = 0, validation or 0
    span, optimizer = delays + horizon, DEFAULT_OPTIMIZER if optimizer is None else optimizer
    require_memory(
        16 * (span * record.channels) ** 2 * record.dtype.itemsize,
        f"Learning with {span:,} samples an example",
        "Use fewer delays.",
    )
    whole, was_filled = filled_if_needed(record, min(span, max(record.lengths) - 1), rank)
    svd_model = fit(whole, dt, delays=delays, rank=rank, preprocess=preprocess)
    svd_model = dataclasses.replace(svd_model, origin=origin_of(record, time_unit))
    parts = _split(whole, span, 0.2 * (whole.length > 3 * span) if validation is None else validation)
    examples = _examples_of(parts, svd_model.scaling, delays, span)
    problem = Problem(examples[0], examples[1], dt, svd_model.rank, loss)

    if resume is None:
        family = started(
            long_enough(family, svd_model),
            start,
            parts[0],
            problem,
            preprocess,
            jax.random.key(0) if key is None else key,
        )
        state, history = first_state(family, optimizer, dt.dtype), []
    else:
        state, history = resume.state, [(resume.losses, resume.validation_losses)]
        fresh = jax.eval_shape(lambda: first_state(state.family, optimizer, dt.dtype).optimizer)
        same_optimizer = len({jax.tree.structure(fresh), jax.tree.structure(state.optimizer)}) == 1
        if (resume.model.delays, resume.model.rank) != (delays, problem.rank) or not same_optimizer:
            raise ValueError("To resume, pass the same delays, rank and optimizer as the first run had.")
    state, losses = _train_in_stages(state, problem, optimizer, steps, progress)
    training, validated = (jnp.concatenate(part) for part in zip(*history, *losses, strict=True))

    settings = (dt, None, problem.rank, OnSamples(state.best), Derivative(), svd_model.origin)
    model = annotated(
        on_record(fit_scene, whole, delays, preprocess, *settings), Status.GAPS_FILLED * was_filled
    )
    diverged = state.diverged | ~(training[-1] < 1e6 * jnp.abs(training[0]) + 1)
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
    return Run(model, svd_model, training, validated, diverged, state)


def _split(record: Record, span: int, validation: float) -> list[Record]:
    """The training and the validation stretch, each with the other blanked out; or one record for both."""
    if not 0 <= validation < 1:
        raise ValueError(f"validation is a share of the record, from 0 to below 1, not {validation}.")
    last = record.length if record.runs is None else int(record.runs[-1].sum())
    early = (np.arange(record.length) < last - max(round(validation * last), span + 1))[:, None]
    module: Any = np if isinstance(record.values, np.ndarray) else jnp
    parts = [record.with_values(module.where(keep, record.values, np.nan)) for keep in (early, ~early)]
    parts, needed = (parts, 2 * span + 2) if validation else ([record], span)
    if record.length < needed or not all(part.whole_windows(span) for part in parts):
        raise ValueError(
            f"Training and validation each need a whole stretch of delays + horizon = {span} samples, and "
            f"this record of {record.length} has too few. Use fewer delays, a shorter horizon, or "
            "jkoop.fill_gaps."
        )
    return parts


def _examples_of(parts: list[Record], scaling: Scaling, delays: int, span: int) -> list[Examples]:
    factors = [_factor(part.values, part.starts, scaling, span) for part in parts]
    return _normalised(factors[0], factors[-1], delays)


@compiled
def _factor(values: Array, starts: Array, scaling: Scaling, span: int) -> Array:
    values = scaling.apply(values, clock_of(jnp.arange(len(values)), starts))
    hankel = Hankel.of(InMemory(values, span), span, Gaps(), 1)
    count = (run_lengths(values) >= span).sum().astype(values.real.dtype)
    return hankel.factor().reshape(span, values.shape[1], -1) / jnp.sqrt(count)


@compiled
def _normalised(training: Array, validation: Array, delays: int) -> list[Examples]:
    unit = safe_divide(1, jnp.sqrt(squared(training).sum(2).mean()))
    return [Examples(unit * part[:delays], unit * part[delays:]) for part in (training, validation)]


def _train_in_stages(
    state: State, problem: Problem, optimizer: Any, steps: int, progress: bool | None
) -> tuple[State, list[Any]]:
    """Stages let the bar move with no callback in the compiled loop."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((state, problem))):
        state, losses = train(state, problem, optimizer, steps)
        return state, [losses]
    stage = max(size for size in range(1, _STAGE + 1) if steps % size == 0)
    history = []
    with progress_bar(steps, "learn", progress, "steps") as bar:
        for _ in range(steps // stage):
            state, losses = train(state, problem, optimizer, stage)
            history.append(losses)
            bar.set_postfix(loss=float(losses[0][-1]), refresh=False)
            bar.update(stage)
    return state, history
