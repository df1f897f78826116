"""The recipe of a fit with no settings: its modes are estimated and judged, and then made into a model."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._data.record import Record, starts_of
from ..._data.samples import Taps, Values, block_means, bridged, whole_windows
from ..._data.scaling import Scaling
from ..._judge.autocorrelation import with_trust
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Faults, Recipe
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import numpy_or_replay, to_host
from ..._numerics.linalg import phase, safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.precision import in_precision
from ..._numerics.tolerances import RESOLUTION
from ..._numerics.tracing import concrete
from ..._reporting.diagnostics import warn
from ..._reporting.status import Status, flag
from ..._reporting.text import listed
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.hankel.problem import HankelProblem, on_record
from ..assemble import valid_step
from ..from_modes import model_of_modes
from ..gaps import misses_the_power, too_few_windows
from .driven import DrivenChoices
from .exponentials import Rates
from .imputation import conditional_mean
from .lines import LineChoices, Span, pieces_of
from .projection import Pieces, each, strongest_amplitudes, summed
from .screening import Screening, Standardised
from .trust import outsized


class Estimates(NamedTuple):
    """The constant, the other lines and then the driven modes. On real data the conjugates are among them."""

    rates: Rates
    shapes: Complex[Any, "rates channels"]
    partners: Int[Any, " rates"]
    trusted: Bool[Any, " rates"]
    redundant: Bool[Any, " lines"]
    found: Bool[Any, " rates"]
    """False for a driven mode that the record has no pole for. It keeps the rate that it was chosen with."""
    converged: Bool[Any, ""]
    scaling: Scaling
    size: Float[Any, ""]
    """The record's RMS, in the units of a model's amplitudes."""
    completed: Values | None
    """The record with the lines, and the noise that is expected, in its gaps. None if it has no gaps."""


class Modes(Recipe):
    needs_windows: ClassVar[bool] = False

    lengths: tuple[int, ...] = eqx.field(static=True)
    """Of the trajectories that it was chosen for. Faults, breaks and noise levels are places in those."""
    broken: bool = eqx.field(static=True)
    screening: Screening
    directions: Inexact[Any, "components channels"]
    decimation: int = eqx.field(static=True)
    lines: LineChoices
    driven: DrivenChoices | None
    conjugated: tuple[int, ...] = eqx.field(static=True)
    """The driven modes that have a conjugate."""
    kept: tuple[int, ...] = eqx.field(static=True)
    """Which of the estimates are the model's modes."""
    taps: Taps
    """Of the noise on the record's own channels, for its gaps."""

    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        recipe = self.for_record(record)
        model = recipe.model(recipe.estimate(record), record, dt, like.delays, like.rule, origin)
        if (status := concrete(model.status)) is not None and status & Status.NO_STEADY_MODE.value:
            warn("The record bears out none of the model's modes. To see what it holds, fit it anew.")
        return model

    @property
    def screening_of_histories(self) -> Faults:
        return "all" if len(self.screening.faults) else "spikes"

    def for_record(self, record: Record) -> Modes:
        if record.on_disk:
            raise ValueError(
                "These modes are estimated in memory. Pass a part, such as np.array(y[:1_000_000])."
            )
        if tuple(record.lengths) == self.lengths:
            return self
        if self.broken:
            raise ValueError(
                f"The model's record was struck or started anew at fixed samples, so a refit needs "
                f"trajectories of the same lengths, {listed(self.lengths)}. Fit this one anew."
            )
        none, stride = np.zeros(0, np.int32), self.decimation
        spans = tuple(
            (i, 0, n // stride) for i, n in enumerate(record.lengths) if n // stride > len(self.lines.taps)
        )
        if not spans:
            raise ValueError(
                f"A refit needs over {stride * len(self.lines.taps)} samples in a row. Use a longer record."
            )
        lines = self.lines.over(spans)
        screening = dataclasses.replace(self.screening, faults=none, padding=none)
        return dataclasses.replace(self, lengths=tuple(record.lengths), lines=lines, screening=screening)

    def on_channels(self, directions: Any) -> Modes:
        """For the wide record whose span it was chosen in."""
        return dataclasses.replace(self, directions=directions, taps=np.ones((1, 1), self.taps.dtype))

    def estimate(self, record: Record, judged: bool = True) -> Estimates:
        gappy = record.has_gaps is not False or len(self.screening.faults) > 0
        return _estimates(self, record.values, gappy, judged)

    def model(
        self, found: Estimates, record: Record, dt: Any, delays: int, rule: Estimator, origin: Origin
    ) -> Model:
        filled: Any = np.False_
        if found.completed is not None:
            values, filled = _filled(self.screening, record.values, found.completed, delays, len(self.kept))
            record = record.with_values(to_host(values))
        arguments = (found._replace(completed=None), self.kept, filled, dt, rule, origin)
        return on_record(_model, record, delays, found.scaling.choice, *arguments)


def line_shapes(
    standard: Standardised, spans: tuple[Span, ...], stride: int, rates: Rates
) -> tuple[Any, Any]:
    """Each line's amplitudes on the record's own channels, the constant first, and the pieces' fits."""
    fits = Pieces.of(pieces_of(standard.parts, spans, stride)).fits(rates)
    total, count = summed(lambda fit: (fit.amplitudes[0] * (n := fit.table.present.sum()), n), fits)
    return xp.vstack([safe_divide(total, count) + standard.means, strongest_amplitudes(fits)[1:]]), fits


@functools.partial(numpy_or_replay, any_size=True)
def _estimates(recipe: Modes, values: Array, gappy: bool, judged: bool) -> Estimates:
    recipe, real = stop_gradient(recipe), not xp.iscomplexobj(values)
    standard, stride = recipe.screening.apply(values, recipe.lengths), recipe.decimation
    components = standard.components(recipe.directions)
    means = [block_means(part, stride) for part in components]
    rates, (trusted, redundant), converged = recipe.lines.estimate(means, RESOLUTION(values), judged)
    shapes, fits = line_shapes(standard, recipe.lines.spans, stride, rates / stride)
    # The constant is no finding, and needs no test.
    modes = [rates / stride, shapes, trusted | (xp.arange(len(rates)) == 0), xp.ones(len(rates), bool)]
    partners = recipe.lines.prior.partners
    if recipe.driven is not None:
        poles, vectors, found, resonant = recipe.driven.estimate(components, stride)
        twins, driven = (
            np.array(recipe.conjugated, int),
            (poles, vectors @ recipe.directions, resonant, found),
        )
        modes = [
            xp.concatenate([old, new, xp.conj(new[twins]).astype(new.dtype)])
            for old, new in zip(modes, driven, strict=True)
        ]
        own = np.append(np.arange(len(poles)), twins)
        own[twins] = len(poles) + np.arange(len(twins))
        partners = xp.concatenate([partners, len(rates) + own])
    rates, shapes, trusted, found = modes
    if real:
        turned = shapes * xp.sqrt(phase((shapes**2).sum(1, keepdims=True))).conj()
        shapes = xp.where((partners == xp.arange(len(rates)))[:, None], turned.real, shapes)
    completed = _completed(recipe, standard, fits) if gappy else None
    scaling, parts, level = stop_gradient(standard)
    size = xp.sqrt(xp.nanmean(squared((xp.concatenate(parts) + level) * scaling.gain), 0).sum())
    estimates = Estimates(
        rates, shapes, partners, trusted, redundant, found, converged, standard.scaling, size, completed
    )
    return in_precision(values.dtype, estimates)


def _completed(recipe: Modes, standard: Standardised, fits: Any) -> Values:
    expected = each(lambda fit: fit.signal + zero_filled(conditional_mean(fit.residual, recipe.taps)), fits)
    starts, stride = starts_of(recipe.lengths), recipe.decimation
    stretches, end = [], 0
    for number, (index, first, last) in enumerate(recipe.lines.spans):
        piece = standard.in_data_units(expected[number][: stride * (last - first)], stride * first)
        stretches.append(
            xp.pad(piece, ((starts[index] + stride * first - end, 0), (0, 0)), constant_values=xp.nan)
        )
        end = starts[index] + stride * last
    return xp.pad(
        xp.concatenate(stretches),
        ((0, starts[-1] + recipe.lengths[-1] - end), (0, 0)),
        constant_values=xp.nan,
    )


@functools.partial(numpy_or_replay, any_size=True)
def _filled(
    screening: Screening, values: Array, completed: Array, delays: int, rank: int
) -> tuple[Array, Any]:
    """Faults of up to half a window are always filled, and gaps of that length if they spoil most windows."""
    sound = screening.without_faults(values)
    short = bridged(sound, max(1, delays // 2))[:, None] & xp.isnan(sound)
    mended, filled = (xp.where(where, completed, sound) for where in (short & ~xp.isnan(values), short))
    whole, once_filled = (whole_windows(x, delays + 1).sum() for x in (mended, filled))
    needed = too_few_windows(whole, once_filled, rank) | (once_filled > whole) & misses_the_power(
        mended, delays
    )
    return xp.where(needed, filled, mended), needed


def _model(
    problem: HankelProblem,
    found: Estimates,
    kept: tuple[int, ...],
    filled: Array,
    dt: Array,
    rule: Estimator,
    origin: Origin,
) -> Model:
    places = np.array(kept)
    rates, shapes, trusted = (x[places] for x in (found.rates, found.shapes, found.trusted))
    partners = xp.searchsorted(places, found.partners[places])
    leaders, every = xp.minimum(partners, xp.arange(len(rates))), xp.ones(len(rates), bool)
    valid = problem.finite & valid_step(dt)
    status = flag(filled, Status.GAPS_FILLED)
    status |= flag(~valid, Status.BAD_INPUT) | flag(~found.converged, Status.NOT_CONVERGED)
    modes = (rates[leaders], shapes[leaders], partners, every & valid)
    model = model_of_modes(
        problem.with_scaling(found.scaling), *modes, dt, status, rule, origin, largest_first=True
    )
    model = with_trust(model, rates, trusted & trusted[partners], every)
    spectrum = model.spectrum
    trusted = spectrum.trusted & ~outsized(spectrum.amplitudes, found.size)
    constant = (xp.arange(len(rates)) == xp.abs(spectrum.rates).argmin()) & (kept[0] == 0)
    status = model.status | flag(~(trusted & ~constant).any(), Status.NO_STEADY_MODE)
    return dataclasses.replace(model, spectrum=dataclasses.replace(spectrum, trusted=trusted), status=status)
