"""Models side by side on held-out data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._data.aliases import RecordLike
from .._data.record import Record
from .._forecast.system import stepped, with_one
from .._forecast.windows import split_inputs
from .._model.apply import checked_record, coordinates, first_sample, reconstruction
from .._model.inputs import acting_inputs, joined, scaled_inputs
from .._model.model import Model
from .._numerics.namespace import using_numpy
from .._numerics.tracing import refuse_tracers
from .._reporting.diagnostics import public
from .._reporting.limits import whole_number
from .._subspace.hankel.blocks import chunk_samples
from .backtest import forecasts_from, rms_by_lead, shared_reach, whole_origins

_ORIGINS = 1000
"""Neighbouring forecasts err alike, so more would add little."""


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. `jkoop.plot.comparison` draws it.

    Attributes:
        models: The models, by name.
        errors: Each one's RMS forecast error from 1 to `horizon` samples ahead.
        scores: Each one's row of `table`.
    """

    models: dict[str, Model]
    errors: dict[str, Float[np.ndarray, " horizon"]]
    scores: dict[str, dict[str, Any]]

    def table(self) -> Any:
        """A pandas table with one row for each model."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.scores, orient="index")

    def __repr__(self) -> str:
        return self.table().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table().to_html(float_format="{:.4g}".format)


def principal_angles(first: Model, second: Model) -> Float[np.ndarray, " rank"]:
    """The angles in radians between two models' spans of filters, largest first.

    Args:
        first: A model.
        second: Another, with the same delays and channels.

    Returns:
        One angle for each coordinate of the smaller model. Zero is a direction that both hold.

    Raises:
        ValueError: If the delays or the channels differ.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(200))
        svd, legendre = (jkoop.fit(y, delays=8, rank=2, basis=b) for b in (None, jkoop.Legendre()))
        print(jkoop.principal_angles(svd, legendre))
        ```
    """
    from scipy.linalg import subspace_angles

    refuse_tracers((first, second), "principal_angles")
    if (first.delays, first.channels) != (second.delays, second.channels):
        raise ValueError("Principal angles need two models with the same delays and channels.")
    return subspace_angles(
        *(np.asarray(m.basis.samples).reshape(-1, m.rank)[:, np.asarray(m.active)] for m in (first, second))
    )


@public
def compare(
    models: Mapping[str, Model],
    y: RecordLike,
    *,
    horizon: int,
    inputs: RecordLike | None = None,
    start: int | None = None,
) -> Comparison:
    """Score models on a record that none of them was fitted to.

    The table has RMS forecast and reconstruction errors in the data's units, the relative closure error,
    the largest principal angle to the first model, and the main frequency and fastest growth of each.

    Args:
        models: The models, by name. Their windows and ranks may differ.
        y: The held-out record.
        horizon: How many samples ahead to forecast, from up to 1000 origins that all the models share.
        inputs: For the models that were fitted with inputs: their values over `y`.
        start: As for `Model.forecast`.

    Returns:
        A `Comparison`, which prints as a table.

    Raises:
        TypeError: If `models` is not a mapping of models.
        ValueError: If the record is shorter than the longest window and the horizon.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        models = {f"{n} delays": jkoop.fit(y[:300], delays=n, rank=2) for n in (10, 40)}
        print(jkoop.compare(models, y[300:], horizon=10))
        ```
    """
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, Model) for m in models.values())
    ):
        raise TypeError('compare takes models by name: {"learned": run.model, "svd": run.svd_model}.')
    horizon = whole_number(horizon, "horizon")
    first, errors, scores = next(iter(models.values())), {}, {}
    for name, model in models.items():
        record = checked_record(model, y)
        record = joined(record, acting_inputs(model, record, inputs if model.known_inputs else None))
        refuse_tracers(
            (model, record.values), "compare", "For errors that can be traced, use jkoop.backtest."
        )
        reach = shared_reach(list(models.values()), record, horizon)
        ends, offset = (
            whole_origins(record, reach, horizon),
            first_sample(model, record.trajectories[0], start),
        )
        ends = ends[np.unique(np.linspace(0, len(ends) - 1, _ORIGINS).round().astype(int))]
        misses = np.asarray(forecasts_from(model, record, ends, reach, horizon, start)[1])
        errors[name] = rms_by_lead(np.where(np.isnan(misses), np.inf, misses))
        unit, same_window = float(model.scaling.unit), model.delays == first.delays
        scores[name] = {
            "delays": model.delays,
            "rank": model.rank,
            "forecast_error": unit * _rms(errors[name] / unit),
            **_fit_errors(model, record, offset),
            "largest_angle": principal_angles(first, model)[0] if same_window else np.nan,
            "main_frequency": abs(float(np.asarray(model.frequencies)[0])),
            "fastest_growth": float(np.nanmax(np.asarray(model.growth_rates))),
        }
    return Comparison(dict(models), errors, scores)


def _fit_errors(model: Model, record: Record, start: Any) -> dict[str, float]:
    parts: list[Any] = [part.samples for part in record.trajectories]
    unit = float(model.scaling.unit)
    missed = np.concatenate(
        [
            part[:, : model.channels] - np.asarray(reconstruction(model, part, start, chunk_samples()))
            for part in parts
        ]
    )
    outputs, inputs = zip(*(split_inputs(part, model._input_count) for part in parts), strict=True)
    known = list(inputs) if model.known_inputs else None
    # In the core's units.
    size, model = float(model.scaling.size) * float(model.dt) ** 0.5, jax.device_get(model)
    paths, misfits = (
        [np.asarray(path) / size for path in coordinates(model, list(outputs), start, inputs=known)],
        [],
    )
    with using_numpy():
        for path, own in zip(paths, inputs, strict=True):
            drive = None if own is None else with_one(scaled_inputs(model, own[: len(path) - 1]))
            misfits.append(path[1:] - stepped(model.system, path[:-1], drive)[0])
    misfit = np.concatenate(misfits)
    return {
        "closure_error": _rms(misfit) / _rms(np.concatenate(paths)),
        "reconstruction_error": unit * _rms(missed / unit),
    }


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))
