"""What a sweep does once for all its windows: scale and compress the record, and cut out the forecasts."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._data.scaling import Preprocess, Scaling, sample_numbers, scaled
from ..._data.source import Gaps, InMemory
from ..._estimate.assemble import valid_step
from ..._numerics.control import concurrent_map
from ..._numerics.linalg import safe_divide, safe_sqrt, zero_filled
from ..._numerics.namespace import xp
from ..._subspace.hankel.compressed import compress
from ..._subspace.hankel.hankel import Hankel
from ..._subspace.hankel.operator import HankelOperator
from ..._subspace.hankel.past_future import past_and_future
from ..._subspace.hankel.routes import sweep_approximates_training
from .holdout import Cut, Holdout, holdout_forecasts, mean_square

# Where the fit before the cut is approximate, it may skip this share of windows.
_SKIPPED_SHARE = 0.03


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that sets the program's shapes."""

    span: int
    rank: int
    horizon: int
    segments: int
    edges: int | None
    """Room for the windows near the ends of segments, or None to pass over the record for each window."""
    batch: int
    chunk: int
    instruments: bool


class Prepared(NamedTuple):
    """`windows` and `scalings` are pairs: of the part before the cut, then of the whole record."""

    windows: tuple[HankelOperator, ...]
    scalings: tuple[Scaling, ...]
    holdout: Holdout
    reach: Int[Array, ""]
    valid: Bool[Array, ""]
    mean_error: Float[Array, ""]


def prepare(
    whole: Array,
    training: Array,
    measured: Array,
    starts: Array,
    cut: Cut,
    dt: Array,
    preprocess: Preprocess,
    layout: Layout,
) -> Prepared:
    index = xp.arange(len(whole))
    numbers = sample_numbers(index, starts)

    def hankel_of(part: tuple[Array, Array]) -> tuple[Any, Scaling, Array]:
        values, spare = part
        view, finite = scaled(InMemory(values, layout.span), starts, preprocess)
        values = view.scaling.apply(values, numbers)
        if layout.edges is None:
            hankel = Hankel.of(
                InMemory(values, past_and_future(layout.span)), layout.span, Gaps(), layout.chunk
            )
            return (
                dataclasses.replace(
                    hankel, end=xp.asarray(len(values)), delays=xp.asarray(layout.span, np.int32)
                ),
                view.scaling,
                finite,
            )
        compressed = compress(values, layout.span, layout.rank, layout.segments, layout.edges, layout.chunk)
        compressed = compressed.without_edges_under(spare)
        return compressed, view.scaling, finite & compressed.complete

    skipped = _SKIPPED_SHARE * sweep_approximates_training(layout.span * whole.shape[1])
    before = xp.where((index < cut.position)[:, None], training, xp.nan)
    parts = [(before, xp.asarray(skipped)), (whole, xp.asarray(0.0))]
    windows, scalings, sound = zip(*concurrent_map(hankel_of, parts), strict=True)
    training_scaling = scalings[0]
    holdout = holdout_forecasts(
        training_scaling.apply(whole, numbers),
        training_scaling.apply(measured, numbers),
        cut,
        layout.span,
        layout.horizon,
    )
    seen = training_scaling.apply(before, numbers)
    mean = safe_divide(zero_filled(seen).sum(0), (~xp.isnan(seen)).sum(0, dtype=dt.dtype))
    mean_error = training_scaling.unit * safe_sqrt(
        mean_square(training_scaling.gain * (holdout.targets - mean), holdout)
    )
    valid = sound[0] & sound[1] & valid_step(dt)
    return Prepared(windows, scalings, holdout, xp.asarray(cut.reach), valid, mean_error)
