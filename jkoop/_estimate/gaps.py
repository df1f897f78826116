"""Missing samples: whole windows where there are enough, and otherwise filling by the model."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._data.aliases import RecordLike
from .._data.record import Record
from .._data.samples import interpolated
from .._data.scaling import Preprocess
from .._model.apply import reconstruction
from .._model.origin import Origin
from .._numerics.linalg import safe_divide, squared, zero_filled
from .._numerics.namespace import using_numpy, xp
from .._numerics.platform import placed_like
from .._numerics.runs import true_ahead
from .._numerics.tolerances import ABOVE_ROUND_OFF
from .._numerics.tracing import refuse_tracers, tracers
from .._reporting.diagnostics import public, warn
from .._reporting.limits import as_delays, whole_number
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.formulas import Regression
from .._subspace.hankel.blocks import chunk_samples
from .._subspace.hankel.problem import HankelProblem, on_record
from .assemble import model_in_basis
from .rank import GavishDonoho, choose_rank

_MAX_ROUNDS = 200
"""It bounds the cost where the filling converges slowly."""
_HISTORY = 5
"""Earlier rounds that Anderson's acceleration mixes."""
_MOST_POWER_MISSED = 0.06
"""That puts an amplitude off by 3%."""


def _bridged(record: Record, delays: int) -> list[tuple[int, int]]:
    """The segments longer than a window that would be whole if gaps under half a window were filled."""
    assert record.runs is not None
    starts, ends = record.runs[:, 0], record.runs.sum(1)
    trajectory = np.searchsorted(record.starts, starts, side="right")
    breaks = (starts[1:] - ends[:-1] > max(1, delays // 2)) | (np.diff(trajectory) > 0)
    bounds = zip(starts[np.append(True, breaks)], ends[np.append(breaks, True)], strict=True)
    return [(start, end) for start, end in bounds if end - start > delays]


def fillable(record: Record, delays: int) -> Bool[np.ndarray, "time channels"]:
    """The missing values in gaps of under half a window, where filling them makes a window whole."""
    inside = np.zeros((len(record.values), 1), bool)
    for start, end in _bridged(record, delays):
        inside[start:end] = True
    return np.asarray(inside & np.isnan(record.values))


def windows_once_filled(record: Record, delays: int) -> int:
    """Those that have a next sample."""
    return sum(end - start - delays for start, end in _bridged(record, delays))


def needs_filling(record: Record, delays: int, rank: int) -> bool:
    """Whether scattered gaps spoil most windows or the strongest ones, or leave too few for the rank."""
    if record.runs is None or record.on_disk:
        return False
    whole, once_filled = record.whole_windows(delays + 1), windows_once_filled(record, delays)
    if once_filled == whole or too_few_windows(whole, once_filled, rank):
        return once_filled > whole
    if tracers(record.values):  # filling has no derivative
        return False
    with using_numpy():
        return bool(misses_the_power(xp.asarray(record.values), delays))


def too_few_windows(whole: Any, once_filled: Any, rank: int) -> Any:
    return (once_filled > whole) & ((whole < once_filled / 4) | (whole < 4 * rank))


def misses_the_power(values: Inexact[Array, "time channels"], delays: int) -> Bool[Array, ""]:
    """Whether the samples in whole windows are much weaker or stronger than all, as in a ring-down.

    Amplitudes are measured on those windows.
    """
    present = ~xp.isnan(values).any(1)
    covered = true_ahead(present) + true_ahead(present[::-1])[::-1] > delays
    values = safe_divide(values, xp.nanmax(xp.abs(values)))
    powers = squared(zero_filled(values - xp.nanmean(values, 0))).sum(1)
    every, seen = ((powers * mask).sum() / xp.maximum(mask.sum(), 1) for mask in (present, covered))
    return xp.abs(seen - every) > _MOST_POWER_MISSED * every


def filled_if_needed(record: Record, delays: int, rank: int | None) -> tuple[Record, bool]:
    if not needs_filling(record, delays, rank or 2):
        return record, False
    result = filled(record, delays, rank)
    count = int(np.isnan(record.values).sum() - np.isnan(result.values).sum())
    warn(
        f"Gaps spoil much of the record for windows of {delays} delays, so {count} missing values were "
        "filled by iterating the model. To use measured samples only, take fewer delays."
    )
    return result, True


def filled(record: Record, delays: int, rank: int | None) -> Record:
    """Alternate between fitting the filled record and refilling it from the fit's reconstruction."""
    if isinstance(record.values, jax.core.Tracer):
        raise ValueError(
            "Gaps cannot be filled under jit, vmap or grad. Call jkoop.fill_gaps on the data first."
        )
    values, unknown = np.array(record.values), fillable(record, delays)
    with using_numpy():
        for start, end in _bridged(record, delays):
            values[start:end] = interpolated(values[start:end], np.isnan(values[start:end]))
    if not unknown.any():
        return record
    # Spare rank would hold on to the first guess, so the rank is raised only as the errors fall.
    used = 0
    for _ in range(4):
        supported = choose_rank(GavishDonoho(), record.with_values(values), delays, Preprocess(scale=True))
        wanted = supported if rank is None else min(rank, supported)
        if wanted == used:
            break
        used = wanted
        values = _fixed_point(record, values, unknown, delays, used)
    return record.with_values(placed_like(record.values, values))


def _fixed_point(
    record: Record, values: np.ndarray, unknown: Bool[np.ndarray, "time channels"], delays: int, rank: int
) -> np.ndarray:
    """Anderson acceleration: each guess is the mix of the last few results whose changes cancel best."""
    spread = np.broadcast_to(np.nanmax(np.abs(values), 0), values.shape)[unknown]
    spread = np.where(spread > 0, spread, 1)
    results: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    for _ in range(_MAX_ROUNDS):
        current = record.with_values(placed_like(record.values, values))
        smooth = np.asarray(
            on_record(_smoothed, current, delays, Preprocess(scale=True), values, rank, chunk_samples())
        )
        results = [*results[-_HISTORY:], smooth[unknown] / spread]
        changes = [*changes[-_HISTORY:], (smooth - values)[unknown] / spread]
        # On noisy data the fill need not converge far below the noise.
        misfit = np.sqrt(np.nanmean(np.abs((smooth - values) / np.nanmax(np.abs(values))) ** 2))
        if np.abs(changes[-1]).max() <= max(ABOVE_ROUND_OFF(values), 1e-3 * misfit * np.sqrt(unknown.mean())):
            break
        values = values.copy()
        mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
        values[unknown] = (results[-1] - mix @ np.diff(results, axis=0)) * spread
    return values


def _smoothed(problem: HankelProblem, values: Array, rank: int, chunk: int) -> Array:
    dt = xp.ones((), values.real.dtype)
    model = model_in_basis(
        problem, dt, None, rank, HankelSVD(), Regression(), Origin(not xp.iscomplexobj(values))
    ).value
    return reconstruction(model, values, np.int32(0), chunk)


@public
def fill_gaps(y: RecordLike, *, delays: int, rank: int | None = None) -> RecordLike:
    """Fill missing samples by iterating a delay model. Measured samples are returned untouched.

    Gaps longer than half a window, and those at either end, stay NaN, with a warning. A pandas object
    comes back on its full grid, with any skipped rows put in.

    Args:
        y: The record, in any form that `fit` takes.
        delays: Samples in a window: at least twice the longest gap, and enough to resolve the signal.
        rank: The most coordinates to use. `GavishDonoho` chooses within that.

    Returns:
        The record in its own layout, with the gaps filled.

    Raises:
        ValueError: If the window does not fit the record.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(200))
        y[50:53] = np.nan
        print(jkoop.fill_gaps(y, delays=20)[50:53])
        ```
    """
    record, delays = Record.of(y), as_delays(delays)
    record.check_fit(delays)
    refuse_tracers(record.values, "fill_gaps", "Fill the record first, and trace the result.")
    result = filled(record, delays, None if rank is None else whole_number(rank, "rank"))
    left = sum(int(np.isnan(part.values).sum()) for part in result.trajectories)
    if left:
        warn(
            f"{left} values stay missing: they lie at an end, or in a gap of over half a window. Use more "
            "delays."
        )
    return record.collect([part.at(jax.device_put(part.samples), 0) for part in result.trajectories])
