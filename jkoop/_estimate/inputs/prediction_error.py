"""The predictor whose errors are least: maximum likelihood, which feedback and coloured noise do not bias."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._forecast.forecaster import as_real, like
from ..._forecast.system import StateSpace
from ..._numerics.control import custom_jvp, fori_loop, member, sequential_map, when, while_loop
from ..._numerics.factorisations import solve, whitener
from ..._numerics.linalg import adjoint, diagonal_scales
from ..._numerics.namespace import xp
from ..._numerics.tolerances import FLAT_DIRECTION, ROUND_OFF
from .predictor import NormalEquations, Predictor, error_covariance, powers_of, scored_count
from .stretches import Stretches


class _Limits(NamedTuple):
    promise: float
    """Descent ends once a step promises less than so much χ²,"""
    gain: float
    """or has gained less than this. Spare parameters make long, flat valleys, which no comparison needs."""
    steps: int


_TO_COMPARE, _TO_DIFFERENTIATE = _Limits(0.05, 0.5, 25), _Limits(1e-16, -np.inf, 80)
"""Orders are compared by the BIC, to a fraction of a unit. A derivative needs the optimum itself."""
_FIRST_STEPS = 3
"""They are damped too much for their gain to show what is left."""
_MOST_GROWTH = 1e3
"""Of the predictor's state over a row. One that grows more would fit the future through its first state."""


def noise_order(channels: int, length: int) -> int:
    """The most lags of the noise's filter. Each has a weight for each pair of channels."""
    return max(1, min(8 // channels + 1, length // 10))


class Structure(NamedTuple):
    """Which parts of a predictor are free. The others are zero."""

    direct: Bool[Array, ""]
    gain: Bool[Array, ""]
    order: Int[Array, ""]

    def free(self, predictor: Predictor) -> Bool[Array, " parameters"]:
        """The noise's tap of lag zero is left out, since it has a closed form."""
        lags = xp.arange(predictor.order + 1)[:, None]
        taps = (lags > 0) & (lags <= self.order)
        choices: dict[str, Any] = dict(K=self.gain, drift=False, D=self.direct, taps=taps)
        parts = predictor._asdict().items()
        return Predictor(*(xp.broadcast_to(choices.get(name, True), part.shape) for name, part in parts)).flat

    def equals(self, other: "Structure") -> Bool[Array, ""]:
        return (self.gain == other.gain) & (self.order == other.order)

    def imposed(self, predictor: Predictor) -> Predictor:
        """The same plant, with the noise's parts that are not free taken out."""
        kept = xp.arange(predictor.order + 1)[:, None] <= self.order
        plant = predictor.plant._replace(D=predictor.D * self.direct)
        new = Predictor.of(plant, predictor.K * self.gain, predictor.taps * kept)
        return new._replace(level=predictor.level * self.gain)


class Optimum(NamedTuple):
    predictor: Predictor
    structure: Structure
    criterion: Float[Array, ""]
    """The BIC, but for a constant."""
    equations: NormalEquations


def damped_solve(
    curvature: Array, right: Inexact[Array, "parameters columns"], free: Array, damping: Any = 0
) -> Array:
    """On the free parameters. The state's coordinates change no error, so some ridge is needed."""
    gains = xp.where(free, 1 / diagonal_scales(curvature), 0)
    ridge = xp.where(free, damping + FLAT_DIRECTION(gains), 1).astype(gains.dtype)
    return gains[:, None] * solve(curvature * xp.outer(gains, gains) + xp.diag(ridge), gains[:, None] * right)


def _whitened(predictor: Predictor, stretches: Stretches) -> tuple[Predictor, Float[Array, ""]]:
    """With errors of unit covariance, and the log-determinant of the innovations' own."""
    taps = xp.tensordot(whitener(error_covariance(predictor, stretches)), predictor.taps, 1)
    cost = -2 * xp.log(xp.abs(xp.diagonal(taps[:, 0]))).sum()
    stable = xp.abs(powers_of(predictor.F, stretches.present.shape[-1])[-1]).max() < _MOST_GROWTH
    return predictor._replace(taps=taps), xp.where(stable & ~xp.isnan(cost), cost, xp.inf)


class _Descent(NamedTuple):
    predictor: Predictor
    cost: Float[Array, ""]
    equations: NormalEquations
    trial: Predictor
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def _descend(start: Predictor, structure: Structure, stretches: Stretches, limits: _Limits) -> Optimum:
    """Levenberg–Marquardt. The first step moves the noise's filter alone, or the plant would fit colour."""
    free, count = structure.free(start), scored_count(start, stretches)
    of_noise = xp.arange(len(free)) >= len(free) - start.taps.size

    def step(state: _Descent) -> _Descent:
        trial, cost = _whitened(state.trial, stretches)
        better = cost < state.cost + ROUND_OFF(cost) * (1 + xp.abs(state.cost) * xp.isfinite(state.cost))
        predictor, cost, equations = when(
            better | (state.steps == 0),
            lambda: (trial, cost, NormalEquations.of(trial, stretches)),
            (state.predictor, state.cost, state.equations),
        )
        damping = xp.where(better, state.damping / 10, xp.maximum(20 * state.damping, 1e-7))
        moving = free & (of_noise | (state.steps > 0))
        change = damped_solve(equations.curvature, equations.descent[:, None], moving, damping)[:, 0]
        promised = xp.vdot(change, equations.descent).real
        settled = ~(promised > xp.maximum(limits.promise, ROUND_OFF(cost) ** 2 * count)) & (state.steps > 0)
        stalled = better & (state.steps > _FIRST_STEPS) & (state.cost - cost < limits.gain / count)
        done = (settled & (damping < 1e-6)) | stalled | (damping > 1e3) | ~xp.isfinite(cost)
        return _Descent(
            predictor,
            cost,
            equations,
            predictor.with_flat(predictor.flat + change),
            damping,
            state.steps + 1,
            done,
        )

    blank = NormalEquations(xp.zeros((len(free),) * 2, start.F.dtype), xp.zeros(len(free), start.F.dtype))
    worst, damping = xp.asarray(np.finfo(count.dtype).max / 2, count.dtype), xp.asarray(1e-3, count.dtype)
    state = _Descent(start, worst, blank, start, damping, xp.zeros((), np.int32), xp.array(False))
    state = while_loop(lambda state: ~state.done & (state.steps < limits.steps), step, state)
    # A change of the state's coordinates takes up as many parameters as F has.
    parameters = free.sum(dtype=count.dtype) - start.F.size
    return Optimum(
        state.predictor, structure, count * state.cost + parameters * xp.log(count), state.equations
    )


def _started(plant: StateSpace, order: int) -> Predictor:
    """With the Kalman gain of slight process noise, which keeps the predictor stable whatever the plant."""
    states, channels = (xp.eye(len(part), dtype=plant.A.dtype) for part in (plant.A, plant.C))

    def gain_of(covariance: Array) -> Array:
        seen = plant.C @ covariance
        return plant.A @ adjoint(solve(seen @ adjoint(plant.C) + channels, seen))

    def riccati(_: Any, covariance: Array) -> Array:
        return (plant.A - gain_of(covariance) @ plant.C) @ covariance @ adjoint(plant.A) + 1e-3 * states

    taps = xp.pad(channels[:, None], ((0, 0), (0, order), (0, 0)))
    return Predictor.of(plant, gain_of(fori_loop(50, riccati, states)), taps)


def _simplest(full: Optimum, count: Array) -> Structure:
    """The part of a noise's model that has the least BIC, as the curvature predicts that."""
    predictor, curvature, most = full.predictor, full.equations.curvature, full.structure
    orders, gains = divmod(xp.arange(2 * predictor.order + 2, dtype=np.int32), 2)
    direct = xp.broadcast_to(most.direct, len(orders))
    candidates = Structure(direct, (gains == 1) & most.gain, xp.minimum(orders, most.order))

    def criterion(structure: Structure) -> Array:
        free = structure.free(predictor)
        dropped = xp.where(full.structure.free(predictor) & ~free, predictor.flat, 0)
        change = dropped - damped_solve(curvature, (curvature @ dropped)[:, None], free)[:, 0]
        return xp.vdot(change, curvature @ change).real + free.sum(dtype=count.dtype) * xp.log(count)

    return member(candidates, xp.nan_to_num(sequential_map(criterion, candidates), nan=xp.inf).argmin())


class _Simplifying(NamedTuple):
    best: Optimum
    wanted: Structure
    done: Bool[Array, ""]


def _optimum_change(result: Optimum, primals: Any, tangents: Any) -> Optimum | None:
    """The implicit function theorem, with the exact Hessian. The structure is locally constant."""
    predictor, stretches, changes = result.predictor, primals[0], tangents[0]
    if changes is None or (changes.outputs is None and changes.inputs is None):
        return None
    lower = jnp.tri(len(predictor.C), dtype=bool)[:, None] & (jnp.arange(predictor.order + 1)[:, None] == 0)
    free = result.structure.free(predictor).at[-lower.size :].max(lower.ravel())
    flat = as_real(predictor.flat)

    def cost(flat: Array, outputs: Array, inputs: Array) -> Array:
        moved = predictor.with_flat(like(flat, predictor.flat))
        covariance = error_covariance(moved, Stretches(outputs, inputs, stretches.present))
        return jnp.trace(covariance).real - 2 * jnp.log(jnp.abs(jnp.diagonal(moved.taps[:, 0]))).sum()

    samples = stretches.outputs, stretches.inputs
    moves = [
        0 * x if dx is None else dx for x, dx in zip(samples, (changes.outputs, changes.inputs), strict=True)
    ]
    pull = jax.jvp(lambda *samples: jax.grad(cost)(flat, *samples), samples, tuple(moves))[1]
    curvature = jax.hessian(cost)(flat, *samples)
    change = -damped_solve(curvature, pull[:, None], jnp.resize(free, flat.shape))[:, 0]
    return jax.tree.map(lambda _: None, result)._replace(
        predictor=predictor.with_flat(like(change, predictor.flat))
    )


@custom_jvp(_optimum_change)
def best_predictor(
    stretches: Stretches, starts: StateSpace, direct: Bool[Array, ""], *, exact: bool
) -> Optimum:
    """From the best of a batch of starts, and with the simplest noise that the BIC allows.

    With no `direct` term D is zero. Only an `exact` optimum has the right derivative.
    """
    order = noise_order(stretches.outputs.shape[-1], stretches.present.shape[-1])
    everything = Structure(direct, xp.array(True), xp.asarray(order, np.int32))

    def from_start(plant: StateSpace) -> Optimum:
        return _descend(everything.imposed(_started(plant, order)), everything, stretches, _TO_COMPARE)

    tried = sequential_map(from_start, starts)
    full = member(tried, tried.criterion.argmin())
    count = scored_count(full.predictor, stretches)
    limits = _TO_DIFFERENTIATE if exact else _TO_COMPARE

    def simplify(state: _Simplifying) -> _Simplifying:
        """The curvature predicts roughly, so it is asked again. A simpler model that is worse is undone."""
        new = _descend(state.wanted.imposed(state.best.predictor), state.wanted, stretches, limits)
        same = state.wanted.equals(state.best.structure)
        kept = same | (new.criterion <= state.best.criterion)
        wanted = when(kept & ~same, lambda: _simplest(new, count), state.best.structure)
        best = when(kept, lambda: new, state.best)
        return _Simplifying(best, wanted, kept & wanted.equals(best.structure))

    start = _Simplifying(full, _simplest(full, count), xp.array(False))
    return while_loop(lambda state: ~state.done, simplify, start).best
