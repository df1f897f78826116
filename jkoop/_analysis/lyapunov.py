"""Lyapunov exponents of a model's own step, by Benettin's method."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._data.aliases import RecordLike
from .._forecast.forecaster import Forecaster, as_real, like
from .._model.apply import checked_record, first_sample
from .._model.forecaster import scaled_histories
from .._model.history import whole_history
from .._model.inputs import forecasting_inputs, joined, scaled_inputs
from .._model.model import Model
from .._numerics.compilation import compiled
from .._numerics.control import scan
from .._numerics.dispatch import dispatched
from .._numerics.factorisations import qr
from .._numerics.linalg import random_matrix
from .._numerics.namespace import xp
from .._numerics.tolerances import HALF_THE_DIGITS
from .._numerics.tracing import concrete, refuse_derivative
from .._reporting.diagnostics import public, warn
from .._reporting.limits import require_memory, whole_number

_STEPS = 30_000
"""An exponent's error falls only as the root of the run's length."""
_TRANSIENT = 0.1
"""The share of the run in which the state and its tangents settle."""
_MOST_CLIPPED = 0.1
"""A run that is clipped in more of its steps has left the data, and sticks at a bound."""
_GRAZING = 0.1
"""Of the step's own size."""


@public
def lyapunov_exponents(
    model: Model,
    y: RecordLike,
    *,
    inputs: RecordLike | None = None,
    steps: int | None = None,
    start: int | None = None,
) -> Float[Array, " exponents"]:
    """The rates at which nearby runs of a model part, from the Jacobians of its step along its own run.

    A positive one is chaos. A largest one of zero is a cycle, so a model of a chaotic record has then lost
    the chaos. Those of a linear model are its growth rates. Where forecasts average several closures, these
    are the exponents of the one with most weight.

    Args:
        model: Any model.
        y: One trajectory. The model runs on from its end, or with inputs from its first window.
        inputs: For a model fitted with inputs: their values over `y`. The exponents are conditional on them.
        steps: How long the run is: by default 30,000 samples, or as long as the inputs last. The first tenth
            is not counted.
        start: As for `Model.forecast`.

    Returns:
        Up to `rank` exponents, largest first, per unit of time. The record hardly fixes the strongly negative
        ones, and those beyond the system's own dimension are the model's alone.

    Raises:
        ValueError: If the record does not suit the model, or the inputs have gaps.

    Example:
        ```python
        y = [0.3]
        for _ in range(500):
            y.append(4 * y[-1] * (1 - y[-1]))
        model = jkoop.fit(y, horizon=5)
        print(jkoop.lyapunov_exponents(model, y, steps=2000))  # the largest is near log 2
        ```
    """
    record = checked_record(model, y, forecasting=True)
    driving = forecasting_inputs(model, record, inputs)
    steps = None if steps is None else whole_number(steps, "steps", least=10)
    if model.closure is None:
        return _descending(model.growth_rates)
    size = 3 * (steps or _STEPS) * model.rank * model.dt.dtype.itemsize
    require_memory(size, f"A run of {steps or _STEPS:,} steps", "Ask for fewer steps.")
    if record.several:
        raise ValueError("A run starts from one trajectory. Pass one, or map over them.")
    refuse_derivative(
        (model, record.values, driving and driving.values),
        "The Lyapunov exponents of a closed model have no useful derivative, since that grows with the run. "
        "Differentiate the model's forecasts.",
    )
    closure, samples, ahead = (
        model.closure.single_trajectory(),
        joined(record, driving).trajectories[0].samples,
        None,
    )
    if driving is not None:
        samples, ahead = samples[: closure.memory], driving.values[closure.memory :][:steps]
        if driving.has_gaps or len(ahead) < (steps or 10):
            raise ValueError(
                f"The run needs inputs without gaps for {closure.memory + (steps or 10)} samples."
            )
    end = first_sample(model, record.trajectories[0], start) + len(samples)
    history = whole_history(model, closure, samples, end)
    exponents = _exponents(
        closure, model, history, jnp.asarray(end), ahead, (steps or _STEPS) if ahead is None else len(ahead)
    )
    if (seen := concrete(exponents)) is not None and jnp.isnan(seen).any():
        warn("The model's run diverged, so it has no exponents. Try another rank, or a longer horizon.")
    return exponents


@dispatched(cheap=True)
def _descending(values: Array) -> Array:
    return -xp.sort(-values)


@compiled
def _exponents(
    closure: Forecaster, model: Model, history: Array, end: Array, inputs: Array | None, steps: int
) -> Array:
    histories = scaled_histories(model, history[None], end[None])
    moving, fixed = eqx.partition(closure.start(histories), eqx.is_inexact_array)
    template, rebuild = ravel_pytree(moving)

    def flat(state: Any) -> tuple[Array, Any]:
        moving, fixed = eqx.partition(state, eqx.is_inexact_array)
        return as_real(ravel_pytree(moving)[0]), fixed

    def step(carry: Any, known: Any) -> tuple[Any, tuple[Array, Array]]:
        def advance(closure: Forecaster, state: Array) -> tuple[Array, Any]:
            return flat(closure.advance(eqx.combine(rebuild(like(state, template)), carry[1]), known)[0])

        # Clipping keeps the run near the data, but its Jacobian is zero, and is not the system's.
        state, fixed = advance(closure, carry[0])
        free, linear = jax.linearize(lambda now: advance(closure.unbounded(), now)[0], carry[0])
        tangents, triangle = qr(jax.vmap(linear, 1, 1)(carry[2]))
        # A run that grazes a bound and moves on, as where an attractor meets its basin's edge, is sound.
        excess = jnp.abs(free - state).max()
        clipped = excess > _GRAZING * jnp.abs(state - carry[0]).max()
        clipped &= excess > HALF_THE_DIGITS(state) * jnp.abs(state).max()
        return (state, fixed, tangents), (jnp.log(jnp.abs(jnp.diagonal(triangle))), clipped)

    # The first tangents come from changes of the history, so that none is along a constant part of the state.
    first, linear = jax.linearize(
        lambda past: flat(closure.start(like(past, histories)))[0], as_real(histories)
    )
    shape, count = as_real(histories).shape, min(model.rank, len(first), as_real(histories).size)
    changes = random_matrix(count, as_real(histories).size, first.dtype).reshape(count, *shape)
    ahead = None if inputs is None else scaled_inputs(model, inputs)[:, None]
    start = (first, fixed, qr(jax.vmap(linear, 0, 1)(changes))[0])
    carry, (logs, clipped) = scan(step, start, ahead, steps)
    exponents = -jnp.sort(-logs[int(_TRANSIENT * steps) :].mean(0)) / model.dt
    return jnp.where(jnp.isfinite(carry[0]).all() & (clipped.mean() < _MOST_CLIPPED), exponents, jnp.nan)
