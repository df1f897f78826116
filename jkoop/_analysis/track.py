"""Modes followed through moving segments of a record."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._data.aliases import BasisLike, RecordLike, StepLike
from .._data.record import Record
from .._data.scaling import Preprocess
from .._estimate.arguments import as_basis, as_delays, as_estimator, as_preprocess, origin_of
from .._estimate.assemble import fit_problem
from .._estimate.subspace import Settings
from .._model.apply import checked_record
from .._model.attributes import SpectralAttributes
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import for_spectrum_alone, with_recipe
from .._model.refit import refitted
from .._model.updated import as_computed
from .._numerics.compilation import compiled
from .._numerics.control import fori_loop, scan, sequential_map, slices, stop_gradient
from .._numerics.dispatch import numpy_or_jit
from .._numerics.linalg import nan_unless
from .._numerics.namespace import xp
from .._numerics.tracing import concrete, refuse_tracers
from .._reporting.diagnostics import gathered, public
from .._reporting.limits import require_memory, whole_number
from .._subspace.bases.basis import Basis, reads_the_window_before
from .._subspace.bases.function import converted
from .._subspace.estimators.estimator import Estimator
from .._subspace.hankel.problem import on_record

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
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    given = [setting is not None for setting in (delays, rank, basis, estimator, preprocess)]
    if any(given) if model is not None else not all(given[:2]):
        raise ValueError("Give track either delays and rank, with any other settings, or a model to refit.")
    if model is not None:
        checked_record(model, record)
        if model.known_inputs is not None:
            raise ValueError(
                "track takes no inputs. Map model.refit(y, inputs=u) over the segments with jax.vmap."
            )
        delays, rank, model = model.delays, model.rank, for_spectrum_alone(model)
    segment, delays, rank = whole_number(segment, "segment"), as_delays(delays), whole_number(rank, "rank")
    hop = max(1, segment // 4) if hop is None else whole_number(hop, "hop")
    if record.several or not delays + rank <= segment <= record.length or rank > delays * record.channels:
        raise ValueError(
            "track takes one trajectory, and needs rank ≤ delays · channels and delays + rank ≤ segment ≤ "
            f"its length. Here rank is {rank}, delays {delays}, segment {segment} and the length "
            f"{record.lengths}."
        )
    record.refuse_infinities()
    starts, chosen = np.arange(0, record.length - segment + 1, hop), as_basis(basis)
    size = len(starts) * ((2 * segment + (delays + 40) * rank) * record.channels + 20 * rank**2 + 300)
    require_memory(size * record.dtype.itemsize, f"Tracking {len(starts):,} segments", "Use a longer hop.")
    rules = (
        converted(chosen, rank, delays, dt),
        as_estimator(estimator, chosen),
        origin_of(record, time_unit, chosen),
    )
    many = len(starts) >= _MANY_SEGMENTS or concrete(record.values) is None
    run = _track_compiled if many else _track_plain
    return run(record.values, starts, dt, segment, delays, rank, as_preprocess(preprocess), *rules, model)


def _track(
    values: Array,
    starts: Int[Array, " segments"],
    dt: Array,
    segment: int,
    delays: int,
    rank: int,
    preprocess: Preprocess,
    basis: Basis,
    estimator: Estimator,
    origin: Origin,
    like: Model | None,
) -> Track:
    def fit(start: Array) -> Model:
        record = Record.of(slices(values, start[None], segment)[0].T)
        if like is not None:
            with gathered():  # each status has them
                return refitted(like, record, dt)
        instruments = reads_the_window_before(basis, estimator)
        settings = (dt, None, rank, basis, estimator, origin)
        model = on_record(fit_problem, record, delays, preprocess, *settings, instruments=instruments)
        return with_recipe(model, Settings.of(basis))

    models = sequential_map(fit, starts, batch_size=-(-len(starts) // -(-len(starts) // 256)))
    models = as_computed(models)
    spectrum = models.spectrum
    order = _followed(stop_gradient(nan_unless(spectrum.mode_mask, spectrum.rates)))
    amplitudes = nan_unless(spectrum.mode_mask, spectrum.amplitudes * models.scaling.unit[:, None])
    columns = (xp.take_along_axis(x, order, 1) for x in (models.eigenvalues, amplitudes, models.trusted))
    return Track((starts.astype(dt.dtype) + (segment - 1) / 2) * dt, *columns, dt, models)


_track_plain, _track_compiled = numpy_or_jit(_track), compiled(_track)


def _followed(rates: Complex[Array, "segments rank"]) -> Int[Array, "segments rank"]:
    """Pair each segment's modes with where the columns are heading, the nearest pair first."""
    index = xp.arange(rates.shape[1])

    def step(state: tuple[Array, Array], found: Array) -> tuple[tuple[Array, Array], Array]:
        last, speed = state
        gaps = (last + speed)[:, None] - found
        # Growth rates are far noisier than frequencies. A column or a mode that is NaN is paired last.
        distance = xp.nan_to_num(xp.abs(gaps.imag) + 0.3 * xp.abs(gaps.real), nan=1e3)

        def pair(_: Any, pairing: tuple[Array, Array]) -> tuple[Array, Array]:
            row, column = xp.divmod(pairing[0].argmin(), len(index))
            taken = (index == row)[:, None] | (index == column)
            return xp.where(taken, xp.inf, pairing[0]), xp.where(index == row, column, pairing[1])

        order = fori_loop(len(index), pair, (distance, index))[1]
        moved = xp.nan_to_num((found[order] - last).imag)
        return (xp.where(xp.isnan(found[order]), last, found[order]), (speed + 1j * moved) / 2), order

    return scan(step, (rates[0], xp.zeros_like(rates[0])), rates)[1]
