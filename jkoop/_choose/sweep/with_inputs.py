"""A sweep with inputs. Its cells share nothing, since each minimises a prediction error of its own."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._data.record import Record
from ..._estimate.closed import ClosedPlan
from ..._estimate.inputs.plan import InputPlan, spare_windows
from ..._forecast.forecaster import Forecaster
from ..._forecast.held_out import HeldOut
from ..._forecast.simulations import spreads
from ..._forecast.windows import split_inputs
from ..._model.forecaster import held_out_forecasts
from ..._model.inputs import joined
from ..._model.model import Model
from ..._model.plan import Choice, Problem, estimate
from ..._numerics.control import as_complex
from ..._numerics.dispatch import dispatched
from ..._numerics.linalg import nan_unless
from ..._numerics.namespace import xp
from ..._reporting.diagnostics import gathered
from ..._reporting.progress import progress_bar
from ..._reporting.status import Status, flag
from ..inputs.choice import choose_with_inputs
from ..request import Request
from .cells import Sizes, SweptRecord, durations
from .prepare import ORIGINS, Cut
from .program import Cells, cell_of, widened


def cells_with_inputs(
    problem: Problem, request: Request, sizes: Sizes, closures: Sequence[Forecaster]
) -> dict[str, Any]:
    """The fields of a grid. Each cell is fitted to the whole record, and again before the cut."""
    assert problem.inputs is not None and request.horizon is not None
    windows, ranks, cut, horizon = sizes.delays.tolist(), sizes.ranks.tolist(), sizes.cut, request.horizon
    cells, closed = [], []
    with gathered(), progress_bar(len(windows) * len(ranks), "sweep", problem.progress, "cells") as bar:
        for delays, rank in itertools.product(windows, ranks):
            choice = _choice(problem, request._replace(delays=delays, rank=rank, horizon=None))
            model = (
                choice
                and estimate(choice._replace(problem=choice.problem._replace(fixed_shapes=True))).judged
            )
            errors = choice and _held_out_errors(choice, closures, cut, horizon)
            cells.append(_cell(model, errors and errors[0], rank, max(ranks), problem.dt))
            closed.append(errors[1:] if errors else [np.full((), np.nan, problem.dt.dtype)] * len(closures))
            bar.update()
    joint = joined(problem.record, problem.inputs)
    every, closed_error = _on_grid(cells, closed, (len(windows), len(ranks)))
    return every._asdict() | dict(
        mean_error=_error_of_the_mean(joint.values, problem.inputs.channels, cut, horizon),
        closed_error=closed_error,
        taus=durations((sizes.delays.astype(problem.dt.dtype) - 1) / 2, problem.dt),
        swept=SweptRecord.of(problem, request),
    )


def _choice(problem: Problem, request: Request) -> Choice | None:
    """None if the record is too short for the window."""
    rows = request.delays * problem.record.channels
    choice = choose_with_inputs(problem, request._replace(rank=min(request.rank, rows)))
    return choice if _fits(choice.plan, choice.problem) else None


def _fits(plan: Any, problem: Problem) -> bool:
    joint = plan.joint(problem._replace(fixed_shapes=True))
    return spare_windows(joint, joint.channels - problem.record.channels, plan.delays) >= plan.rank


def _before(record: Record, end: int) -> Record:
    values = record.values[:end]
    return Record.of([part for part in record.split(values) if len(part)])


def _held_out_errors(
    choice: Choice, closures: Sequence[Forecaster], cut: Cut, horizon: int
) -> list[Array] | None:
    """That of the linear model, and then with each closure. None if the window cannot be scored."""
    plan, problem, end = choice.plan, choice.problem._replace(fixed_shapes=True), int(cut.position)
    assert isinstance(plan, InputPlan) and problem.inputs is not None
    early = problem._replace(
        record=_before(problem.record, end), inputs=_before(problem.inputs, end), progress=False
    )
    if plan.delays > cut.reach or not _fits(plan, early):
        return None
    found, values = plan.estimate(early), plan.joint(problem).values
    every = [found, *(ClosedPlan(plan, closure).after(found, early) for closure in closures)]
    return [_error(one.model, values, cut, horizon) for one in every]


def _held_out(values: Array, inputs: int, cut: Cut, horizon: int) -> HeldOut:
    index = xp.arange(len(values))
    allowed = (index >= cut.position + cut.reach) & (index + horizon <= len(values))
    return HeldOut.among(values, allowed, reach=cut.reach, leads=horizon, origins=ORIGINS, inputs=inputs)


@dispatched
def _error(model: Model, values: Array, cut: Cut, horizon: int) -> Float[Array, ""]:
    held_out, unit = _held_out(values, model._input_count, cut, horizon), model.scaling.unit
    error = unit * held_out.rms(held_out_forecasts(model, held_out), unit[None])
    return nan_unless(held_out.scored.any() & model.active.any(), error)


@dispatched
def _error_of_the_mean(values: Array, inputs: int, cut: Cut, horizon: int) -> Float[Array, ""]:
    outputs = split_inputs(values, inputs)[0]
    mean = xp.nanmean(nan_unless(xp.arange(len(values)) < cut.position, outputs), 0)
    unit = spreads(outputs).max(keepdims=True)
    return unit[0] * _held_out(values, inputs, cut, horizon).rms(mean, unit)


@dispatched(cheap=True)
def _cell(model: Model | None, error: Array | None, rank: int, highest: int, dt: Array) -> Cells:
    nan = xp.full_like(dt, xp.nan)
    error = nan if error is None else error
    if model is not None:
        cell = cell_of(model, error, ~xp.isnan(error))
        return widened(
            cell._replace(status=cell.status | flag(model.rank < rank, Status.RANK_REDUCED)), highest
        )
    none = nan[None][:0]
    failed = Cells(
        eigenvalues=as_complex(none, none),
        singular_values=none,
        amplitudes=none,
        residuals=none,
        closure_error=nan,
        antisymmetry_defect=nan,
        forecast_error=nan,
        status=flag(True, Status.TOO_FEW_WINDOWS | Status.UNSCORED),
    )
    return widened(failed, highest)


@dispatched(cheap=True)
def _on_grid(
    cells: list[Cells], closed: list[list[Array]], shape: tuple[int, int]
) -> tuple[Cells, Array | None]:
    stacked = jax.tree.map(lambda *parts: xp.stack(parts).reshape(*shape, *parts[0].shape), *cells)
    return stacked, xp.stack([xp.stack(errors) for errors in closed]).reshape(*shape, -1) if closed[
        0
    ] else None
