"""Intervals from refitting to the model's own signal plus resampled residuals."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from ..._choose.search.identify import search
from ..._choose.search.screen import screen
from ..._data.aliases import RecordLike
from ..._data.record import Record
from ..._data.trajectory import as_array
from ..._estimate.modes.plan import ModePlan
from ..._estimate.refined import RefinementPlan
from ..._estimate.relaxation import RelaxationPlan
from ..._model.apply import checked_record, reconstruction, with_forecast_shape
from ..._model.fields import Intervals
from ..._model.forecaster import forecast_one, forecaster_of
from ..._model.inputs import acting_inputs, input_record, joined
from ..._model.model import Model
from ..._model.plan import plan_of
from ..._model.refit import refit
from ..._model.select import SelectionPlan
from ..._model.updated import up_to_date
from ..._numerics.compilation import compiled
from ..._numerics.control import as_complex, stop_gradient
from ..._numerics.dispatch import dispatched
from ..._numerics.factorisations import eigh
from ..._numerics.linalg import adjoint, nan_unless, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete, is_tracing, refuse_derivative
from ..._reporting.diagnostics import gathered, public
from ..._reporting.limits import require_memory, whole_number
from ..._reporting.status import Status
from ..._subspace.hankel.blocks import chunk_samples, correlate
from ..._subspace.spectrum import nearest_rates, paired_modes
from .paired_blocks import paired_errors
from .sieve import Sieve, sieve_draws


@public
def bootstrap(
    model: Model,
    y: RecordLike,
    *,
    inputs: RecordLike | None = None,
    key: PRNGKeyArray | None = None,
    draws: int = 200,
    level: float = 0.9,
    steps: int = 0,
    block: int | None = None,
) -> Model:
    """The same model, with `intervals` for its frequencies, growth rates and forecast.

    Each draw makes a new record, and fits it as the model was fitted. In white noise, and under `jit`, the
    record is the reconstruction plus resampled blocks of the residual. Where the noise is coloured,
    changes its level or drives the modes, and for a model made with no settings, it is the record's lines
    plus a draw from a long autoregression (the sieve bootstrap). A driven mode's interval always comes from
    an unbiased estimator, so it need not hold a biased model's own value. With inputs, the record is long
    blocks of the data, each with its own inputs.

    Args:
        model: A model from `fit`, `sweep`, `learn` or `refine`. Learned filters are held fixed. After
            `select`, the whole model is resampled, and each interval is put around the selection's own value.
        y: The record that it was fitted to.
        inputs: For a model fitted with inputs: their values over `y`, and then over any `steps`.
        key: The same key gives the same intervals.
        draws: How many refits to make, in batches under `vmap`.
        level: The probability that each interval should cover.
        steps: How many samples after `y` get an interval. These include the noise of the samples themselves.
        block: Resample blocks of this length, whatever the noise. By default the cube root of the length,
            or with inputs a fortieth of it.

    Returns:
        The model, with `intervals` set.

    Raises:
        ValueError: If the model came from a `Family`, or if `steps` is given for a closed model.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        model = jkoop.bootstrap(jkoop.fit(y, delays=20, rank=2), y, draws=50)
        print(model.intervals.frequencies)
        ```
    """
    record = checked_record(model, y, any_length=True)
    draws, steps = whole_number(draws, "draws", least=2), whole_number(steps, "steps", least=0)
    if not 0 < level < 1:
        raise ValueError(f"level is a probability such as 0.9, not {level}.")
    if steps and record.several:
        raise ValueError("A forecast follows one trajectory. Pass one, or leave steps out.")
    driving, block = (
        acting_inputs(model, record, inputs, steps),
        None if block is None else whole_number(block, "block"),
    )
    if steps and model.closure is not None:
        raise ValueError(
            "A closed model's forecast intervals come from held-out errors. Fit with horizon=, or use "
            "jkoop.backtest(...).interval, and leave steps out here."
        )
    refuse_derivative(
        (model, record.values, driving and driving.values),
        "Bootstrap intervals have no derivative. Differentiate the model's own frequencies or forecast.",
    )
    model, status = up_to_date(model), concrete(model.status)
    key, plan = jax.random.key(0) if key is None else key, plan_of(model).for_spectrum()
    if isinstance(plan, SelectionPlan):
        past = driving and _over(record, input_record(record, inputs, steps))
        with gathered():  # the fit has said all that a refit would
            whole = refit(model, record, past, plan.inner.for_spectrum())
        whole = bootstrap(
            whole, record, inputs=inputs, key=key, draws=draws, level=level, steps=steps, block=block
        )
        both = [as_array(one.forecast(record, steps, inputs=inputs)) for one in (model, whole) if steps]
        return dataclasses.replace(model, intervals=_around_selection(model, whole, both))
    if driving is not None:
        ahead = driving.values[record.length :] if steps else None
        with serial_blas():
            rate_errors, forecast, forecast_errors = paired_errors(
                model, joined(record, driving), ahead, key, draws, block
            )
        estimates = (model.spectrum.rates, forecast, rate_errors, forecast_errors)
        return _with_intervals(model, _basic_intervals(model, *estimates, level), record)
    if block is None and not is_tracing() and status is not None and not record.on_disk:
        intervals = _sieve_intervals(model, record, key, draws, level, steps)
        if intervals is not None:
            return _with_intervals(model, intervals, record)
    if (
        status is not None
        and status & Status.GAPS_FILLED.value
        and not record.whole_windows(model.delays + model.rank)
    ):
        raise ValueError(
            "The model was fitted after filling gaps. Pass jkoop.fill_gaps(y, delays=...) as the record."
        )
    block = block or round(record.length ** (1 / 3))
    each = (
        16 * record.length * record.channels + 6 * min(model.delays * record.channels, 1024) ** 2
    ) * record.dtype.itemsize
    each *= model.rank if isinstance(plan, RefinementPlan | ModePlan) else 1
    require_memory(
        each + draws * (steps * record.channels + model.rank) * 64,
        f"{draws:,} draws",
        "Ask for fewer draws or steps.",
    )
    batch = -(-(draws + 1) // -(-(draws + 1) // int(np.clip(5e8 // each, 1, 50))))
    parts = record.in_memory(shortest=model.delays if plan.needs_windows else 0)
    intervals = _block_intervals(model, parts, key, draws, batch, level, steps, block, chunk_samples())
    return _with_intervals(model, intervals, record)


def _with_intervals(model: Model, intervals: Intervals, record: Record) -> Model:
    return with_forecast_shape(dataclasses.replace(model, intervals=intervals), record)


def _over(record: Record, inputs: Record) -> Record:
    """The inputs without those of any steps after the record."""
    pairs = zip(inputs.trajectories, record.lengths, strict=True)
    return Record.of([part.samples[:length] for part, length in pairs])


@dispatched(cheap=True)
def _around_selection(model: Model, whole: Model, forecasts: list[Array]) -> Intervals:
    """The whole model's intervals, moved to the selection's modes and forecast. `forecasts` are of both."""
    assert whole.intervals is not None
    spectrum, bounds = model.spectrum, whole.intervals
    places = paired_modes(spectrum.known_rates, whole.spectrum)
    shifts = nan_unless(spectrum.mode_mask, spectrum.rates - whole.spectrum.rates[places])[:, None] / model.dt
    return Intervals(
        level=bounds.level,
        frequencies=bounds.frequencies[places] + shifts.imag / (2 * np.pi),
        growth_rates=bounds.growth_rates[places] + shifts.real,
        forecast=None if bounds.forecast is None else bounds.forecast + xp.subtract(*forecasts)[..., None],
    )


def _refit(model: Model, parts: list[Any]) -> Model:
    return refit(model, parts, None, plan_of(model).for_spectrum())


def _sieve_intervals(
    model: Model, record: Record, key: Array, draws: int, level: float, steps: int
) -> Intervals | None:
    """None where blocks of the residual serve."""
    plan = plan_of(model)
    with gathered():  # the fit has said all that a refit would
        screened = screen(record.with_values(np.asarray(record.values)), model.scaling.choice)
        findings = search(screened)
        needed = findings.coloured or not findings.level.steady or isinstance(plan, ModePlan)
        if not needed or not (findings.has_candidates or isinstance(plan, RelaxationPlan)):
            return None
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        with serial_blas():
            sieve = Sieve(screened, findings, plan)
            rates, *errors = sieve_draws(model, sieve, functools.partial(_refit, model), rng, draws, steps)
        ahead = model.forecast(screened.sound.values, steps) if steps else None
    sieve.warn_of_unresolved(float(model.dt))
    return _basic_intervals(model, rates, ahead, *errors, level)


@dispatched(cheap=True)
def _basic_intervals(
    model: Model, rates: Array, forecast: Any, rate_errors: Array, forecast_errors: Any, level: float
) -> Intervals:
    """The basic bootstrap interval, which corrects the bias that noise gives an estimate."""

    def around(estimate: Array, errors: Array) -> Float[Array, "... 2"]:
        if xp.iscomplexobj(estimate):
            return as_complex(around(estimate.real, errors.real), around(estimate.imag, errors.imag))
        # Of n draws, a new one falls below the k-th with probability k / (n + 1).
        ends = ((np.array([1 + level, 1 - level]) / 2 * (len(errors) + 1) - 1) / (len(errors) - 1)).clip(0, 1)
        bounds = estimate - xp.nanquantile(errors, ends.astype(estimate.dtype), axis=0)
        return xp.moveaxis(bounds, 0, -1).astype(model.dt.dtype)

    bounds = nan_unless(model.spectrum.mode_mask, around(rates, rate_errors)) / model.dt
    ahead = None if forecast is None else around(forecast, forecast_errors)
    return Intervals(level, bounds.imag / (2 * np.pi), bounds.real, ahead)


def _restoring_filter(model: Model, block: int) -> Inexact[Array, "taps channels channels"]:
    """What makes resampled residuals as strong as the noise at every frequency.

    The reconstruction absorbs the noise near the modes' frequencies, which is the very noise that moves
    them. Resampling in blocks blurs that notch, by a triangular lag window, so that it can be divided out.
    """
    filters, size = stop_gradient(model.basis), 2 * (model.delays + block)
    synthesis, analysis = (
        jnp.fft.fft(jnp.where(model.active, part, 0), size, 0) for part in (filters.samples, filters.weights)
    )
    left = jnp.eye(model.channels, dtype=synthesis.dtype) - synthesis @ adjoint(analysis) / model.delays
    lags = np.arange(1 - block, block)
    taper = (1 - np.abs(lags) / block).astype(model.dt.dtype)[:, None, None]
    covariance = jnp.fft.ifft(left @ adjoint(left), axis=0)[lags] * taper
    wrapped = jnp.zeros((4 * block, *covariance.shape[1:]), covariance.dtype).at[lags].set(covariance)
    power, directions = jax.vmap(eigh)(jnp.fft.fft(wrapped, axis=0))
    gain = directions / jnp.sqrt(jnp.maximum(power, 0.05))[:, None] @ adjoint(directions)
    response = jnp.fft.fftshift(jnp.fft.ifft(gain, axis=0), 0)
    return adjoint(response.real if model.origin.real else response)[::-1]


@compiled
def _block_intervals(
    model: Model,
    parts: list[Array],
    key: Array,
    draws: int,
    batch: int,
    level: float,
    steps: int,
    block: int,
    chunk: int,
) -> Intervals:
    def reconstructed(part: Array) -> Array:
        return (
            reconstruction(model, part, jnp.int32(0), chunk)
            if len(part) >= model.delays
            else jnp.full_like(part, jnp.nan)
        )

    signal = jnp.concatenate([reconstructed(part) for part in parts])
    residual = jnp.concatenate(parts) - signal
    present = ~jnp.isnan(residual).any(1)
    pool = zero_filled(residual / model.scaling.gain)[jnp.argsort(~present, stable=True)]
    restoring, length = _restoring_filter(model, block), len(signal)

    def forecast(model: Model, values: Array) -> Array:
        history = values[-model.delays :]
        return forecast_one(forecaster_of(model), model, history, jnp.int32(length), steps, None)

    def draw(task: tuple[Array, Array]) -> tuple[Array, Any]:
        starts = jax.random.randint(
            task[0], ((length + steps + len(restoring)) // block + 1, 1), 0, present.sum()
        )
        noise = pool[(starts + jnp.arange(block)).ravel() % present.sum()]
        noise = task[1] * model.scaling.gain * correlate(restoring, noise, chunk)
        values = signal + noise[:length]
        other = _refit(model, jnp.split(values, np.cumsum([len(part) for part in parts[:-1]], dtype=int)))
        miss = forecast(other, values) - noise[length : length + steps] if steps else None
        return nearest_rates(model.spectrum, other.spectrum), miss

    # The first draw has no noise. It is the truth that the others are measured from.
    count = -(-(draws + 1) // batch) * batch
    tasks = (jax.random.split(key, count), jnp.arange(count) > 0)
    results = jax.lax.map(draw, tasks, batch_size=batch)
    rate_errors, forecast_errors = jax.tree.map(lambda x: x[1 : draws + 1] - x[0], results)
    ahead = forecast(model, jnp.concatenate(parts)) if steps else None
    return _basic_intervals(model, model.spectrum.rates, ahead, rate_errors, forecast_errors, level)
