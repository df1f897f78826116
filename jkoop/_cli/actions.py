"""What each subcommand does."""

import json
import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import jkoop

from .._choose.horizon.choice import SHORTEST
from .._choose.settings import default_grid
from .._data.irregular import Uneven, index_of, is_uneven
from .._data.record import Record
from .._data.trajectory import Trajectory, is_pandas
from .._files.atomic import replacing
from .._model.summary import describe, mode_rows
from .._reporting.text import text_table
from .demo import tour

_FIGURES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def demo(arguments: Namespace) -> None:
    _check_outputs(None, arguments.plot)
    _write_figure(arguments.plot, tour)


def analyze(arguments: Namespace) -> None:
    _check_outputs(arguments.file, arguments.plot, arguments.save, arguments.forecast)
    if arguments.steps is not None and (arguments.forecast is None or arguments.steps < 1):
        raise ValueError("--steps is the length of the forecast: give 1 or more, and --forecast FILE.")
    y, inputs, facts = _read(arguments, arguments.input)
    if arguments.errors or arguments.band:
        y = _as_irregular(y, arguments)
    if arguments.forecast and is_uneven(y):
        raise ValueError("--forecast needs a grid of times. Add --resample, or use the model's forecast_at.")
    if arguments.forecast and inputs is not None:
        arguments.steps = _steps_with_inputs(y, inputs, arguments.steps)
    sizes = {"delays": arguments.delays, "rank": arguments.rank}
    model = jkoop.fit(y, arguments.dt, inputs=inputs, **sizes, **_settings(arguments))
    if arguments.forecast:
        _write_forecast(arguments.forecast, model, y, inputs, arguments)
    _finish(arguments, model, facts, lambda: jkoop.plot.overview(model, y))


def sweep(arguments: Namespace) -> None:
    _check_outputs(arguments.file, arguments.plot, arguments.save)
    y, _, facts = _read(arguments, None)
    delays, ranks = default_grid(Record.of(y))
    delays, ranks = sum(arguments.delays or [delays], []), sum(arguments.ranks or [ranks], [])
    grid = jkoop.sweep(
        y, arguments.dt, delays=delays, ranks=ranks, horizon=arguments.horizon, **_settings(arguments)
    )
    if not arguments.json:
        print(grid)
    cells = {"horizon": grid.horizon, "cells": grid.table().to_dict("records")}
    _finish(arguments, grid.best(), facts | cells, lambda: jkoop.plot.sweep_overview(grid))


def _settings(arguments: Namespace) -> dict[str, Any]:
    name = arguments.estimator and arguments.estimator.title().replace("-", "")
    preprocess = jkoop.Preprocess(arguments.center, arguments.detrend, arguments.scale)
    return {
        "estimator": name and getattr(jkoop, name)(),
        "preprocess": None if preprocess == jkoop.Preprocess() else preprocess,
        "progress": None if sys.stderr.isatty() else False,
    }


def _check_outputs(source: str | None, figure: str | None, *others: str | None) -> None:
    """Before the work, so that a slip costs neither time nor data."""
    if figure and Path(figure).suffix.lower() not in ("", *_FIGURES):
        raise ValueError(f"Cannot draw {figure}: end its name with one of {', '.join(_FIGURES)}.")
    outputs = (figure, *others)
    paths = [Path(name).resolve() for name in (source, *outputs) if name]
    if len(set(paths)) < len(paths):
        raise ValueError("An output would overwrite the data file or another output. Give each its own name.")
    for name in filter(None, outputs):
        if not Path(name).resolve().parent.is_dir() or Path(name).is_dir():
            raise ValueError(f"Cannot write {name}: give a file's name in a folder that exists.")


def _reading_options(arguments: Namespace) -> dict[str, Any]:
    step = arguments.resample
    if isinstance(step, str) and step.replace(".", "", 1).replace("e-", "", 1).isdecimal():
        step = float(step)
    names = ("time", "dayfirst", "decimal", "encoding", "sheet")
    missing = arguments.missing or ([] if arguments.keep_fill else None)
    return {"missing": missing, "resample": step} | {name: getattr(arguments, name) for name in names}


def _as_irregular(y: Any, arguments: Namespace) -> jkoop.Irregular:
    errors = None
    if arguments.errors:
        errors = np.asarray(jkoop.read(arguments.file, arguments.errors, **_reading_options(arguments)))
    return jkoop.Irregular(index_of(y), y, errors, arguments.band)


def _read(arguments: Namespace, input_columns: list[str] | None) -> tuple[Any, Any, dict[str, Any]]:
    options = _reading_options(arguments)
    y, inputs = jkoop.read(arguments.file, arguments.column, **options), None
    if input_columns:
        y, inputs = _apart(y, jkoop.read(arguments.file, input_columns, **options), arguments.column)
    record: Record | Trajectory
    if is_uneven(y):
        record, timing = Uneven.of(y).layout, "uneven times"
    else:
        record = Record.of(y)
        dt, unit = record.time_step(arguments.dt)
        timing = f"step {dt:.6g}{f' {unit}' if unit else ''}"
        if arguments.dt is None and not (y.index.name if is_pandas(y) else y.dims[0] in y.coords):
            timing += " (no time column: set it with --dt)"
    columns, field = list(record.columns or [str(y.name)]), not is_pandas(y)
    units = {y.name: y.attrs.get("units")} if field else y.attrs.get("units", {})
    facts = {
        "columns": columns,
        "units": [units.get(name) for name in columns],
        "samples": len(record.values),
        "missing": int(np.isnan(record.values).any(1).sum()),
    }
    if inputs is not None:
        facts["inputs"] = list(map(str, inputs.columns))
    shown = [f"{n} in {units[n]}" if units.get(n) and units[n] not in n else n for n in columns[:8]]
    shown += [f"a field of shape {y.shape[1:]}"] * field
    print(
        f"Read {Path(arguments.file).name}: {', '.join(shown)}{', …' * (len(columns) > 8)}; {len(y)} "
        f"rows; {timing}; {facts['missing']} missing"
        + ("" if inputs is None else f"; inputs {', '.join(map(str, inputs.columns))}"),
        file=sys.stderr if arguments.json else sys.stdout,
    )
    return y, inputs, facts


def _apart(y: Any, inputs: Any, columns: list[str] | None) -> tuple[Any, Any]:
    """The outputs, without any column that is an input; and the inputs, as a table."""
    import pandas as pd

    if not is_pandas(y) or not is_pandas(inputs):
        raise ValueError("--input takes columns, and not a field. For a field, use jkoop.fit(y, inputs=u).")
    table, inputs = pd.DataFrame(y), pd.DataFrame(inputs)
    outputs = table.columns.difference(inputs.columns, sort=False)
    if len(outputs) < len(table.columns) and (not len(outputs) or columns not in (None, ["all"])):
        raise ValueError("A column cannot be both an input and an output. Name the outputs with --column.")
    return y if len(outputs) == len(table.columns) else y[outputs], inputs


def _history(y: Any) -> Any:
    import pandas as pd

    return y.loc[: pd.DataFrame(y).dropna(how="all").index[-1]]


def _steps_with_inputs(y: Any, inputs: Any, steps: int | None) -> int:
    ahead = int(inputs.iloc[len(_history(y)) :].notna().all(axis=1).cummin().sum())
    if ahead < (steps or 1):
        raise ValueError(
            f"A forecast needs the inputs at each of its steps, and the file has {ahead} such rows. Add rows "
            "that have the inputs, and leave their outputs empty."
        )
    return steps or ahead


def _finish(arguments: Namespace, model: jkoop.Model, facts: dict[str, Any], figure: Any) -> None:
    if arguments.save:
        jkoop.save(arguments.save, model)
    if arguments.plot:
        _write_figure(arguments.plot, figure)
    if not arguments.json:
        print(text_table(*describe(model, shown=None)))
        return
    status = [flag.name for flag in jkoop.Status(int(model.status))]
    settings = {
        "delays": model.delays,
        "rank": model.rank,
        "estimator": model.estimator,
        "status": status,
        "notes": model.notes,
    }
    result = {"dt": float(model.dt), "time_unit": model.time_unit, **facts, **settings}
    print(json.dumps(_strict(result | {"modes": mode_rows(model)}), indent=2))


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_figure(path: str, draw: Any) -> None:
    import matplotlib

    matplotlib.use("Agg")
    figure = draw()
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)
    print(f"Wrote {path}", file=sys.stderr)


def _write_forecast(path: str, model: jkoop.Model, y: Any, inputs: Any, arguments: Namespace) -> None:
    import pandas as pd

    def inert(name: Any) -> str:  # a spreadsheet would run these as formulas
        return (
            f"'{name}"
            if str(name).lstrip().startswith(("=", "+", "-", "@")) or str(name)[:1] in "\t\r"
            else str(name)
        )

    if not is_pandas(y):  # a column for each point of the field
        points = ["_".join(map(str, (y.name or "y", *point))) for point in np.ndindex(y.shape[1:])]
        kept = y.notnull().any(y.dims[0]).values.ravel()
        index = y.get_index(y.dims[0])
        index = (
            pd.Index(np.arange(len(y)) * float(model.dt), name="time")
            if hasattr(index, "calendar")
            else index
        )
        y = pd.DataFrame(y.values.reshape(len(y), -1), index, points).loc[:, kept]
    history, steps = _history(y), arguments.steps or model.delays
    past, known = (None if inputs is None else inputs.iloc[: len(history) + more] for more in (0, steps))
    if len(history) >= max(SHORTEST, 2 * (arguments.delays or 0)) or model.origin.shape:
        given = {"delays": arguments.delays, "rank": arguments.rank, **_settings(arguments)}
        model = jkoop.fit(history, arguments.dt, inputs=past, horizon=steps, **given)
        print(f"Forecast: {'; '.join(model.notes[-2:])}", file=sys.stderr)
    table = pd.DataFrame(model.forecast(history, steps, inputs=known, start=0))
    if y.index.name is None:
        table.index = table.index * (arguments.dt or 1)
    with replacing(path) as file:
        table.rename(columns=inert).to_csv(file, index_label=inert(y.index.name or "time"))
    print(f"Wrote {path}", file=sys.stderr)
