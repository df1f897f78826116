"""Modes followed through moving segments of a record."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._choose.inputs.choice import choose_with_inputs
from .._choose.request import problem_of, request_for
from .._choose.settings import choose_settings
from .._data.aliases import BasisLike, RecordLike, StepLike
from .._data.record import Record
from .._data.scaling import Preprocess
from .._forecast.windows import split_inputs
from .._model.apply import checked_record
from .._model.attributes import SpectralAttributes
from .._model.inputs import checked_inputs, joined
from .._model.model import Model
from .._model.origin import Origin, layout_of
from .._model.plan import Choice, Plan, Problem, model_by, plan_of
from .._model.updated import as_computed
from .._numerics.compilation import compiled
from .._numerics.control import scan, sequential_map, slices, stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.linalg import nan_unless
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, refuse_tracers
from .._reporting.diagnostics import gathered, public
from .._reporting.limits import as_delays, require_memory, whole_number
from .._subspace.estimators.estimator import Estimator
from .._subspace.spectrum import nearest_pairs

_MANY_SEGMENTS = 1000
"""From here on, compiling the batch is quicker than fitting the segments one by one."""


class Track(SpectralAttributes):
    """The result of `track`. Axes are (segments, rank), and a column follows one mode.

    Attributes:
        times: The segments' centres, counted from the first sample in the units of `dt`.
        eigenvalues: Continuous-time. `frequencies`, `growth_rates` and `damping_ratios` follow.
        amplitudes: As in `Model`.
        trusted: As in `Model`. A mode that moves within a segment is not a steady one.
        models: Each segment's `Model`, as a batch, with its modes strongest first.
    """

    times: Float[Array, " segments"]
    eigenvalues: Complex[Array, "segments rank"]
    amplitudes: Float[Array, "segments rank"]
    trusted: Bool[Array, "segments rank"]
    dt: Float[Array, ""]
    models: Model = eqx.field(repr=False)

    def table(self) -> Any:
        """A pandas table with a row for each segment and mode."""
        import pandas as pd

        refuse_tracers(self, "table")
        rows = pd.MultiIndex.from_product(
            [np.asarray(self.times), range(self.models.rank)], names=["time", "mode"]
        )
        columns = dict(
            frequency=self.frequencies,
            growth_rate=self.growth_rates,
            amplitude=self.amplitudes,
            trusted=self.trusted,
        )
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, rows)


@public
def track(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    segment: int,
    hop: int | None = None,
    delays: int | None = None,
    rank: int | None = None,
    model: Model | None = None,
    basis: BasisLike | None = None,
    estimator: Estimator | None = None,
    preprocess: Preprocess | None = None,
    inputs: RecordLike | None = None,
) -> Track:
    """Fit moving segments of a record in one batched call, and follow each mode from one to the next.

    A frequency should move by less than about 1 / (segment · dt) within a segment. Otherwise a rank above
    what the record needs splits it into modes on either side. It works under `jit`, `vmap` and `grad`.

    Args:
        y: One trajectory, as for `fit`. A segment with no whole window gives NaN.
        dt: The step between samples, as for `fit`.
        segment: Samples in each segment.
        hop: Samples from one segment's start to the next. By default a quarter of a segment.
        delays: Samples in a window, a fraction of the segment.
        rank: Coordinates to keep: two for each real oscillation.
        model: In place of those two and the settings below: a model to refit to each segment, such as a fit
            with no settings to the first one.
        basis: As for `fit`.
        estimator: As for `fit`.
        preprocess: As for `fit`, on each segment.
        inputs: As for `fit`. Dead times and outliers are found on the whole record.

    Returns:
        A `Track`. Draw it with `plot.track`.

    Raises:
        ValueError: If the segment does not fit the record, or the window the segment.

    Example:
        ```python
        t = np.arange(4000) * 0.01
        moving = jkoop.track(np.sin(2 * np.pi * (t + t**2 / 40)), 0.01, segment=300, delays=40, rank=2)
        print(moving.frequencies[:3, 0], 1 + moving.times[:3] / 20)
        ```
    """
    problem = problem_of(y, dt, inputs)
    record = problem.record
    given = [setting is not None for setting in (delays, rank, basis, estimator, preprocess)]
    if any(given) if model is not None else not all(given[:2]):
        raise ValueError("Give track either delays and rank, with any other settings, or a model to refit.")
    if model is not None:
        checked_inputs(model, checked_record(model, record), inputs)
        delays, rank = model.delays, model.rank
    segment, delays, rank = whole_number(segment, "segment"), as_delays(delays), whole_number(rank, "rank")
    hop = max(1, segment // 4) if hop is None else whole_number(hop, "hop")
    if record.several or not delays + rank <= segment <= record.length or rank > delays * record.channels:
        raise ValueError(
            "track takes one trajectory, and needs rank ≤ delays · channels and delays + rank ≤ segment ≤ "
            f"its length. Here rank is {rank}, delays {delays}, segment {segment} and the length "
            f"{record.lengths}."
        )
    record.refuse_infinities()
    starts = np.arange(0, record.length - segment + 1, hop)
    size = len(starts) * ((2 * segment + (delays + 40) * rank) * record.channels + 20 * rank**2 + 300)
    require_memory(size * record.dtype.itemsize, f"Tracking {len(starts):,} segments", "Use a longer hop.")
    if model is None:
        settings: Any = dict(
            delays=delays, rank=rank, basis=basis, estimator=estimator, preprocess=preprocess
        )
        chooser = choose_settings if inputs is None else choose_with_inputs
        choice = chooser(problem, request_for(problem, **settings))
    else:
        choice = Choice(
            plan_of(model).for_spectrum(),
            problem._replace(origin=dataclasses.replace(model.origin, **layout_of(record))),
        )
    joint = joined(choice.problem.record, problem.inputs)
    # With inputs, gaps set the shapes of a plain call.
    many = (
        len(starts) >= _MANY_SEGMENTS
        or concrete(joint.values) is None
        or (inputs is not None and joint.has_gaps)
    )
    run = _track_compiled if many else _track_plain
    return run(choice.plan, joint.values, record.channels, starts, segment, problem.dt, choice.problem.origin)


def _track(
    plan: Plan,
    values: Array,
    channels: int,
    starts: Int[Array, " segments"],
    segment: int,
    dt: Array,
    origin: Origin,
) -> Track:
    """Any inputs follow the record's own channels."""

    def fit(start: Array) -> Model:
        outputs, inputs = split_inputs(slices(values, start[None], segment)[0].T, values.shape[1] - channels)
        driving = None if inputs is None else Record.of(inputs)
        with gathered():  # each status has them
            return model_by(plan, Problem(Record.of(outputs), dt, origin, driving, fixed_shapes=True))

    models = as_computed(sequential_map(fit, starts, batch_size=256))
    spectrum = models.spectrum
    order = _followed(stop_gradient(spectrum.known_rates))
    amplitudes = nan_unless(spectrum.mode_mask, spectrum.amplitudes * models.scaling.unit[:, None])
    columns = (xp.take_along_axis(x, order, 1) for x in (models.eigenvalues, amplitudes, models.trusted))
    return Track((starts.astype(dt.dtype) + (segment - 1) / 2) * dt, *columns, dt, models)


_track_plain, _track_compiled = dispatched(_track), compiled(_track)


def _followed(rates: Complex[Array, "segments rank"]) -> Int[Array, "segments rank"]:
    """Pair each segment's modes with where the columns are heading, the nearest pair first."""

    def step(state: tuple[Array, Array], found: Array) -> tuple[tuple[Array, Array], Array]:
        last, speed = state
        gaps = (last + speed)[:, None] - found
        # Growth rates are far noisier than frequencies.
        order = nearest_pairs(xp.abs(gaps.imag) + 0.3 * xp.abs(gaps.real))
        moved = xp.nan_to_num((found[order] - last).imag)
        return (xp.where(xp.isnan(found[order]), last, found[order]), (speed + 1j * moved) / 2), order

    return scan(step, (rates[0], xp.zeros_like(rates[0])), rates)[1]
