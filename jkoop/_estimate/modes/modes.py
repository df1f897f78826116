"""The modes that a search chose, estimated and tested on a record."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._data.record import Record, starts_of
from ..._data.samples import Taps, Values, block_means
from ..._data.scaling import Scaling
from ..._numerics.control import stop_gradient
from ..._numerics.derivative import Solved
from ..._numerics.dispatch import dispatched
from ..._numerics.linalg import norm, phase, safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.precision import in_precision
from ..._numerics.ragged import each, summed
from ..._numerics.tolerances import RESOLUTION
from ..._reporting.text import listed
from ..._subspace.spectrum import ModeErrors
from .driven import DrivenChoices
from .exponentials import Rates
from .imputation import conditional_mean
from .lines import LineChoices, LineEstimates, Span, pieces_of
from .projection import Pieces, strongest_amplitudes
from .screening import Screening, Standardised

_LEAST_LEVEL = 4
"""In standard errors, for the constant to be trusted. Noise passes it once in 16,000 records."""


class Estimates(NamedTuple):
    """The constant, the other lines and then the driven modes. On real data the conjugates are among them."""

    rates: Rates
    shapes: Complex[Any, "rates channels"]
    partners: Int[Any, " rates"]
    trusted: Bool[Any, " rates"]
    redundant: Bool[Any, " lines"]
    errors: ModeErrors
    """Those of the driven modes need the model, and are not yet known."""
    found: Bool[Any, " rates"]
    """False for a driven mode that the record has no pole for. It keeps the rate that it was chosen with."""
    converged: Bool[Any, ""]
    scaling: Scaling
    size: Float[Any, ""]
    """The record's RMS, in the units of a model's amplitudes."""
    completed: Values | None
    """The record with the lines, and the noise that is expected, in its gaps. None if it has no gaps."""


class Modes(eqx.Module):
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

    @property
    def has_candidates(self) -> bool:
        return bool(self.lines.candidates.any() or (self.driven and self.driven.candidates.any()))

    def without_candidates(self) -> Modes:
        """The same modes, none of which may be trusted."""

        def refused(choices: Any) -> Any:
            return choices and dataclasses.replace(choices, candidates=choices.candidates & False)

        lines = dataclasses.replace(refused(self.lines), detail=refused(self.lines.detail))
        return dataclasses.replace(self, lines=lines, driven=refused(self.driven))

    def on_channels(self, directions: Any) -> Modes:
        """For the wide record whose span it was chosen in."""
        return dataclasses.replace(self, directions=directions, taps=np.ones((1, 1), self.taps.dtype))

    def estimate(self, record: Record, judged: bool = True) -> Estimates:
        gappy = record.has_gaps is not False or len(self.screening.faults) > 0
        return _estimates(self, record.values, gappy, judged)


def line_shapes(
    standard: Standardised, spans: tuple[Span, ...], stride: int, rates: Rates
) -> tuple[Any, Any]:
    """Each line's amplitudes on the record's own channels, the constant first, and the pieces' fits."""
    fits = Pieces.of(pieces_of(standard.parts, spans, stride)).fits(rates)
    total, count = summed(lambda fit: (fit.amplitudes[0] * (n := fit.table.present.sum()), n), fits)
    return xp.vstack([safe_divide(total, count) + standard.means, strongest_amplitudes(fits)[1:]]), fits


class _Solution(NamedTuple):
    lines: LineEstimates
    shapes: Complex[Any, "rates channels"]


@dispatched(lean=True, any_size=True)
def _estimates(
    modes: Modes, values: Array, gappy: bool, judged: bool, solution: _Solution | None = None
) -> Solved[Estimates]:
    modes, real = stop_gradient(modes), not xp.iscomplexobj(values)
    standard, stride = modes.screening.apply(values, modes.lengths), modes.decimation
    components = standard.components(modes.directions)
    means = [block_means(part, stride) for part in components]
    lines = modes.lines.estimate(means, RESOLUTION(values), judged, solution and solution.lines)
    rates, trusted = lines.rates, lines.verdict.trusted
    shapes, fits = line_shapes(standard, modes.lines.spans, stride, rates / stride)
    errors = _errors(modes, lines, standard, shapes[0])
    trusted = trusted | (xp.arange(len(rates)) == 0) & (errors.amplitude[0] * _LEAST_LEVEL < 1)
    columns = [rates / stride, shapes, trusted, xp.ones(len(rates), bool)]
    partners = modes.lines.prior.partners
    if modes.driven is not None:
        poles, vectors, found, resonant = modes.driven.estimate(components, stride)
        twins, driven = (
            np.array(modes.conjugated, int),
            (poles, vectors @ modes.directions, resonant, found),
        )
        columns = [
            xp.concatenate([old, new, xp.conj(new[twins]).astype(new.dtype)])
            for old, new in zip(columns, driven, strict=True)
        ]
        own = np.append(np.arange(len(poles)), twins)
        own[twins] = len(poles) + np.arange(len(twins))
        partners = xp.concatenate([partners, len(rates) + own])
    rates, shapes, trusted, found = columns
    if real:
        turned = shapes * xp.sqrt(phase((shapes**2).sum(1, keepdims=True))).conj()
        shapes = xp.where((partners == xp.arange(len(rates)))[:, None], turned.real, shapes)
    if solution is not None:  # an eigenvector's phase and size are arbitrary, so they are the solution's
        overlaps = (solution.shapes * shapes.conj()).sum(1, keepdims=True)
        shapes = shapes * stop_gradient(safe_divide(overlaps, squared(shapes).sum(1, keepdims=True)))
    completed = _completed(modes, standard, fits) if gappy else None
    scaling, parts, level = stop_gradient(standard)
    size = xp.sqrt(xp.nanmean(squared((xp.concatenate(parts) + level) * scaling.gain), 0).sum())
    estimates = Estimates(
        rates=rates,
        shapes=shapes,
        partners=partners,
        trusted=trusted,
        redundant=lines.verdict.redundant,
        errors=jax.tree.map(
            lambda part: xp.pad(part, (0, len(rates) - len(part)), constant_values=xp.inf), errors
        ),
        found=found,
        converged=lines.converged,
        scaling=standard.scaling,
        size=size,
        completed=completed,
    )
    return Solved(in_precision(values.dtype, estimates), _Solution(lines, shapes))


def _errors(modes: Modes, lines: LineEstimates, standard: Standardised, level: Array) -> ModeErrors:
    """The lines', for one sample. The constant was fitted without the means, so its share is taken anew."""
    errors, stride = lines.verdict.errors, modes.decimation
    values, level = stop_gradient((xp.concatenate(standard.parts), level))
    unit = xp.sqrt(xp.nanmean(squared(values))) / xp.abs(modes.lines.taps.sum(0)).mean()
    of_level = lines.verdict.errors_of_values[0] * unit / norm(level)
    amplitude = xp.where(xp.arange(len(lines.rates)) == 0, of_level, errors.amplitude)
    return ModeErrors(errors.growth / stride, errors.speed / stride, amplitude)


def _completed(modes: Modes, standard: Standardised, fits: Any) -> Values:
    expected = each(lambda fit: fit.signal + zero_filled(conditional_mean(fit.residual, modes.taps)), fits)
    starts, stride = starts_of(modes.lengths), modes.decimation
    stretches, end = [], 0
    for number, (index, first, last) in enumerate(modes.lines.spans):
        piece = standard.in_data_units(expected[number][: stride * (last - first)], stride * first)
        stretches.append(
            xp.pad(piece, ((starts[index] + stride * first - end, 0), (0, 0)), constant_values=xp.nan)
        )
        end = starts[index] + stride * last
    return xp.pad(
        xp.concatenate(stretches),
        ((0, starts[-1] + modes.lengths[-1] - end), (0, 0)),
        constant_values=xp.nan,
    )
