"""Driven modes: the poles of what one window predicts of the next, by canonical variate analysis."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Bool, Complex, Float, Int

from ..._data.record import Record
from ..._data.samples import Taps, Values, block_means
from ..._data.source import InMemory
from ..._numerics.control import as_complex, member, stop_gradient
from ..._numerics.factorisations import solve
from ..._numerics.linalg import adjoint, regress
from ..._numerics.matrix_functions import eigensystem
from ..._numerics.namespace import xp
from ..._numerics.precision import in_double_precision
from ..._numerics.tolerances import EPSILON
from ..._subspace.bases.canonical_variates import Variates, canonical_variates, noise_correlation
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.hankel import Hankel
from ..._subspace.hankel.past_future import PastFuture, past_and_future
from .exponentials import Rates
from .imputation import conditional_mean

MOST_DAMPING = 0.35
"""The damping ratio above which a driven pole makes no peak, and is taken for the colour of the noise."""
_LEAST_PARTICIPATION = 0.3
"""Of a mode, in the variates whose canonical correlations are significant."""


WindowSizes = tuple[tuple[int, int], ...]
"""The delays and the rank of each."""


class Poles(NamedTuple):
    rates: Rates
    shapes: Complex[Any, "rates channels"]
    participation: Float[Any, "variates rates"]
    """Each column adds up to one."""


def doubled_windows(record: Record, delays: int) -> Hankel:
    reach = past_and_future(delays)
    return Hankel.of(InMemory(record.values, reach), delays, record.gaps(reach), chunk_samples())


def poles_of(variates: Variates, rank: int, channels: int) -> Poles:
    now, later = adjoint(variates.filters[:, :rank]) @ variates.responses[..., :rank]
    system = eigensystem(solve(now + xp.diag(~now.any(0)), later))
    shapes = (variates.responses[0, :channels, :rank] @ system.right).T
    shares = xp.abs(stop_gradient(system.right * system.left.T))
    return Poles(_logarithm(system.values), shapes, shares / shares.sum(0))


def _logarithm(factors: Complex[Any, " rates"]) -> Rates:
    return xp.log(xp.where(factors == 0, EPSILON(factors), factors))


class DrivenChoices(eqx.Module):
    """On real data, one of each conjugate pair."""

    rates: Rates
    """For each decimated sample, as they were found."""
    candidates: Bool[Any, " rates"]
    """The resonances. The others describe the noise's colour."""
    windows: tuple[WindowSizes, ...] = eqx.field(static=True)
    """Three for each mode, whose rate is their median."""
    taps: Taps
    """Of the autoregression that fills short gaps."""
    order: int = eqx.field(static=True, default=0)
    """Of a vector autoregression that has just these poles, if there is one. It is then the most exact."""

    def estimate(self, parts: list[Values], stride: int) -> tuple[Rates, Any, Any, Any]:
        """The rates for each sample and the shapes; whether each was found, and whether as a resonance."""
        means = [
            conditional_mean(block_means(part, stride), self.taps)
            for part in parts
            if len(part) >= 4 * stride
        ]
        record, start, found = Record.of(means), in_double_precision(self.rates), {}
        for delays, rank in sorted({window for own in self.windows for window in own}):
            variates = canonical_variates(PastFuture.of(doubled_windows(record, delays)), rank)
            poles = poles_of(variates, rank, record.channels)
            least = noise_correlation(
                delays * record.channels, max(record.whole_windows(past_and_future(delays)), 1)
            )
            significant, real = variates.correlations[:rank] > least, record.dtype.kind != "c"
            # An oscillation on real data takes two variates.
            strong = (significant @ poles.participation > _LEAST_PARTICIPATION) & (significant.sum() > real)
            nearest, mutual = _matched(start, poles.rates, real, self.candidates[:, None] & ~strong)
            strong = strong[nearest]
            found[delays, rank] = poles.rates[nearest], poles.shapes[nearest], mutual, strong
        picks = [member(found[window], index) for index, own in enumerate(self.windows) for window in own]
        rates, shapes, mutual, strong = (
            xp.stack(x).reshape(len(start), 3, -1) for x in zip(*picks, strict=True)
        )
        rates = xp.where(mutual, rates, start[:, None, None])[..., 0]
        rates = as_complex(xp.sort(rates.real)[:, 1], xp.sort(rates.imag)[:, 1]) / stride
        # The shape comes from the middle window, or else from the first one that has the mode.
        shapes = xp.where(mutual[:, 1], shapes[:, 1], xp.where(mutual[:, 0], shapes[:, 0], 1))
        mutual, strong = ((votes.sum((1, 2)) > 1) for votes in (mutual, mutual & strong))
        rates = _by_autoregression(parts, rates, self.order) if self.order else rates
        resonant = (rates.real < 0) & (-rates.real < 1.5 * MOST_DAMPING * xp.abs(rates))
        return rates, shapes, mutual, self.candidates & strong & resonant


def _matched(
    wanted: Rates, found: Rates, real: bool, unlikely: Any
) -> tuple[Int[Any, " rates"], Bool[Any, " rates"]]:
    """The nearest pole to each wanted one, and whether no other wanted one is nearer to it."""
    distance = xp.abs(stop_gradient(wanted[:, None] - found))
    distance = xp.where(unlikely, 10 * distance, distance)
    if real:  # a pair cannot stand for a real pole, nor the reverse
        distance = xp.where(
            xp.sign(xp.sin(wanted.imag).round(6))[:, None] == xp.sign(xp.sin(found.imag).round(6)),
            distance,
            xp.inf,
        )
    nearest = xp.nan_to_num(distance, nan=xp.inf).argmin(1)
    return nearest, (distance.argmin(0)[nearest] == xp.arange(len(wanted))) & xp.isfinite(distance.min(1))


def _by_autoregression(parts: list[Values], rates: Rates, order: int) -> Rates:
    """The poles of a least-squares vector autoregression, if each is within half a width of these."""
    values = Record.of(parts).values
    rows = xp.hstack([values[order - lag : len(values) - lag] for lag in range(order + 1)])
    rows, size = xp.where(xp.isnan(rows).any(1, keepdims=True), 0, rows), values.shape[1]
    gram = rows.T @ rows.conj()
    shift = xp.eye(size * (order - 1), size * order, dtype=gram.dtype)
    poles = _logarithm(
        eigensystem(xp.vstack([regress(gram[:size, size:], gram[size:, size:]), shift])).values
    )
    poles = poles[xp.abs(rates[:, None] - poles).argmin(1)]
    return xp.where((xp.abs(poles - rates) < -rates.real / 2).all(), poles, rates)
