"""Lines: exponentials over the whole record, by maximum likelihood in a noise that has been chosen."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._hankel.blocks import fast_length
from .._numerics.control import stop_gradient, when
from .._numerics.linalg import nan_unless
from .._numerics.namespace import xp
from .._numerics.replay import recorded
from .exponentials import LinearFit, Rates, Weights, weighted
from .imputation import conditional_mean
from .projection import Pieces, Prior, best_rates, each, summed
from .samples import Taps, Values, filtered, in_double_precision, periodogram
from .trust import trusted_lines

Span = tuple[int, int, int]
"""A trajectory, and the first sample and the end of a piece of it."""

_MOST_STEPS = 40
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
    detail: "LineChoices | None" = None
    """With several lines in place of each one whose rate changes, so that its misfit biases no other."""
    sources: Int[Any, " rates"] | None = None
    """The place of each line in the `detail`, or −1."""

    def estimate(self, parts: list[Values], round_off: float, judged: bool) -> tuple[Rates, Any, Any]:
        """The rates, which of them the record bears out if they are `judged`, and whether they converged."""
        values, prior = (
            pieces_of(parts, self.spans),
            dataclasses.replace(self.prior, rates=in_double_precision(self.prior.rates)),
        )
        pieces, rates = Pieces.of(values, self._weights(values)), prior.rates
        for turn in range(1 + self.gappy):  # the second fills the gaps from the first one's lines
            white = self._whitened(pieces, rates)
            if turn == 0:
                prior = dataclasses.replace(
                    prior, rates=recorded(functools.partial(_recentred, stop_gradient(white), prior))
                )
            rates, converged = best_rates(white, prior, steps=_MOST_STEPS)

        def verdict() -> Any:
            return self.candidates & trusted_lines(*stop_gradient((white, prior, rates)), round_off)

        trusted = recorded(verdict) if judged else self.candidates
        if self.detail is None or self.sources is None:
            return rates, trusted, converged
        *exact, also = self.detail.estimate(parts, round_off, judged)
        pairs = zip(exact, (rates, trusted), strict=True)
        return *(xp.where(self.sources < 0, own, new[self.sources]) for new, own in pairs), converged & also

    def _weights(self, values: list[Values]) -> list[Weights] | None:
        if not len(self.level_edges):
            return None
        ends = np.cumsum([len(piece) for piece in values])
        return [
            *xp.split(
                self.level_weights[xp.searchsorted(self.level_edges, xp.arange(ends[-1]), side="right")],
                ends[:-1],
            )
        ]

    def _whitened(self, pieces: Pieces, rates: Rates) -> Pieces:
        def one(values: Values, weights: Weights) -> Values:
            return whitened(
                values, LinearFit.of(values, rates, weights).signal if self.gappy else None, self.taps
            )

        order = len(self.taps) - 1
        return Pieces(each(one, *pieces), each(lambda _, w: None if w is None else w[order:], *pieces))


def _recentred(pieces: Pieces, prior: Prior) -> Rates:
    """Descent finds an optimum only within about a cycle, so lines may start from the periodogram's peaks."""
    rates, length = prior.rates, pieces.longest
    size = fast_length(2 * length)
    power = summed(lambda *piece: periodogram(weighted(*piece), size).sum(1), *pieces)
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
