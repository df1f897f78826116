"""Forecasts: project the last window, advance its coordinates, and read the newest sample."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._hankel.hankel import zero_filled
from .._numerics.dispatch import compiled, concrete
from .._numerics.linalg import adjoint, regress, rescaled
from .._numerics.matrix_functions import expm
from .._record.trajectory import Trajectory
from .._support.limits import require_memory, whole_number
from .._support.status import warn
from .apply import checked_record, first_sample, samples_of, to_data
from .inputs import checked_inputs
from .modal import nan_unless

if TYPE_CHECKING:
    from .model import Model


def forecast(model: "Model", history: Any, steps: int, inputs: Any, start: int | None) -> Any:
    record, steps = checked_record(model, history), whole_number(steps, "steps", least=0)
    size = 2 * steps * (model.channels + model.rank) * model.step.dtype.itemsize
    require_memory(size, f"A forecast of {steps:,} steps", "Ask for fewer steps.")
    _warn_of_blow_up(model, steps)
    results = []
    for part, drive in zip(record.trajectories, checked_inputs(model, record, inputs, steps), strict=True):
        values = advance(model, *_last_window(model, part, start), drive, steps)
        _warn_of_overflow(model, values)
        results.append(part.at(values, len(part.values)))
    return record.collect(results)


def forecast_at(model: "Model", history: Any, times: ArrayLike, start: int | None) -> Any:
    record, times = checked_record(model, history), jnp.asarray(times)
    if model.input_terms is not None:
        raise ValueError("Inputs are known at the samples only, so a model with inputs needs forecast().")
    reach = concrete(jnp.abs(times).max(initial=0) / model.dt)
    if reach is not None:
        _warn_of_blow_up(model, float(reach))
    results = []
    for part in record.trajectories:
        values = _advance_to(model, *_last_window(model, part, start), times.ravel())
        _warn_of_overflow(model, values)
        results.append(values.reshape(times.shape if part.vector else (*times.shape, -1)))
    return record.collect(results)


def _last_window(model: "Model", part: Trajectory, start: int | None) -> tuple[Any, Any]:
    window = samples_of(part)[-model.delays :]
    seen = concrete(window)
    if seen is not None and np.isnan(seen).any():
        present, needed = int((~np.isnan(seen)).sum()), max(model.rank, seen.size // 2)
        if model.input_terms is not None or present < needed:
            raise ValueError(
                f"The last window of the history has only {present} of its {seen.size} values. Forecast "
                "from an earlier point, or fill the gaps with jkoop.fill_gaps."
            )
    return window, first_sample(model, part, start) + len(part.values)


def _state(model: "Model", window: Array, end: Array) -> Inexact[Array, " rank"]:
    """The window's coordinates; by least squares on the samples present, if some are missing."""
    scaled = model.scaling.apply(window, end - model.delays + jnp.arange(model.delays)).ravel()
    present, samples = ~jnp.isnan(scaled), zero_filled(scaled)
    weights, filters = (x.reshape(-1, model.rank) for x in (model.basis.weights, model.basis.samples))
    seen = jnp.where(present[:, None] & model.active, filters, 0)
    fitted = regress((samples.conj() @ seen)[None], adjoint(seen) @ seen)[0].conj()
    state = jnp.where(model.active, jnp.where(present.all(), adjoint(weights) @ samples, fitted), 0)
    return nan_unless(present.sum() >= model.active.sum(), state)


@compiled
def advance(model: "Model", window: Array, end: Array, inputs: Array | None, steps: int) -> Array:
    """The `steps` samples after a window that ends just before sample number `end`."""
    state, readout = _state(model, window, end), model.basis.samples[-1]
    drive, direct = jnp.zeros((steps, model.rank), state.dtype), jnp.zeros((), state.dtype)
    if model.input_terms is not None and inputs is not None:
        drive, direct = model.input_terms.effects(inputs)
        readout = model.input_terms.readout
    states = jax.lax.scan(
        lambda w, push: (model.step @ w + push,) * 2, state.astype(jnp.result_type(state, drive)), drive
    )[1]
    return to_data(model, states @ readout.T + direct, end + jnp.arange(steps))


@compiled
def _advance_to(model: "Model", window: Array, end: Array, times: Array) -> Array:
    scales, steps = model.moments.scales, times.astype(model.dt.dtype) / model.dt
    state, generator = _state(model, window, end) / scales, rescaled(model.spectrum.generator, scales)
    states = jax.lax.map(lambda n: expm(generator * n, squarings=40) @ state, steps, batch_size=256) * scales
    values = states @ model.basis.samples[-1].T
    return to_data(model, values, end - 1 + steps)


def _warn_of_blow_up(model: "Model", steps: float) -> None:
    parts = [concrete(x) for x in (model.spectrum.rates, model.spectrum.residuals, model.spectrum.amplitudes)]
    rates, residuals, amplitudes = parts
    if rates is None or residuals is None or amplitudes is None or concrete(model.spectrum.defective):
        return
    # True growth shows in the record itself, so its rate stands well above the mode's residual.
    doubtful = rates.real < 3 * residuals
    growth = np.exp(np.clip(rates.real * steps, 0, 80))
    swamps = doubtful & (growth > 10) & (amplitudes * growth > amplitudes.sum())
    if swamps.any():
        warn(
            f"{swamps.sum()} spurious modes, whose growth the record does not bear out, grow up to "
            f"{growth[swamps].max():.2g}-fold over this forecast and will swamp it. Fit with "
            "estimator=jkoop.NonGrowing() or a lower rank, or drop them with model.select(max_residual=...)."
        )


def _warn_of_overflow(model: "Model", values: Array) -> None:
    seen = concrete(values)
    if seen is not None and not np.isfinite(seen).all():
        cause = "Ask for fewer steps, or fit with estimator=jkoop.NonGrowing()."
        warn(
            "The forecast is not finite. "
            f"{cause if np.any(model.active) else 'The fit failed: see model.status.'}"
        )
