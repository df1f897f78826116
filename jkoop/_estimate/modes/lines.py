"""Lines: exponentials over the whole record, by maximum likelihood in a noise that has been chosen."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.samples import Taps, Values, periodogram
from ..._numerics.control import stop_gradient, when
from ..._numerics.convolution import filtered
from ..._numerics.linalg import nan_unless, safe_divide, squared
from ..._numerics.namespace import xp
from ..._numerics.precision import in_double_precision
from ..._numerics.ragged import each, summed
from ..._subspace.hankel.blocks import fast_length
from ..._subspace.spectrum import ModeErrors
from .exponentials import LinearFit, Rates, Weights, weighted
from .imputation import conditional_mean
from .projection import Pieces, Prior, best_rates
from .trust import Verdict, judge_lines

Span = tuple[int, int, int]
"""A trajectory, and the first sample and the end of a piece of it."""

LOOSENESS = 100
"""A move of so many of its widths costs a line one unit of χ², so that none runs away in noise."""
_FURTHEST_MOVE = 64
"""In cycles over the record. A line is looked for so far from where it was."""


def pieces_of(parts: list[Values], spans: tuple[Span, ...], stride: int = 1) -> list[Values]:
    return [parts[index][stride * first : stride * end] for index, first, end in spans]


def whitened(values: Values, lines: Values | None, taps: Taps) -> Values:
    """The filter runs through short gaps on the `lines` there plus the expected noise, if those are given."""
    if lines is None:
        return filtered(values, taps)
    # The gaps stay, or lines that cancel everywhere else would be borne out by their own filling.
    white = filtered(lines + conditional_mean(values - lines, taps), taps)
    return nan_unless(~xp.isnan(values[len(taps) - 1 :]).any(1), white)


class LineEstimates(NamedTuple):
    rates: Rates
    verdict: Verdict
    converged: Bool[Any, ""]
    turns: list[Any]
    """Each optimum on the way, which a derivative needs."""
    detail: "LineEstimates | None"


class LineChoices(eqx.Module):
    """In the units of the search: decimated components of unit size."""

    prior: Prior
    """The constant comes first."""
    candidates: Bool[Any, " rates"]
    """The lines that stand for a mode. Others describe a trend, or a mode's change, and are never trusted."""
    spans: tuple[Span, ...] = eqx.field(static=True)
    taps: Taps
    """They whiten the noise, and bring the channels to one variance."""
    level_edges: Int[Any, " changes"]
    level_weights: Float[Any, " levels"]
    """One for each stretch between the edges, which count along the joined pieces."""
    gappy: bool = eqx.field(static=True)
    """Whether the filter has short gaps to run through."""
    steps: int = eqx.field(static=True)
    """The most that Levenberg–Marquardt may take."""
    detail: "LineChoices | None" = None
    """With several lines in place of each one whose rate changes, so that its misfit biases no other."""
    sources: Int[Any, " rates"] | None = None
    """The place of each line in the `detail`, or −1."""

    def estimate(
        self, parts: list[Values], round_off: float, judged: bool, solution: LineEstimates | None = None
    ) -> LineEstimates:
        """The verdict is reached only if they are `judged`."""
        pieces, turns = self._pieces(parts), []
        prior = dataclasses.replace(self.prior, rates=in_double_precision(self.prior.rates))
        rates = prior.rates
        for turn in range(1 + self.gappy):  # the second fills the gaps from the first one's lines
            white = self._whitened(pieces, rates)
            if turn == 0 and solution is None:
                prior = dataclasses.replace(prior, rates=_recentred(stop_gradient(white), prior))
            turns.append(
                best_rates(white, prior, steps=self.steps, solution=solution and solution.turns[turn])
            )
            rates, converged = turns[-1]
        unknown = ModeErrors.unknown(rates)
        verdict = Verdict(self.candidates, xp.zeros_like(self.candidates), unknown, unknown.amplitude)
        if judged and solution is None:
            verdict = judge_lines(*stop_gradient((pieces, white, self.prior, rates)), round_off)
        verdict = verdict._replace(trusted=verdict.trusted & self.candidates)
        if self.detail is None or (sources := self.sources) is None:
            return LineEstimates(rates, verdict, converged, turns, None)
        detail = self.detail.estimate(parts, round_off, judged, solution and solution.detail)
        rates, verdict = jax.tree.map(
            lambda own, new: xp.where(sources < 0, own, new[sources]),
            (rates, verdict),
            (detail.rates, detail.verdict),
        )
        return LineEstimates(rates, verdict, converged & detail.converged, turns, detail)

    def over(self, spans: tuple[Span, ...]) -> "LineChoices":
        """For other pieces, whose samples all count alike."""
        detail = None if self.detail is None else self.detail.over(spans)
        return dataclasses.replace(self, spans=spans, level_edges=np.zeros(0, np.int32), detail=detail)

    def judged_as_chosen(self, parts: list[Values], round_off: float) -> Verdict:
        pieces, rates = self._pieces(parts), self.prior.rates
        return judge_lines(pieces, self._whitened(pieces, rates), self.prior, rates, round_off)

    def curvatures(self, parts: list[Values]) -> Float[Any, " rates"]:
        """Of the misfit in each rate, as if that line were alone."""

        def alone(fit: LinearFit) -> Any:
            total, first, second = (xp.diagonal(gram).real for gram in fit.table.grams(3))
            return squared(fit.amplitudes).sum(1) * (second - safe_divide(first**2, total))

        return summed(alone, self._whitened(self._pieces(parts), self.prior.rates).fits(self.prior.rates))

    def _pieces(self, parts: list[Values]) -> Pieces:
        values = pieces_of(parts, self.spans)
        if not len(self.level_edges):
            return Pieces.of(values)
        ends = np.cumsum([len(piece) for piece in values])
        levels = xp.searchsorted(self.level_edges, xp.arange(ends[-1]), side="right")
        return Pieces.of(values, [*xp.split(self.level_weights[levels], ends[:-1])])

    def _whitened(self, pieces: Pieces, rates: Rates) -> Pieces:
        def one(values: Values, weights: Weights) -> Values:
            return whitened(
                values, LinearFit.of(values, rates, weights).signal if self.gappy else None, self.taps
            )

        order = len(self.taps) - 1
        return Pieces(
            each(one, *pieces.samples), each(lambda _, w: None if w is None else w[order:], *pieces.samples)
        )


def _recentred(pieces: Pieces, prior: Prior) -> Rates:
    """Descent finds an optimum only within about a cycle, so lines may start from the periodogram's peaks."""
    rates, length = prior.rates, pieces.longest
    size = fast_length(2 * length)
    power = summed(lambda *piece: periodogram(weighted(*piece), size).sum(1), *pieces.samples)
    apart = xp.abs(xp.angle(xp.exp(1j * (rates.imag[:, None] - rates.imag))))
    room = xp.where(apart > 0, apart, np.pi).min(1, keepdims=True) / 2
    offsets = xp.arange(-2 * _FURTHEST_MOVE, 2 * _FURTHEST_MOVE + 1)
    bins = xp.round(rates.imag[:, None] * size / (2 * np.pi)).astype(np.int32) + offsets
    heights = xp.where(2 * np.pi * xp.abs(offsets) < room * size, power[bins % size], 0)
    moves = xp.where(heights.max(1) > 2 * heights[:, len(offsets) // 2], offsets[heights.argmax(1)], 0)
    if not xp.iscomplexobj(pieces.values[0]):
        moves = (moves - moves[prior.partners]) / 2
    moved = (rates + 2j * np.pi * prior.free * moves / size).astype(rates.dtype)

    def misfit(rates: Rates) -> Any:
        return summed(lambda fit: fit.misfit, pieces.fits(rates))

    return when((moved != rates).any(), lambda: xp.where(misfit(moved) < misfit(rates), moved, rates), rates)
