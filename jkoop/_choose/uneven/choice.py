"""The plan of a record at uneven times."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from ..._data.irregular import Uneven
from ..._data.record import checked_step
from ..._estimate.uneven import LEAST_LEVEL, LineStatistics, UnevenPlan
from ..._model.origin import Origin
from ..._model.plan import Choice, Problem
from ..._model.uneven import weights_of
from ..._numerics.linalg import squared
from ..._numerics.namespace import using_numpy
from ..._numerics.precision import in_precision
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete
from .noise import standing_of
from .periodogram import MOST_FREQUENCIES, OVERSAMPLING, default_band
from .periods import Fitted, Period, Samples
from .search import find_periods, with_aliases_weighed

_FEWEST_SAMPLES, _MOST_DELAYS = 12, 1024
_FIRST_SCATTER = 0.1
"""As a share of the record's spread. While lines are missing, the misfit is not that of the errors alone."""
_SLOW_MARGIN, _FEWEST_CYCLES = 30, 3
"""A line that makes fewer cycles looks much like red noise, and needs so many times the power."""


def choose_uneven(record: Uneven) -> Choice:
    values = concrete(record.values)
    if values is None:
        raise ValueError(
            "Choosing sets array shapes, so fit one record outside jit and vmap, and call that model's refit "
            "inside."
        )
    whole = ~np.isnan(values).any(1)
    if whole.sum() < _FEWEST_SAMPLES:
        raise ValueError(
            f"A fit at uneven times needs {_FEWEST_SAMPLES} samples, and has {whole.sum()}. Use a longer "
            "record."
        )
    times, values = (
        record.times[whole] - record.times[whole][0],
        values[whole].astype(np.result_type(values, float)),
    )
    errors, band = None if record.errors is None else record.errors[whole], record.band or default_band(times)
    if (band[1] - band[0]) * times[-1] * OVERSAMPLING > 10 * MOST_FREQUENCIES:
        raise ValueError(
            f"The band holds {(band[1] - band[0]) * times[-1]:.2g} cycles over the record, which is too "
            "many. Narrow it, and check that it is in cycles per unit of the times."
        )
    step = 0.25 / band[1]
    with using_numpy(), serial_blas():
        plan, step, remarks = _plan(times, values, errors, band, step)
    per = f" per {record.unit}" if record.unit else ""
    notes = [
        f"uneven times; the band is {band[0]:.4g} to {band[1]:.4g} cycles{per}"
        + ", chosen from them" * (record.band is None)
    ]
    notes += [repeats_note(record.repeats)] * bool(record.repeats) + remarks
    layout, dt = record.layout, checked_step(step, record.layout.dtype)[0]
    # The rates are for one step, which must be the very one that the model has.
    prior = dataclasses.replace(plan.prior, rates=plan.prior.rates * (float(dt) / step))
    shape = None if layout.absent is None else layout.shape
    origin = Origin(layout.dtype.kind != "c", record.unit, layout.columns, shape=shape, absent=layout.absent)
    plan = jax.device_put(in_precision(dt.dtype, dataclasses.replace(plan, prior=prior)))
    given: Any = record
    return Choice(plan, Problem(given, dt, origin), tuple(notes))


def repeats_note(count: int) -> str:
    return f"{count} times are repeated, and of each the later row counts"


def _plan(
    times: np.ndarray, values: np.ndarray, errors: np.ndarray | None, band: tuple[float, float], step: float
) -> tuple[UnevenPlan, float, list[str]]:
    """Also a step at which no harmonic aliases, and any remarks."""
    size = np.abs(values).max(0) + 1e-300
    spreads = size * (values / size).std(0)
    gains = 1 / np.where(spreads > 1e-14 * size, spreads, size)
    scatter, speeds = (
        _FIRST_SCATTER * spreads.mean(),
        (2 * np.pi * band[0] * step, 2 * np.pi * band[1] * step),
    )
    samples = Samples(times / step, (values - values.mean(0)) * gains, weights_of(errors, scatter), speeds)
    fitted = find_periods(samples)

    residual = fitted.fit.residual / gains
    if errors is not None:
        scatter = _scatter(squared(residual).mean(1) / (1 - len(fitted.prior.rates) / len(times)), errors)
    noises = np.sqrt(squared(fitted.fit.residual).mean(0)) + 1e-6
    gains = gains * noises.min() / noises
    samples = samples._replace(values=(values - values.mean(0)) * gains, weights=weights_of(errors, scatter))
    fitted = Fitted.of(samples, fitted.periods)

    # Slow lines stay to carry a trend, and if nothing stands out the first period stays as the best guess.
    stands_out, levels = standing_of(samples, fitted)
    is_slow = np.array([_is_slow(period, samples.span) for period in fitted.periods], bool)
    kept = np.flatnonzero(stands_out | is_slow | ((np.arange(len(is_slow)) == 0) & ~stands_out.any()))
    kept = kept[np.argsort(is_slow[kept], stable=True)]
    fitted, rivals = with_aliases_weighed(samples, Fitted.of(samples, [fitted.periods[n] for n in kept]))
    statistics = LineStatistics.of(fitted.fit, fitted.prior)
    thresholds = samples.threshold * np.where(is_slow[kept], _SLOW_MARGIN, 1)
    thresholds[~stands_out[kept] | np.array([rival is not None for rival in rivals], bool)] = np.inf
    remarks = [
        f"the period {_length(own, step)} has an alias at {_length(rival, step)} that fits about as well, so "
        "neither is trusted"
        for own, rival in zip(fitted.periods, rivals, strict=True)
        if rival is not None
    ]

    finer = max(np.abs(fitted.prior.rates.imag).max() / (np.pi / 2), 1)
    level = squared(fitted.fit.amplitudes[0] + values.mean(0) * gains).sum() / abs(fitted.fit.inverse[0, 0])
    plan = UnevenPlan(
        prior=dataclasses.replace(fitted.prior, rates=fitted.prior.rates / finer),
        periods=fitted.owners[:, None] == fitted.owners,
        thresholds=np.append(thresholds, 0)[fitted.owners],
        colours=np.maximum(np.append(levels[kept] / statistics.variance, 1), 1)[fitted.owners],
        gains=gains,
        scatter=np.asarray(scatter),
        delays=int(np.clip(samples.span * finer / 4, 2 * len(fitted.owners) + 2, _MOST_DELAYS)),
        has_constant=bool(level > LEAST_LEVEL * statistics.variance or is_slow.any() or not len(kept)),
    )
    return plan, step / finer, remarks


def _length(period: Period, step: float) -> str:
    return f"{2 * np.pi * step / abs(period.rate.imag):.7g}"


def _is_slow(period: Period, span: float) -> bool:
    return abs(period.rate.imag) < 2 * np.pi * _FEWEST_CYCLES / span + 2 * abs(period.rate.real)


def _scatter(squares: np.ndarray, errors: np.ndarray) -> float:
    """What must be added to the errors, in squares, for the residual to have their size."""
    least = 1e-3 * (errors.mean() or np.sqrt(squares.mean()))

    def excess(scatter: float) -> float:
        return float((squares / (errors**2 + scatter**2)).mean() - 1)

    return brentq(excess, least, 2 * np.sqrt(squares.max())) if least and excess(least) > 0 else least
