"""Evenly sampled trajectories, from Diffrax."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from .._numerics.conversion import Converted, is_users
from .._numerics.tolerances import EPSILON
from .._numerics.tracing import concrete
from .._reporting.limits import require_memory, whole_number
from ._exponential import Krogstad
from ._integrate import Equation, Method, integrate
from ._noise import Noise
from ._system import Semilinear, System, VectorField

_TRANSIENT_PARTS = 256
_FIXED_STEP_TOLERANCE = 1e-3
"""Fixed steps are chosen for speed, so only one that is plainly too long fails."""
_NOISY_SUBSTEPS, _NOISY_TOLERANCE = 8, 1e-4
"""The steps then fail before a variance is 2% off."""
_EXPONENTIAL_TOLERANCE = 1e-7
"""That solver is of order 4, so each further digit would nearly double its steps."""


def simulate(
    system: System | Callable[[Array, Array], Array],
    start: ArrayLike | Sequence[complex],
    dt: ArrayLike,
    samples: int,
    *,
    diffusion: Callable[[Array, Array], Array] | ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    transient: ArrayLike = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    substeps: int | None = None,
) -> Inexact[Array, " samples *state"]:
    """Integrate a system, and return its state at the times transient + k·dt for k < `samples`.

    Steps are adaptive, and end exactly on each sample: interpolating between steps would leave kinks
    that a high rank picks up. A failed solve raises; under `jit` or `vmap` its samples are NaN from the
    failure on. It works under `grad` and `jvp`.

    Args:
        system: One of `jkoop.systems`, or a function `f(t, x)`.
        start: The state at time zero, of any shape.
        dt: The step between samples.
        samples: How many to return.
        diffusion: `g(t, x)` or a constant, for dx = f dt + g dW in Itô's sense. One number, or the state's
            shape, gives each entry its own real noise. One more axis gives a column for each source of noise.
            Steps are then fixed: by default 8 of `Tsit5()`, to a tolerance of 1e-4.
        key: For the noise. The same key gives the same run.
        transient: How much time to drop first.
        solver: A Diffrax solver with an error estimate. `Dopri8()` by default; try `Kvaerno5()` if stiff.
            `KuramotoSivashinsky` has an exponential solver of its own.
        tolerance: For each step, relative to each entry and, up to 1, to the state's size.
            1e-11 by default, 1e-7 for the exponential solver, and 1e-6 in float32.
        max_steps: The most steps to take between two samples: by default 4096, or 65,536 for an implicit
            solver, since a stiff system can jump within one interval.
        substeps: Take so many equal steps of an explicit solver between two samples, instead. The whole
            solve is then one `scan`, which suits ensembles under `vmap` on a GPU. It fails where a step's
            estimated error is above `tolerance` of the state's size, which is then 1e-3 by default.

    Returns:
        The states, of shape (samples, *start.shape).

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
        system = VectorField(
            functools.partial(system)
        )  # Equinox warns of a module's arrays in a static field
    state, samples = jnp.atleast_1d(jnp.asarray(start)) * 1.0, whole_number(samples, "samples")
    state = state + 0j if system.is_complex else state
    if system.dimension is not None and state.shape != (system.dimension,):
        raise ValueError(
            f"The start must be a vector of {system.dimension} values, not shape "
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
    equation = _equation_of(system, state, split=solver is None)
    if equation.linear_rates is not None:
        solver = Krogstad()
    if diffusion is not None or key is not None:
        equation = equation._replace(noise=_noise_of(diffusion, key, state, solver))
        solver, tolerance = solver or diffrax.Tsit5(), tolerance or _NOISY_TOLERANCE
        substeps = _NOISY_SUBSTEPS if substeps is None else substeps
    solver = solver or diffrax.Dopri8()
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    max_steps = (65_536 if implicit else 4096) if max_steps is None else max_steps
    parts = 0 if skipped == 0 and not isinstance(transient, jax.core.Tracer) else _TRANSIENT_PARTS
    if substeps is None:
        finest = 1e-11 if equation.linear_rates is None else _EXPONENTIAL_TOLERANCE
        method = Method(solver, tolerance or max(finest, 10 * EPSILON(state)), max_steps, None)
    else:
        if implicit:
            raise ValueError(
                "Fixed steps need an explicit solver, such as diffrax.Tsit5(). With no diffusion, "
                "you can leave substeps out."
            )
        if parts and (step is None or skipped is None):
            raise ValueError(
                "With fixed steps, transient and dt set how many steps there are, so they cannot be traced. "
                "Leave transient out, and drop the first samples."
            )
        parts = parts and max(1, math.ceil(skipped / step))  # type: ignore[operator]
        method = Method(solver, tolerance or _FIXED_STEP_TOLERANCE, 0, whole_number(substeps, "substeps"))
    states = integrate(
        equation, state, jnp.asarray(dt, real), samples, jnp.asarray(transient, real), parts, method
    )
    finite = concrete(jnp.isfinite(states).reshape(samples, -1).all(1))
    if finite is not None and not finite.all():
        cause, remedy = (
            f"needed over {max_steps} steps between samples",
            "a larger max_steps or a stiff solver",
        )
        if substeps is not None:
            cause, remedy = "a fixed step was too long", "or more substeps"
        raise RuntimeError(
            f"The solve failed before sample {finite.argmin()}: the state blew up, or {cause}. Check the "
            f"system and the start, or use a smaller dt, {remedy}."
        )
    return states


def _equation_of(system: System, state: Array, split: bool) -> Equation:
    """A subclass with a vector field of its own is not `split`, since that would leave its change out."""
    field: Any = system.vector_field
    rates = None
    if split and isinstance(system, Semilinear) and type(system).vector_field is Semilinear.vector_field:
        field, rates = system.nonlinear_part, system.linear_rates
    if is_users(system) or isinstance(system, VectorField):
        field = Converted.of(field, jax.ShapeDtypeStruct((), state.real.dtype), state)
    return Equation(field, state.shape, rates)


def _noise_of(diffusion: Any, key: PRNGKeyArray | None, state: Array, solver: Any) -> Noise:
    if diffusion is None or key is None:
        raise ValueError(
            "Noise needs both diffusion= and key=, such as jax.random.key(0). Give both or neither."
        )
    if isinstance(
        solver, diffrax.AbstractSRK | diffrax.ItoMilstein | diffrax.StratonovichMilstein | diffrax.EulerHeun
    ):
        raise ValueError(
            "The solver takes the drift alone, and Itô noise is added between its steps. Give one for an "
            "ODE, or leave it out."
        )

    def gains(t: Array, x: Array) -> Array:
        return jnp.asarray(diffusion(t, x) if callable(diffusion) else diffusion) * 1.0

    return Noise(Converted.of(gains, jax.ShapeDtypeStruct((), state.real.dtype), state), key)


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
