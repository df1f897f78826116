"""Models side by side on held-out data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._hankel.blocks import chunk_samples
from .._model.apply import checked_record, coordinates, first_sample, reconstruction
from .._model.forecast import advance
from .._model.model import Model
from .._numerics.control import dynamic_slice, sequential_map
from .._numerics.dispatch import compiled
from .._numerics.linalg import squared, zero_filled
from .._numerics.namespace import xp
from .._record.record import Record
from .._support.limits import whole_number

_ORIGINS = 1000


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
    """The angles in radians between two models' spans of filters, largest first."""
    from scipy.linalg import subspace_angles

    if (first.delays, first.channels) != (second.delays, second.channels):
        raise ValueError("Principal angles need two models with the same delays and channels.")
    return subspace_angles(
        *(np.asarray(m.basis.samples).reshape(-1, m.rank)[:, np.asarray(m.active)] for m in (first, second))
    )


def compare(models: Mapping[str, Model], y: Any, *, horizon: int, start: int | None = None) -> Comparison:
    """Score models on a record that none of them was fitted to.

    The table has RMS forecast and reconstruction errors in the data's units, the relative closure error,
    the largest principal angle to the first model, and the main frequency and fastest growth of each.

    Args:
        models: The models, by name. Their windows and ranks may differ.
        y: The held-out record.
        horizon: How many samples ahead to forecast, from up to 1000 origins that all the models share.
        start: As for `Model.forecast`.
    """
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, Model) and m.input_terms is None for m in models.values())
    ):
        raise TypeError(
            'compare takes models without inputs, by name: {"learned": run.model, "svd": run.svd_model}.'
        )
    horizon, reach = whole_number(horizon, "horizon"), max(model.delays for model in models.values())
    first, errors, scores = next(iter(models.values())), {}, {}
    for name, model in models.items():
        record = checked_record(model, y)
        ends, offset = _origins(record, reach, horizon), first_sample(model, record.trajectories[0], start)
        numbers = offset + ends - record.starts[np.searchsorted(record.starts, ends - 1, side="right") - 1]
        errors[name] = np.asarray(_forecast_errors(model, record.values, ends, numbers, horizon))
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


def _origins(record: Record, reach: int, horizon: int) -> Int[np.ndarray, " origins"]:
    """The first sample of each forecast, spread evenly over those with a whole window and horizon."""
    if record.runs is None:
        raise ValueError("compare makes a table, so call it outside jit and vmap.")
    ends = np.array([end for at, size in record.runs for end in range(at + reach, at + size - horizon + 1)])
    if not len(ends):
        raise ValueError(
            f"The held-out record needs {reach + horizon} samples in a row: the longest window and the "
            "horizon."
        )
    return ends[np.unique(np.linspace(0, len(ends) - 1, _ORIGINS).round().astype(int))]


def _fit_errors(model: Model, record: Record, start: Any) -> dict[str, float]:
    parts, unit = [part.samples for part in record.trajectories], float(model.scaling.unit)
    missed = np.concatenate(
        [part - np.asarray(reconstruction(model, part, start, chunk_samples())) for part in parts]
    )
    paths = [np.asarray(path) / float(model.scaling.size) for path in coordinates(model, parts, start)]
    misfit = np.concatenate([path[1:] - path[:-1] @ np.asarray(model.step).T for path in paths])
    return {
        "closure_error": _rms(misfit) / _rms(np.concatenate(paths)),
        "reconstruction_error": unit * _rms(missed / unit),
    }


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))


@compiled
def _forecast_errors(
    model: Model, values: Array, ends: Array, numbers: Array, horizon: int
) -> Float[Array, " horizon"]:
    def error(origin: tuple[Array, Array]) -> Array:
        segment = dynamic_slice(zero_filled(values), origin[0] - model.delays, model.delays + horizon)
        miss = (
            advance(model, segment[: model.delays], origin[1], None, xp.arange(horizon))
            - segment[model.delays :]
        )
        return squared(miss / model.scaling.unit).mean(1)

    errors = model.scaling.unit * xp.sqrt(sequential_map(error, (ends, numbers), batch_size=100).mean(0))
    return xp.where(xp.isnan(errors), xp.inf, errors)
