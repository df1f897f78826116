"""What a sweep does once for all its windows: scale and compress the record, and cut out the forecasts."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._data.scaling import Preprocess, Scaling, sample_numbers, scaled
from ..._data.source import Gaps, InMemory
from ..._estimate.assemble import valid_step
from ..._forecast.forecaster import Histories
from ..._forecast.held_out import HeldOut
from ..._numerics.control import concurrent_map
from ..._numerics.linalg import safe_divide, zero_filled
from ..._numerics.namespace import xp
from ..._subspace.hankel.compressed import compress
from ..._subspace.hankel.hankel import Hankel
from ..._subspace.hankel.operator import HankelOperator
from ..._subspace.hankel.past_future import past_and_future
from ..._subspace.hankel.routes import sweep_approximates_training

# Where the fit before the cut is approximate, it may skip this share of windows.
_SKIPPED_SHARE = 0.03
ORIGINS, _LEADS = 128, 64
"""So many of each give a cell's error to a few percent, at a cost that does not grow with the record."""


class Cut(NamedTuple):
    """Training ends before `position`. Windows of up to `reach` delays can be scored after it."""

    position: Int[Array, ""] | np.int32
    reach: Int[Array, ""] | np.int32


def place_cut(length: int, delays: np.ndarray, horizon: int, holdout: float) -> Cut:
    """Hold out the share asked for, or up to half if the longest windows need that."""
    fitting = delays[delays + horizon <= length // 2]
    reach = int(fitting.max()) if len(fitting) else 0
    held = min(max(round(holdout * length), reach + 2 * horizon), max(length // 2, round(holdout * length)))
    return Cut(np.int32(length - held), np.int32(reach))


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

    @property
    def stride(self) -> int:
        """Between the leads that are scored."""
        return -(-self.horizon // _LEADS)


class Prepared(NamedTuple):
    """`windows` and `scalings` are pairs: of the part before the cut, then of the whole record."""

    windows: tuple[HankelOperator, ...]
    scalings: tuple[Scaling, ...]
    held_out: HeldOut
    """Without the record, so that the program that scores it serves any length."""
    histories: Histories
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
    # The same origins serve every window, and no history reaches back before the cut.
    end = len(whole) - (~xp.isnan(whole[::-1]).any(1)).argmax()  # a compiled call pads the record
    held_out = HeldOut.among(
        training_scaling.apply(whole, numbers),
        (index >= cut.position + cut.reach) & (index + layout.horizon <= end),
        reach=cut.reach,
        leads=layout.horizon,
        origins=ORIGINS,
        stride=layout.stride,
    ).only_on(~xp.isnan(measured).any(1), layout.stride)
    seen = training_scaling.apply(before, numbers)
    mean = safe_divide(zero_filled(seen).sum(0), (~xp.isnan(seen)).sum(0, dtype=dt.dtype))
    return Prepared(
        windows=windows,
        scalings=scalings,
        held_out=held_out._replace(values=None),
        histories=held_out.histories(layout.span),
        reach=xp.asarray(cut.reach),
        valid=sound[0] & sound[1] & valid_step(dt),
        mean_error=error_of(mean, held_out, training_scaling),
    )


def error_of(forecasts: Array, held_out: HeldOut, scaling: Scaling) -> Float[Array, ""]:
    """The RMS over origins, leads and channels, in the data's units. An overflow scores infinity."""
    forecasts = forecasts if xp.iscomplexobj(held_out.targets) else forecasts.real
    return scaling.unit * held_out.rms(forecasts, 1 / scaling.gain)
