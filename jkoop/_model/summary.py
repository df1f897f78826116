"""A model in words."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from .._numerics.tolerances import HALF_THE_DIGITS, ROUND_OFF
from .._numerics.tracing import concrete, tracers
from .._reporting.status import Status
from .._reporting.text import cell, html_table, listed, rounded_to, text_table
from .fields import ModelFields
from .updated import up_to_date

_SHOWN = 12


def mode_rows(model: ModelFields) -> list[dict[str, Any]]:
    """One entry for each mode, or on real data for each conjugate pair. Plain Python values."""
    model = up_to_date(model)
    spectrum, dt = model.spectrum, float(model.dt)
    mode_mask = np.asarray(spectrum.mode_mask)
    rates, residuals = np.asarray(spectrum.rates)[mode_mask], np.asarray(spectrum.residuals)[mode_mask]
    amplitudes = np.asarray(spectrum.amplitudes, float)[mode_mask] * float(model.scaling.unit)
    trusted = np.asarray(spectrum.trusted)[mode_mask]
    errors = jax.tree.map(lambda part: np.asarray(part, float)[mode_mask], model.standard_errors)
    intervals = {name: bounds[mode_mask] for name, bounds in intervals_of_modes(model).items()}
    rows, spare = [], list(range(len(rates)))
    while spare:
        index = spare.pop(0)
        rate, amplitude, parts = rates[index], amplitudes[index], 1
        twins = [i for i in spare if abs(rates[i].conjugate() - rate) < 1e-3 * abs(rate.imag)]
        if model.origin.real and twins:
            twin = min(twins, key=lambda i: abs(rates[i].conjugate() - rate))
            spare.remove(twin)
            amplitude, parts = amplitude + amplitudes[twin], 2
        angle = 0.0 if abs(rate.imag) < ROUND_OFF(rates) else float(rate.imag)
        frequency = (abs(angle) if model.origin.real else angle) / (2 * np.pi * dt)
        rows.append(
            {
                "period": 1 / abs(frequency) if frequency else None,
                "frequency": frequency,
                "growth_rate": float(rate.real) / dt,
                "amplitude": float(amplitude),
                "residual": float(residuals[index]),
                "damping_ratio": float(-rate.real / abs(rate)) if frequency else None,
                "trusted": bool(trusted[index]),
                "frequency_error": float(errors.frequencies[index]),
                "growth_rate_error": float(errors.growth_rates[index]),
                "amplitude_error": float(errors.amplitudes[index]) * parts,
                "damping_ratio_error": float(errors.damping_ratios[index]) if frequency else None,
            }
        )
        for name, bounds in intervals.items():
            mirrored = name == "frequency" and model.origin.real and angle < 0
            low, high = sorted(-bounds[index] if mirrored else bounds[index])
            rows[-1] |= {f"{name}_low": float(low), f"{name}_high": float(high)}
    return sorted(rows, key=lambda row: -row["amplitude"])


def intervals_of_modes(model: ModelFields) -> dict[str, np.ndarray]:
    """A bootstrap's, by the name of their column. A fit with a horizon has those of its forecast alone."""
    if model.intervals is None or np.isnan(model.intervals.growth_rates).all():
        return {}
    bounds = {"frequency": model.intervals.frequencies, "growth_rate": model.intervals.growth_rates}
    return {name: np.asarray(ends, float) for name, ends in bounds.items()}


def _measured(mode: dict[str, Any], name: str, most_digits: int) -> str:
    value, error = mode[name], mode[f"{name}_error"]
    if f"{name}_low" in mode:
        low, high = mode[f"{name}_low"], mode[f"{name}_high"]
        texts = (rounded_to(number, (high - low) / 2, most_digits) for number in (value, low, high))
        return "{} [{}, {}]".format(*texts)
    if value is None or not error > 0:
        return cell(value, most_digits)
    return f"{rounded_to(value, error, most_digits)} ± {rounded_to(error, error, 2)}"


def _cells(mode: dict[str, Any]) -> list[str]:
    period = mode["period"]
    return [
        cell(None) if period is None else rounded_to(period, mode["frequency_error"] * period**2, 7),
        _measured(mode, "frequency", 7),
        _measured(mode, "growth_rate", 4),
        _measured(mode, "amplitude", 5),
        cell(mode["residual"], 2),
        _measured(mode, "damping_ratio", 3),
        cell(mode["trusted"]),
    ]


def _above_round_off(error: Any) -> str:
    """The error is the root of a difference of squares, so it is shown only down to that floor."""
    least = 10 * HALF_THE_DIGITS(error)
    return f"{float(error):.2g}" if not float(error) < least else f"under {least:.0e}"


def _member_rows(models: ModelFields) -> list[list[str]]:
    """The first few members of a batch, each with its strongest mode."""
    rows = [["member", "delays", "rank", "frequency", "growth rate", "closure error", "status"]]
    parts = (models.basis.half_width, models.active, models.eigenvalues, models.closure_error, models.status)
    for index in itertools.islice(np.ndindex(models.batch_shape), _SHOWN):
        half_width, active, eigenvalues, error, status = (np.asarray(part)[index] for part in parts)
        numbers = (eigenvalues[0].imag / (2 * np.pi), eigenvalues[0].real, error)
        sizes = (", ".join(map(str, index)), f"{2 * half_width + 1:.0f}", str(active.sum()))
        rows.append([*sizes, *(cell(float(x)) for x in numbers), str(Status(int(status)).name)])
    more = math.prod(models.batch_shape) - _SHOWN
    return rows + [[f"{more} more", *[""] * 6]] * (more > 0)


def describe(model: ModelFields, shown: int | None = _SHOWN) -> tuple[list[str], list[list[str]]]:
    """A heading and the rows of a table."""
    shape = f"rank {model.rank}, {model.delays} delays, {model.channels} channel{'s' * (model.channels > 1)}"
    status = concrete(model.status)
    if status is None or tracers(model):
        return [f"Model: {shape} (traced)"], []
    if status.ndim:
        return [f"Model: {shape} (a batch of {status.shape})"], _member_rows(model)
    unit = model.time_unit
    heading = [
        f"Model: {shape}, dt {float(model.dt):.6g}{f' {unit}' if unit else ''}",
        f"  estimator {model.estimator}, closure error {_above_round_off(model.closure_error)}",
        *(
            [f"  dead time {listed([cell(float(t)) for t in model.dead_time])}"]
            if model._dead_samples
            else []
        ),
        *([f"  closed by {model.closure.describe()}"] if model.closure else []),
        *([f"  status {Status(int(status)).name}"] if status else []),
        *(f"  {note}" for note in model.notes),
    ]
    if Status.DEFECTIVE in Status(int(status)):
        return heading, []
    modes = mode_rows(model)
    names = [f"period ({unit})" if unit else "period", "frequency", "growth rate", "amplitude", "residual"]
    names += ["damping ratio", "trusted"]
    rows = list(map(_cells, modes[:shown]))
    if model.intervals is not None and intervals_of_modes(model):
        heading.append(f"  brackets hold the bootstrap's {model.intervals.level:.0%} intervals")
    more = [[f"{len(modes) - len(rows)} more", *[""] * 6]] * (len(modes) > len(rows))
    return heading, [names, *rows, *more]


def as_text(model: ModelFields) -> str:
    return text_table(*describe(model))


def as_html(model: ModelFields) -> str:
    return html_table(*describe(model))
