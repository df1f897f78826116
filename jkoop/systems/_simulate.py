"""Evenly sampled trajectories, from Diffrax."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact

from .._numerics.compilation import compiled, precise
from .._numerics.tolerances import EPSILON
from .._numerics.tracing import concrete
from .._support.limits import require_memory, whole_number
from ._system import System, VectorField

_TRANSIENT_PARTS = 256


def simulate(
    system: System | Callable[[Array, Array], Array],
    start: ArrayLike | Sequence[complex],
    dt: ArrayLike,
    samples: int,
    *,
    transient: ArrayLike = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    max_steps: int = 4096,
) -> Inexact[Array, "samples state"]:
    """Integrate a system, and return its state at the times transient + k·dt for k < `samples`.

    Steps are adaptive, and end exactly on each sample: interpolating between steps would leave kinks
    that a high rank picks up. A failed solve raises; under `jit` or `vmap` its samples are NaN from the
    failure on. It works under `grad` and `jvp`.

    Args:
        system: One of `jkoop.systems`, or a function `f(t, x)`.
        start: The state at time zero.
        dt: The step between samples.
        samples: How many to return.
        transient: How much time to drop first.
        solver: A Diffrax solver with an error estimate. `Dopri8()` by default; try `Kvaerno5()` if stiff.
        tolerance: For each step, relative to each entry and, up to 1, to the state's size.
            1e-11 by default, or 1e-6 in float32.
        max_steps: The most steps to take between two samples.

    Returns:
        The states, of shape (samples, state).

    Raises:
        ValueError: If the start does not suit the system, or a parameter is batched without `vmap`.
        RuntimeError: If the solve fails.

    Example:
        ```python
        x = jkoop.simulate(jkoop.systems.VanDerPol(1.0), [2.0, 0.0], dt=0.1, samples=200)[:, 0]
        ```
    """
    if not isinstance(system, System):
        if not callable(system) or isinstance(system, type):
            raise TypeError(
                f"system must be such as jkoop.systems.Lorenz(), or a function f(t, x), not {system!r}."
            )
        system = VectorField(system)
    state, samples = jnp.atleast_1d(jnp.asarray(start)) * 1.0, whole_number(samples, "samples")
    state = state + 0j if system.is_complex else state
    if state.ndim != 1 or system.dimension not in (None, len(state)):
        raise ValueError(
            f"The start must be a vector of {system.dimension or 'any number of'} values, not shape "
            f"{state.shape}. For several starts, use jax.vmap."
        )
    _refuse_batched_parameters(system)
    step, skipped = concrete(dt), concrete(transient)
    if step is not None and (step.ndim or not 0 < step < np.inf):
        raise ValueError(f"dt must be one positive, finite number, not {step}.")
    if skipped is not None and not 0 <= skipped < np.inf:
        raise ValueError(f"transient is a duration, zero or more, not {skipped}.")
    require_memory(2 * samples * state.nbytes, f"A trajectory of {samples:,} samples", "Ask for fewer.")
    real = state.real.dtype
    lead = None if skipped == 0 else jnp.asarray(transient, real)
    tolerance = tolerance or max(1e-11, 10 * EPSILON(state))
    states = _solve(
        system, state, jnp.asarray(dt, real), samples, lead, solver or diffrax.Dopri8(), tolerance, max_steps
    )
    finite = concrete(jnp.isfinite(states).all(1))
    if finite is not None and not finite.all():
        raise RuntimeError(
            f"The solve failed before sample {finite.argmin()}: the state blew up, or needed over "
            f"{max_steps} steps between samples. Check the system and the start, or use a smaller dt, a "
            "larger max_steps or a stiff solver."
        )
    return states


def _refuse_batched_parameters(system: System) -> None:
    """They would broadcast against the state, and in silence if the sizes agree."""
    for field in dataclasses.fields(system):
        value = getattr(system, field.name)
        if system.__module__.startswith("jkoop.") and isinstance(field.default, float) and np.ndim(value):
            raise ValueError(
                f"{field.name} must be one number. For several, write jax.vmap(lambda {field.name}: "
                f"jkoop.simulate({type(system).__name__}({field.name}={field.name}), start, dt, "
                "samples))(values)."
            )


@compiled
def _solve(
    system: System,
    start: Array,
    dt: Array,
    samples: int,
    transient: Array | None,
    solver: Any,
    tolerance: float,
    max_steps: int,
) -> Inexact[Array, "samples state"]:
    lead = (
        jnp.zeros(0, dt.dtype)
        if transient is None
        else jnp.full(_TRANSIENT_PARTS, transient / _TRANSIENT_PARTS)
    )
    times = jnp.concatenate([lead * jnp.arange(len(lead)), lead.sum() + dt * jnp.arange(samples - 1)])
    durations = jnp.concatenate([lead, jnp.full(samples - 1, dt)])
    # Diffrax's support for complex states is unfinished, so they travel as two real parts.
    parts = jnp.stack([start.real, start.imag]) if jnp.iscomplexobj(start) else start
    states = _march_any_mode((system, parts, times, durations), method=(solver, tolerance, max_steps))
    return jax.vmap(_joined)(jnp.concatenate([parts[None], states])[len(lead) :])


def _joined(parts: Array) -> Inexact[Array, " state"]:
    return jax.lax.complex(parts[0], parts[1]) if parts.ndim == 2 else parts


def _march(
    problem: tuple[Any, ...],
    method: tuple[Any, float, int],
    adjoint: diffrax.AbstractAdjoint,
    first_step: float | None,
) -> Array:
    (system, start, times, durations), (solver, tolerance, max_steps) = problem, method

    def slope(progress: Any, parts: Array, interval: tuple[Array, Array]) -> Array:
        change = interval[1] * system.vector_field(interval[0] + progress * interval[1], _joined(parts))
        if change.shape != parts.shape[-1:] or (jnp.iscomplexobj(change) and parts.ndim == 1):
            raise ValueError(
                f"The vector field returns {change.dtype}{list(change.shape)}. Give a start like that."
            )
        return (jnp.stack([change.real, change.imag]) if parts.ndim == 2 else change).astype(parts.dtype)

    @jax.checkpoint
    def advance(state: tuple[Array, Bool[Array, ""]], interval: tuple[Array, Array]) -> tuple[Any, Array]:
        parts, sound = state
        # A small state needs a smaller absolute tolerance. One that is zero gives no scale.
        size = jax.lax.stop_gradient(jnp.abs(parts).max())
        scale = jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, jnp.minimum(size, 1), 1)
        # After a failure time stands still, so that the remaining intervals cost nothing.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            solver,
            t0=jnp.zeros((), parts.dtype),
            t1=sound.astype(parts.dtype),
            dt0=first_step,
            y0=parts,
            args=interval,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance * scale),
            adjoint=adjoint,
            max_steps=max_steps,
            throw=False,
        )
        following = solution.ys[0]
        sound &= (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(following).all()
        return (jnp.where(sound, following, parts), sound), jnp.where(sound, following, jnp.nan)

    return jax.lax.scan(advance, (start, (durations > 0).all()), (times, durations))[1]


@eqx.filter_custom_jvp
def _march_any_mode(problem: tuple[Any, ...], *, method: tuple[Any, float, int]) -> Array:
    """Diffrax's plain loop is its fastest, but only its direct adjoint has both modes of derivative."""
    return _march(problem, method, diffrax.ForwardMode(), 1.0)


@_march_any_mode.def_jvp
@precise
def _march_jvp(primals: Any, tangents: Any, *, method: tuple[Any, float, int]) -> tuple[Array, Array]:
    # Diffrax picks the first step here: one that overflowed would spoil the gradient even though rejected.
    return eqx.filter_jvp(
        lambda problem: _march(problem, method, diffrax.DirectAdjoint(), None), primals, tangents
    )
