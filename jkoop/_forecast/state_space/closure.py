import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, UInt32

from ..._numerics.compilation import compiled_unoptimised
from ..._numerics.control import as_complex, member, stop_gradient
from ..._numerics.namespace import xp
from ..._numerics.tracing import is_tracing, refuse_derivative
from ..._reporting.limits import whole_number
from ..._reporting.progress import progress_bar
from ..forecaster import Analysis, Forecaster, Histories, Inputs, Samples, as_real
from ..held_out import HeldOut
from ..neural import default_optimizer
from ..simulations import Simulations, has_diverged, overall
from ..windows import real_projection
from .segments import Segments
from .starts import LEVENBERG_MARQUARDT_STEPS, OPTAX_STEPS_FOR_ONE, Starts, trained
from .step import NonlinearStep

_HORIZON = 50
_FEWEST_SEGMENTS, _MOST_SEGMENTS, _MOST_SAMPLES = 100, 400, 30_000
_MOST_PARAMETERS = 1000
"""Levenberg–Marquardt costs their square for each sample, so beyond this Adam is the default."""


class Training(NamedTuple):
    closure: "StateSpaceClosure"
    starts: Starts
    """As they were before the best was refined on the whole record."""
    losses: Float[Array, "steps 2"]
    """The best start's, in training and held out."""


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

    def __check_init__(self) -> None:
        whole_number(self.width, "width", least=0)
        whole_number(self.starts, "starts")
        for name in ("steps", "horizon", "segments"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        if self.weight_decay is not None and not 0 <= self.weight_decay < np.inf:
            raise ValueError(f"weight_decay must be zero or more, and finite, not {self.weight_decay}.")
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
        resumed: Starts | None = None,
    ) -> Training:
        if longest < (needed := len(analysis) * 5 // 4 + 10):
            raise ValueError(
                f"A StateSpaceClosure holds a fifth out, so {len(analysis)} delays need {needed} samples "
                f"in a row, and the record has {longest}. Use fewer delays."
            )
        horizon = min(self.horizon or _HORIZON, max(1, (longest - len(analysis)) // 2))
        count = int(np.clip(2 * len(values) // horizon, _FEWEST_SEGMENTS, _MOST_SEGMENTS))
        count = self.segments or min(count, max(_MOST_SAMPLES // horizon, _FEWEST_SEGMENTS // 3))
        # Only one start is refined, so it can afford segments that cover a long record.
        covering = self.segments or int(np.clip(len(values) // horizon, count, 3 * count))
        sizes = (horizon, (count, covering), longest, inputs, np.bool_(self.train_filters))
        early, whole = _problems(analysis, values, *sizes)
        parameters = sum(
            leaf.size
            for leaf in jax.eval_shape(lambda: early[0].first_parameters(jax.random.key(0), self.width))
        )
        optimizer = self.optimizer or (default_optimizer() if parameters > _MOST_PARAMETERS else None)
        steps = self.steps or LEVENBERG_MARQUARDT_STEPS * (1 if optimizer is None else OPTAX_STEPS_FOR_ONE)
        starts = _random_starts(
            early[0],
            np.uint32(self.seed) if isinstance(self.seed, int) else self.seed,
            self.starts,
            self.width,
            self.weight_decay,
            optimizer,
        )
        if resumed is not None:
            if len({str(jax.tree.map(np.shape, one)) for one in (starts, resumed)}) > 1:
                raise ValueError(
                    "To resume, pass the same delays, rank, optimizer and closure as the first run had."
                )
            starts = resumed
        refining = -(-steps // 4)
        with progress_bar(steps + refining, "training", False if is_tracing() else progress, "steps") as bar:
            starts, losses = trained(starts, *early, optimizer, steps, bar)
            chosen, errors, losses = _chosen(starts, losses, optimizer)
            refined = trained(chosen, *whole, optimizer, refining, bar)[0]
        step, errors = _result(refined, whole[0], early[1], errors)
        fields = dict(
            step=step,
            held_out_errors=errors,
            is_complex=values.dtype.kind == "c",
            seed=jnp.asarray(self.seed, np.uint32),
        )
        return Training(dataclasses.replace(self, **fields, optimizer=None), starts, losses)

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


@compiled_unoptimised
def _problems(
    analysis: Analysis,
    values: Array,
    horizon: int,
    counts: tuple[int, int],
    longest: int,
    inputs: int,
    train_filters: Array,
) -> tuple[tuple[Segments, Simulations], tuple[Segments, Simulations]]:
    """What to train on and what to score on: first with a part held out, and then on the whole record."""
    analysis, values = stop_gradient((analysis, values))
    projection, reals, delays = real_projection(analysis, values), as_real(values), len(analysis)
    held_out, everything = (
        Simulations.of(reals, delays, horizon, longest, inputs, *share) for share in ((), (1,))
    )
    early, whole = (
        HeldOut.among(
            part,
            jnp.ones(len(part), bool),
            reach=delays,
            leads=horizon,
            origins=count,
            inputs=inputs,
            jittered=True,
        )
        for part, count in zip((held_out.early, reals), counts, strict=True)
    )
    segments = Segments.of(projection, held_out.early, early, inputs, train_filters)
    return (segments, held_out), (segments._replace(segments=whole), everything)


@compiled_unoptimised
def _random_starts(
    segments: Segments, seed: Array, count: int, width: int, weight_decay: float | None, optimizer: Any
) -> Starts:
    return Starts.random(segments, jax.random.key(seed), count, width, weight_decay, optimizer)


@compiled_unoptimised
def _chosen(starts: Starts, losses: Array, optimizer: Any) -> tuple[Starts, Array, Array]:
    best = overall(starts.errors).argmin()
    chosen = member(starts, best[None])
    return Starts.at(chosen.best, chosen.settings, optimizer), chosen.errors[0], losses[:, best]


@compiled_unoptimised
def _result(
    refined: Starts, segments: Segments, held_out: Simulations, errors: Array
) -> tuple[NonlinearStep, Array]:
    """The errors are those from before refining, unless that made the step diverge."""
    step = segments.step(member(refined.best, 0))
    later = held_out.errors(lambda part: part.forecasts(step))
    return step, jnp.where(has_diverged(later), later, errors)
