import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray, UInt32

from ..._numerics.compilation import compiled_unoptimised
from ..._numerics.control import as_complex, member, stop_gradient
from ..._numerics.namespace import xp
from ..._numerics.tracing import is_tracing, refuse_derivative
from ..._reporting.limits import whole_number
from ..._reporting.progress import progress_bar
from ..forecaster import Analysis, Forecaster, Histories, Inputs, Samples, as_real
from ..held_out import HeldOut
from ..simulations import HELD_OUT_SHARE, Simulations, has_diverged
from ..training import Descent, LevenbergMarquardt, Losses, Schedule, adam, resumable, train
from ..windows import real_projection
from .objective import StepObjective
from .segments import Segments
from .step import NonlinearStep

_HORIZON = 50
_FEWEST_SEGMENTS, _MOST_SEGMENTS, _MOST_SAMPLES = 100, 400, 30_000
"""Enough samples to fix some hundreds of parameters, and few enough for a step to take under a second."""
_STEPS, _STEPS_A_ROUND, _PATIENCE = 120, 5, 30
"""Of Levenberg–Marquardt. On a GPU, a long held-out simulation would be nearly all of each step."""
_OPTAX_STEPS_FOR_ONE = 20
"""A first-order step does about as much as this share of a Levenberg–Marquardt one."""
_MOST_PARAMETERS = 1000
"""Levenberg–Marquardt costs their square for each sample, so beyond this Adam is the default."""


class TrainedStep(NamedTuple):
    closure: "StateSpaceClosure"
    starts: Descent
    """As they were before the best was refined on the whole record."""
    losses: Losses
    """The best start's."""


class StateSpaceClosure(Forecaster):
    """A nonlinear step on the delay coordinates: (next w, y) = z M + tanh(z W₁) W₂, for z = (w, inputs, 1).

    It starts from the linear model, and is trained with the filters on rolled-out segments. Several starts
    train as one batch. Simulations of the last fifth of each trajectory choose one, which is then refined on
    the whole record. It suits nonlinear systems with inputs, at the system's order or one more.

    Attributes:
        width: How many hidden units there are. With 0 the step stays linear.
        starts: How many random starts there are.
        steps: The most steps to train for: by default 120, or 2400 with Optax. A quarter as many refine.
        horizon: The segments' length. By default that of `fit` or `learn`, or else 50.
        segments: How many there are. By default 100 to 400, fewer if they are long, and more to refine.
        weight_decay: The precision of a normal prior on the hidden units' weights and the filters' changes.
            By default the starts take 50, 200 and 10 in turn, so that the held-out part chooses it too.
        optimizer: Any Optax optimiser. By default Levenberg–Marquardt, or Adam beyond 1000 parameters.
        train_filters: False holds the linear model's filters.
        validation: The share of each trajectory that is held out. With 0 all of it trains and chooses.
        seed: For the starts. `learn` draws it from its `key`, if it is given one.
        held_out_errors: Once fitted, the RMS errors over the horizon and over long simulations, as shares of
            the record's spread.
    """

    needs_jax: ClassVar = True

    width: int = eqx.field(static=True, default=10)
    starts: int = eqx.field(static=True, default=4)
    steps: int | None = eqx.field(static=True, default=None)
    horizon: int | None = eqx.field(static=True, default=None)
    segments: int | None = eqx.field(static=True, default=None)
    weight_decay: float | None = eqx.field(
        static=True, default=None, converter=lambda x: x if x is None else float(x)
    )
    optimizer: Any = None
    train_filters: bool = eqx.field(static=True, default=True)
    seed: UInt32[Array, ""] | int = 0
    held_out_errors: Float[Array, " 2"] | None = None
    step: NonlinearStep | None = None
    is_complex: bool = eqx.field(static=True, default=False)
    validation: float = eqx.field(static=True, default=HELD_OUT_SHARE)

    def __check_init__(self) -> None:
        whole_number(self.width, "width", least=0)
        whole_number(self.starts, "starts")
        for name in ("steps", "horizon", "segments"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        if self.weight_decay is not None and not 0 <= self.weight_decay < np.inf:
            raise ValueError(f"weight_decay must be zero or more, and finite, not {self.weight_decay}.")
        if not 0 <= self.validation < 1:
            raise ValueError(
                f"validation is a share of the record, from 0 to below 1, not {self.validation}."
            )
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(f"optimizer must be such as optax.adam(1e-3), not {self.optimizer!r}.")

    def check_traced(self, inputs: Any) -> None:
        refuse_derivative(
            (self, inputs),
            "The training of a StateSpaceClosure has no derivative. Use KernelClosure(), or fit outside "
            "grad and differentiate the model's forecasts.",
        )

    def for_horizon(self, horizon: int) -> Self:
        return dataclasses.replace(self, horizon=self.horizon or horizon)

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> "StateSpaceClosure":
        return self.training(analysis, values, longest, inputs, False).closure

    def training(
        self,
        analysis: Analysis,
        values: Inexact[Array, "time channels"],
        longest: int,
        inputs: int,
        progress: bool | None,
        resumed: Descent | None = None,
    ) -> TrainedStep:
        if longest < (needed := int(len(analysis) / (1 - self.validation)) + 10):
            raise ValueError(
                f"A StateSpaceClosure holds a part out, so {len(analysis)} delays need {needed} samples "
                f"in a row, and the record has {longest}. Use fewer delays."
            )
        horizon = min(self.horizon or _HORIZON, max(1, (longest - len(analysis)) // 2))
        count = int(np.clip(2 * len(values) // horizon, _FEWEST_SEGMENTS, _MOST_SEGMENTS))
        count = self.segments or min(count, max(_MOST_SAMPLES // horizon, _FEWEST_SEGMENTS // 3))
        # Only one start is refined, so it can afford segments that cover a long record.
        covering = self.segments or int(np.clip(len(values) // horizon, count, 3 * count))
        sizes = _Sizes(
            horizon, count, covering, longest, inputs, self.validation, self.starts, self.weight_decay
        )
        early, whole = _objectives(analysis, values, sizes, np.bool_(self.train_filters))
        shapes = jax.eval_shape(lambda: early.segments.first_parameters(jax.random.key(0), self.width))
        by_default = adam() if sum(part.size for part in shapes) > _MOST_PARAMETERS else LevenbergMarquardt()
        optimiser = self.optimizer or by_default
        pace = 1 if isinstance(optimiser, LevenbergMarquardt) else _OPTAX_STEPS_FOR_ONE
        steps, schedule = self.steps or _STEPS * pace, Schedule(_STEPS_A_ROUND * pace, _PATIENCE * pace)

        seed = np.uint32(self.seed) if isinstance(self.seed, int) else self.seed
        starts = _random_starts(early.segments, seed, self.starts, self.width, optimiser)
        starts = resumable(resumed, starts)
        refining = -(-steps // 4)
        with progress_bar(steps + refining, "training", False if is_tracing() else progress, "steps") as bar:
            starts, losses = train(starts, early, optimiser, steps, bar, schedule)
            chosen = _best_start(starts, losses, early, whole, optimiser)
            refined = train(chosen.descent, chosen.objective, optimiser, refining, bar, schedule)[0]
        step, errors = _result(refined, early, chosen.errors)
        closure = dataclasses.replace(
            self,
            step=step,
            held_out_errors=errors,
            is_complex=values.dtype.kind == "c",
            seed=jnp.asarray(self.seed, np.uint32),
            optimizer=None,
        )
        return TrainedStep(closure, starts, chosen.losses)

    @property
    def memory(self) -> int:
        assert self.step is not None
        return self.step.memory

    @property
    def diverged(self) -> Bool[Array, ""]:
        assert self.held_out_errors is not None
        return has_diverged(self.held_out_errors)

    def start(self, histories: Histories) -> Float[Array, "origins states"]:
        assert self.step is not None
        return self.step.start(as_real(histories))

    def advance(self, state: Array, inputs: Inputs) -> tuple[Array, Samples]:
        assert self.step is not None
        state, samples = self.step.advance(state, inputs)
        return state, as_complex(*xp.split(samples, 2, -1)) if self.is_complex else samples

    def describe(self) -> str:
        return f"StateSpaceClosure with {self.width} hidden units"


class _Sizes(NamedTuple):
    horizon: int
    segments: int
    refining_segments: int
    longest: int
    inputs: int
    validation: float
    starts: int
    weight_decay: float | None


@compiled_unoptimised
def _objectives(
    analysis: Analysis, values: Array, sizes: _Sizes, train_filters: Array
) -> tuple[StepObjective, StepObjective]:
    """First with a part held out, and then on the whole record."""
    analysis, values = stop_gradient((analysis, values))
    projection, reals, delays = real_projection(analysis, values), as_real(values), len(analysis)

    def simulations(share: float) -> Simulations:
        return Simulations.of(reals, delays, sizes.horizon, sizes.longest, sizes.inputs, share)

    def segments_of(part: Array, count: int) -> HeldOut:
        anywhere = jnp.ones(len(part), bool)
        return HeldOut.among(
            part,
            anywhere,
            reach=delays,
            leads=sizes.horizon,
            origins=count,
            inputs=sizes.inputs,
            jittered=True,
        )

    everything = simulations(1)
    held_out = simulations(sizes.validation) if sizes.validation else everything._replace(early=reals)
    early = Segments.of(
        projection, held_out.early, segments_of(held_out.early, sizes.segments), sizes.inputs, train_filters
    )
    whole = early._replace(segments=segments_of(reals, sizes.refining_segments))
    settings = (sizes.starts, sizes.weight_decay)
    return StepObjective.for_starts(early, held_out, *settings), StepObjective.for_starts(
        whole, everything, *settings
    )


@compiled_unoptimised
def _random_starts(segments: Segments, seed: Array, count: int, width: int, optimiser: Any) -> Descent:
    def start(key: PRNGKeyArray) -> Descent:
        return Descent.at(segments.first_parameters(key, width), optimiser, segments.units.dtype)

    return jax.vmap(start)(jax.random.split(jax.random.key(seed), count))


class _BestStart(NamedTuple):
    descent: Descent
    objective: StepObjective
    """On the whole record."""
    errors: Float[Array, " 2"]
    losses: Losses


@compiled_unoptimised
def _best_start(
    starts: Descent, losses: Losses, early: StepObjective, whole: StepObjective, optimiser: Any
) -> _BestStart:
    number = starts.best_loss.argmin()
    best = member(starts.best, number)
    return _BestStart(
        descent=Descent.at(best, optimiser, starts.best_loss.dtype),
        objective=whole.of_start(number),
        errors=early.errors(best),
        losses=member(losses, np.s_[:, number]),
    )


@compiled_unoptimised
def _result(refined: Descent, early: StepObjective, errors: Array) -> tuple[NonlinearStep, Array]:
    """The errors are those from before refining, unless that made the step diverge."""
    later = early.errors(refined.best)
    return early.segments.step(refined.best), jnp.where(has_diverged(later), later, errors)
