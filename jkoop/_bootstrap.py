"""Intervals from refitting to the model's own signal plus resampled residuals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._bases.mixed import MixedFilters
from ._bases.sampled import SampledFilters
from ._estimators.refined import Refined
from ._fit import fit
from ._hankel.blocks import chunk_samples
from ._hankel.hankel import zero_filled
from ._limits import require_memory, whole_number
from ._model.apply import checked, reconstruction
from ._model.forecast import advance
from ._model.modal import or_nan
from ._model.model import Intervals, Model
from ._status import Status
from ._tracing import compiled, concrete


def bootstrap(
    model: Model,
    y: Any,
    *,
    key: PRNGKeyArray | None = None,
    draws: int = 200,
    level: float = 0.9,
    steps: int = 0,
    block: int | None = None,
) -> Model:
    """The same model, with `intervals` for its frequencies, growth rates and forecast.

    Each draw adds resampled blocks of the residual to the reconstruction, and fits that as the model was
    fitted. The intervals cover noise, not a wrong model, and are too narrow where the noise is
    concentrated near the modes' own frequencies.

    Args:
        model: A model from `fit`, `sweep`, `learn` or `refine`. Learned filters are held fixed.
        y: The record that it was fitted to.
        key: The same key gives the same intervals.
        draws: How many refits to make, in batches under `vmap`.
        level: The probability that each interval should cover.
        steps: How many samples after `y` get an interval. These include the noise of the samples themselves.
        block: Consecutive residuals that are drawn together. By default the cube root of the length.
    """
    record = checked(model, y)
    draws, steps = whole_number(draws, "draws", least=2), whole_number(steps, "steps", least=0)
    if not 0 < level < 1:
        raise ValueError(f"level is a probability such as 0.9, not {level}.")
    if model.input_terms is not None or isinstance(model.basis, MixedFilters) or (steps and record.several):
        raise ValueError(
            "bootstrap needs a model without inputs, before any select, and for a forecast one trajectory."
        )
    status = concrete(model.status)
    if (
        status is not None
        and status & Status.GAPS_FILLED.value
        and not record.whole_windows(model.delays + model.rank)
    ):
        raise ValueError(
            "The model was fitted after filling gaps. Pass jkoop.fill_gaps(y, delays=...) as the record."
        )
    block = round(record.length ** (1 / 3)) if block is None else whole_number(block, "block")
    each = (
        16 * record.length * record.channels + 6 * min(model.delays * record.channels, 1024) ** 2
    ) * record.dtype.itemsize
    each *= model.rank if isinstance(model.rule, Refined) else 1
    require_memory(
        each + draws * (steps * record.channels + model.rank) * 64,
        f"{draws:,} draws",
        "Ask for fewer draws or steps.",
    )
    batch = max(size for size in range(1, int(np.clip(5e8 // each, 1, 50)) + 1) if draws % size == 0)
    parts = [
        np.asarray(part) if isinstance(part, np.memmap) else part for part in record.split(record.values)
    ]
    key = jax.random.key(0) if key is None else key
    intervals = _intervals(model, parts, key, draws, batch, level, steps, block, chunk_samples())
    if steps and record.trajectories[0].vector:
        intervals = dataclasses.replace(intervals, forecast=intervals.forecast[:, 0])  # type: ignore[index]
    return dataclasses.replace(model, intervals=intervals)


def _refit(model: Model, parts: list[Array]) -> Model:
    if isinstance(model.rule, Refined):
        from ._refine import refine

        return refine(model, parts)
    basis = None if isinstance(model.basis, SampledFilters) else model.basis
    settings = dict(
        delays=model.delays, rank=model.rank, estimator=model.rule, preprocess=model.scaling.choice
    )
    return fit(parts, model.dt, basis=basis, **settings)  # type: ignore[arg-type]


@compiled
def _intervals(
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
    signal = jnp.concatenate([reconstruction(model, part, jnp.int32(0), chunk) for part in parts])
    residual = jnp.concatenate(parts) - signal
    present = ~jnp.isnan(residual).any(1)
    # The reconstruction absorbs part of the noise: on average 4/3 of the share that a window's projection does.
    absorbed = jnp.minimum(4 / 3 * model.active.sum() / (model.delays * model.channels), 0.5).astype(
        model.dt.dtype
    )
    pool, length = (
        zero_filled(residual)[jnp.argsort(~present, stable=True)] / jnp.sqrt(1 - absorbed),
        len(signal),
    )

    def forecast(model: Model, values: Array) -> Array:
        return advance(model, values[-model.delays :], jnp.int32(length), None, steps)

    def draw(key: Array) -> tuple[Array, Array]:
        starts = jax.random.randint(key, (-(-(length + steps) // block), 1), 0, present.sum())
        noise = pool[(starts + jnp.arange(block)).ravel() % present.sum()]
        values = signal + noise[:length]
        other = _refit(model, jnp.split(values, np.cumsum([len(part) for part in parts[:-1]], dtype=int)))
        distance = jnp.where(
            other.spectrum.genuine, jnp.abs(model.spectrum.rates[:, None] - other.spectrum.rates), jnp.inf
        )
        return other.spectrum.rates[distance.argmin(1)], forecast(other, values) - noise[
            length : length + steps
        ]

    rates, forecasts = jax.lax.map(draw, jax.random.split(key, draws), batch_size=batch)

    def around(estimate: Array, errors: Array) -> Float[Array, "... 2"]:
        """The draws stand to the model as the model does to the truth, which corrects its bias too."""
        if jnp.iscomplexobj(estimate):
            return jax.lax.complex(around(estimate.real, errors.real), around(estimate.imag, errors.imag))
        ends = jnp.array([1 + level, 1 - level], estimate.dtype) / 2
        return jnp.moveaxis(estimate - jnp.quantile(errors, ends, axis=0), 0, -1)

    bounds = (
        or_nan(model.spectrum.genuine, around(model.spectrum.rates, rates - model.spectrum.rates)) / model.dt
    )
    ahead = (
        around(forecast(model, jnp.concatenate(parts)), forecasts - forecast(model, signal))
        if steps
        else None
    )
    return Intervals(level, bounds.imag / (2 * jnp.pi), bounds.real, ahead)
