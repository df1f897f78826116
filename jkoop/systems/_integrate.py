"""Diffrax's solvers, from each sample to the next. Within an interval, time runs from 0 to 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.compilation import compiled, precise
from ._noise import Noise, simpson_weights
from ._runge_kutta import with_counted_stages

_FIRST_STEP = 1e-3
"""As a share of the first interval. Each later one starts from the steps that the last one took."""


class Equation(NamedTuple):
    field: Callable[[Array, Array], Array]
    shape: tuple[int, ...]
    """Of the state. The solvers see it flattened."""
    linear_rates: Float[Array, " wavenumbers"] | None = None
    """Of a part that `field` leaves out, for the solver to take exactly."""
    noise: Noise | None = None


class Interval(NamedTuple):
    """From one sample to the next. A solver gets it as `args`."""

    start: Float[Array, ""]
    duration: Float[Array, ""]
    number: Int[Array, ""]
    linear_rates: Float[Array, " wavenumbers"] | None = None


class Terms(NamedTuple):
    drift: diffrax.ODETerm
    kicked: Callable[..., Array]


class Method(NamedTuple):
    solver: Any
    tolerance: float
    max_steps: int
    substeps: int | None


@compiled
def integrate(
    equation: Equation,
    start: Inexact[Array, "*state"],
    dt: Array,
    samples: int,
    transient: Array,
    transient_parts: int,
    method: Method,
) -> Inexact[Array, " samples *state"]:
    """NaN from the first interval that fails."""
    lead = jnp.full(transient_parts, transient / max(transient_parts, 1))
    times = jnp.concatenate([lead * jnp.arange(len(lead)), lead.sum() + dt * jnp.arange(samples - 1)])
    durations = jnp.concatenate([lead, jnp.full(samples - 1, dt)])
    # Diffrax's support for complex states is unfinished, so they travel as two real parts.
    parts = _parted(start.ravel())
    problem = (
        equation,
        parts,
        Interval(times, durations, jnp.arange(len(times))),
        (dt > 0) & (transient >= 0),
    )
    method = method._replace(solver=with_counted_stages(method.solver))
    states = _march(problem, method, _fixed) if method.substeps else _adaptive_march(problem, method=method)
    return jax.vmap(_joined)(jnp.concatenate([parts[None], states])[len(lead) :]).reshape(-1, *start.shape)


def _parted(state: Inexact[Array, " state"]) -> Array:
    return jnp.stack([state.real, state.imag]) if jnp.iscomplexobj(state) else state


def _joined(parts: Array) -> Inexact[Array, " state"]:
    return jax.lax.complex(parts[0], parts[1]) if parts.ndim == 2 else parts


def _march(problem: tuple[Any, ...], method: Method, cross: Callable[..., tuple[Array, ...]]) -> Array:
    equation, start, intervals, valid = problem

    def slope(progress: Any, parts: Array, interval: Interval) -> Array:
        time = (interval.start + progress * interval.duration).astype(parts.dtype)
        state = _joined(parts).reshape(equation.shape)
        change = interval.duration * equation.field(time, state)
        if change.shape != state.shape or (jnp.iscomplexobj(change) and parts.ndim == 1):
            raise ValueError(
                f"The vector field returns {change.dtype}{list(change.shape)}. Give a start like that."
            )
        return _parted(change.astype(state.dtype).ravel())

    def kicked(parts: Array, interval: Interval, progress: Array, number: Array, share: Array) -> Array:
        """With the noise of that share of the interval."""
        if equation.noise is None:
            return parts
        time, state = interval.start + progress * interval.duration, _joined(parts).reshape(equation.shape)
        kick = equation.noise.increment(time, state, share * interval.duration, interval.number, number)
        return parts + _parted(kick.ravel())

    @jax.checkpoint
    def advance(state: tuple[Array, ...], interval: Interval) -> tuple[Any, Array]:
        parts, sound, step = state
        interval = interval._replace(linear_rates=equation.linear_rates)
        following, solved, step = cross(
            Terms(diffrax.ODETerm(slope), kicked), method, parts, interval, sound, step
        )
        sound &= solved & jnp.isfinite(following).all()
        return (jnp.where(sound, following, parts), sound, step), jnp.where(sound, following, jnp.nan)

    return jax.lax.scan(advance, (start, valid, jnp.asarray(_FIRST_STEP, start.dtype)), intervals)[1]


def _fixed(
    terms: Terms, method: Method, parts: Array, interval: Interval, sound: Array, step: Array
) -> tuple[Array, ...]:
    """Equal steps, with any noise between them. They fail if an estimated error is above the tolerance."""
    assert method.substeps is not None
    solver, times = method.solver, jnp.linspace(0, 1, method.substeps + 1, dtype=parts.dtype)
    shares = simpson_weights(method.substeps).astype(parts.dtype)

    def take(state: tuple[Array, Any], now: tuple[Any, ...]) -> tuple[Any, Bool[Array, ""]]:
        first, last, number, share = now
        following, error, _, memory, result = solver.step(
            terms.drift, first, last, state[0], interval, state[1], False
        )
        size = jnp.maximum(jnp.abs(state[0]), jnp.abs(following)).max()
        accurate = True if error is None else jnp.abs(error).max() <= method.tolerance * size
        following = terms.kicked(following, interval, last, number, share)
        return (following, memory), accurate & (result == diffrax.RESULTS.successful)

    parts = terms.kicked(parts, interval, times[0], 0, shares[0])
    start = (parts, solver.init(terms.drift, times[0], times[1], parts, interval))
    end, solved = jax.lax.scan(take, start, (times[:-1], times[1:], np.arange(1, len(times)), shares[1:]))
    return end[0], solved.all(), step


def _error_norm(error: Array) -> Float[Array, ""]:
    """A step that overflows is only too long. As NaN, its error would end the solve."""
    size = optimistix.rms_norm(error)
    return jnp.where(jnp.isnan(size), jnp.inf, size)


class _Controller(diffrax.PIDController):
    """Given to `diffeqsolve` itself, a traced first step is checked by a callback to the host."""

    first_step: Array | None = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:
        return super().init(terms, t0, t1, y0, self.first_step, *rest)


def _adaptive(
    terms: Terms, method: Method, parts: Array, interval: Interval, sound: Array, step: Array, adjoint: Any
) -> tuple[Array, ...]:
    # A small state needs a smaller absolute tolerance. One that is zero gives no scale.
    size = jax.lax.stop_gradient(jnp.abs(parts).max())
    scale = jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, jnp.minimum(size, 1), 1)
    # A step that overflowed would spoil a derivative even though rejected, so there Diffrax picks each first.
    first_step = step if isinstance(adjoint, diffrax.ForwardMode) else None
    controller = _Controller(method.tolerance, method.tolerance * scale, _error_norm, first_step=first_step)
    solution = diffrax.diffeqsolve(
        terms.drift,
        method.solver,
        t0=jnp.zeros((), parts.dtype),
        t1=sound.astype(parts.dtype),  # after a failure time stands still, so that the rest costs nothing
        dt0=None,
        y0=parts,
        args=interval,
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=method.max_steps,
        throw=False,
    )
    step = 2 / jnp.maximum(solution.stats["num_accepted_steps"], 2).astype(step.dtype)
    return solution.ys[0], solution.result == diffrax.RESULTS.successful, step


@eqx.filter_custom_jvp
def _adaptive_march(problem: tuple[Any, ...], *, method: Method) -> Array:
    """Diffrax's plain loop is its fastest, but only its direct adjoint has both modes of derivative."""
    return _march(problem, method, eqx.Partial(_adaptive, adjoint=diffrax.ForwardMode()))


@_adaptive_march.def_jvp
@precise
def _adaptive_march_jvp(primals: Any, tangents: Any, *, method: Method) -> tuple[Array, Array]:
    cross = eqx.Partial(_adaptive, adjoint=diffrax.DirectAdjoint())
    return eqx.filter_jvp(lambda problem: _march(problem, method, cross), primals, tangents)
