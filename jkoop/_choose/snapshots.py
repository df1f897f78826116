"""A record with more channels than snapshots is fitted in the snapshots' own span, which loses nothing."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact
from scipy.linalg import get_lapack_funcs

from .._data.record import Record
from .._data.samples import Values
from .._estimate.averaged import AveragePlan
from .._estimate.modes.plan import ModePlan
from .._forecast.average import InSpan
from .._forecast.system import without_inputs
from .._model.fields import Intervals
from .._model.model import Model
from .._model.origin import Origin
from .._model.plan import Choice, Problem
from .._numerics.linalg import channel_weights, phase
from .._numerics.namespace import using_numpy, xp
from .._numerics.precision import in_precision
from .._numerics.tolerances import EPSILON
from .._numerics.tracing import concrete, is_tracing
from .._reporting.limits import require_memory
from .._subspace.bases.basis import Frame, end_positive
from .._subspace.filters.sampled import SampledFilters

_FEWEST_CHANNELS = 256
"""A narrower record is quick enough as it is."""
_CHANNELS_AT_ONCE = 4096
"""So that no second copy of the field is made."""
_MOST_ROWS = 1_000_000
"""Of a window that `fit` chooses, since each filter is that large once it is back on the channels."""


def is_wide(record: Record) -> bool:
    wide = record.channels > max(record.length, _FEWEST_CHANNELS) and not record.on_disk
    return wide and not is_tracing() and not isinstance(record.values, jax.core.Tracer)


class SnapshotSpan(NamedTuple):
    """The snapshots are `reduced` times orthonormal directions, and those are `mixing @ snapshots`."""

    snapshots: Values
    reduced: Record
    mixing: Inexact[np.ndarray, "components time"]
    longest_window: int

    @staticmethod
    def of(record: Record) -> "SnapshotSpan":
        values = concrete(record.values)
        assert values is not None and record.runs is not None
        present = np.concatenate([np.arange(first, first + size) for first, size in record.runs])
        snapshots = values if len(present) == len(values) else values[present]
        # A QR in parts holds nothing of the record's size, and unlike a Gram matrix squares nothing.
        triangle = np.zeros((len(present),) * 2, np.result_type(values.dtype, float), "F")
        extend = get_lapack_funcs("tpqrt", (triangle,))
        for first in range(0, record.channels, _CHANNELS_AT_ONCE):
            part = snapshots[:, first : first + _CHANNELS_AT_ONCE].T
            triangle = extend(0, min(32, len(present)), triangle, part, overwrite_a=True)[0]
        left, sigma, _ = np.linalg.svd(np.triu(triangle).T)
        count = max(1, int((sigma > max(10 * EPSILON(sigma), EPSILON(record)) * sigma[0]).sum()))
        reduced = np.full((len(values), count), np.nan, values.dtype)
        reduced[present] = left[:, :count] * sigma[:count]
        mixing = (left[:, :count] / np.maximum(sigma[:count], np.finfo(sigma.dtype).tiny)).conj().T
        return SnapshotSpan(
            snapshots, Record.of(record.split(reduced)), mixing, max(8, _MOST_ROWS // record.channels)
        )

    def on_channels(self, array: Any, axis: int) -> np.ndarray:
        moved = np.moveaxis(np.asarray(array), axis, -1)
        rows = moved.reshape(-1, moved.shape[-1]) @ self.mixing
        lifted = self._times_snapshots(rows)
        return np.moveaxis(lifted.reshape(*moved.shape[:-1], -1), -1, axis)

    def _times_snapshots(self, rows: np.ndarray) -> np.ndarray:
        """In parts, or NumPy would copy the whole record to match the rows' dtype."""
        if np.iscomplexobj(rows) and not np.iscomplexobj(self.snapshots):
            return self._times_snapshots(rows.real.copy()) + 1j * self._times_snapshots(rows.imag.copy())
        products = np.empty((len(rows), self.snapshots.shape[1]), np.result_type(rows, self.snapshots))
        for first in range(0, products.shape[1], _CHANNELS_AT_ONCE):
            part = np.s_[:, first : first + _CHANNELS_AT_ONCE]
            products[part] = rows @ self.snapshots[part]
        return products

    def lifted(self, choice: Choice, problem: Problem) -> Choice:
        """A choice with its trial, on the channels of the record itself."""
        assert choice.trial is not None
        model, plan = self._model(choice.trial.model, problem.origin), choice.plan
        if isinstance(plan, ModePlan):
            directions = self.on_channels(plan.modes.directions, 1)
            modes = jax.device_put(in_precision(model.dt.dtype, plan.modes.on_channels(directions)))
            plan = dataclasses.replace(plan, modes=modes)
        elif isinstance(plan, AveragePlan):  # the channels are too many to screen
            span = model.closure.directions if isinstance(model.closure, InSpan) else None
            plan = dataclasses.replace(plan, screened=False, directions=span)
        return choice._replace(plan=plan, problem=problem, trial=choice.trial._replace(model=model))

    def _model(self, model: Model, origin: Origin) -> Model:
        """With the signs that a fit to the channels would give."""
        channels, rank = self.snapshots.shape[1], model.rank
        size = 2 * (model.delays + 32) * channels * rank * self.snapshots.itemsize
        require_memory(
            size, f"A model of {model.delays} delays on {channels:,} channels", "Use fewer delays."
        )
        model = jax.tree.map(np.asarray, model)
        filters, scaling, spectrum = model.basis, model.scaling, model.spectrum
        assert isinstance(filters, SampledFilters)
        with using_numpy():
            # A search may have given the components gains, which the channels cannot have.
            assert (scaling.gain == 1).all()
            frame = Frame(model.dt, filters.half_width, model.delays, model.delays, channels)
            samples, signs = end_positive(xp.asarray(self.on_channels(filters.samples, 1)), frame)
            modes = self.on_channels(spectrum.modes, 1)
            turns = phase(modes @ channel_weights(channels, modes.dtype)).conj()
            moments = model.moments.transformed(np.diag(signs))
        margins = self.on_channels(moments.margins.reshape(len(filters.margins), -1, rank), 1)
        similar = np.outer(signs, signs.conj())
        changes: dict[str, Any] = dict(
            basis=dataclasses.replace(
                filters, samples=samples, margins=self.on_channels(filters.margins * signs.conj(), 1)
            ),
            system=without_inputs(model.step * similar, samples[-1]),
            moments=dataclasses.replace(moments, margins=margins.reshape(-1, rank)),
            spectrum=dataclasses.replace(
                spectrum,
                generator=spectrum.generator * similar,
                right=signs[:, None] * spectrum.right * turns,
                left=turns.conj()[:, None] * spectrum.left * signs.conj(),
                modes=modes * turns[:, None],
            ),
            scaling=dataclasses.replace(
                scaling,
                offset=self.on_channels(scaling.offset, 0),
                slope=self.on_channels(scaling.slope, 0),
                gain=np.ones(channels, scaling.gain.dtype),
            ),
            origin=dataclasses.replace(origin, notes=model.notes),
            closure=model.closure and InSpan(model.closure, self._times_snapshots(self.mixing)),
            intervals=model.intervals and self._intervals(model.intervals),
        )
        return jax.device_put(in_precision(model.dt.dtype, dataclasses.replace(model, **changes)))

    def _intervals(self, intervals: Intervals) -> Intervals:
        """The components' errors are taken as independent."""
        assert intervals.forecast is not None
        low, high = np.moveaxis(np.asarray(intervals.forecast), -1, 0)
        centre = self.on_channels((low + high) / 2, 1)
        width = np.sqrt(np.abs((high - low) / 2) ** 2 @ np.abs(self._times_snapshots(self.mixing)) ** 2)
        width = width * (1 + 1j) / np.sqrt(2) if np.iscomplexobj(centre) else width
        return dataclasses.replace(intervals, forecast=np.stack([centre - width, centre + width], -1))
