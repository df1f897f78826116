"""Which lines a record bears out. Enough exponentials fit any shape, so significance alone does not tell.

A line is trusted if it passes all of these:

- Its amplitude is significant, by a Wald test against the noise that it sees.
- Without the start of the record, its rate is still determined, and is the same.
- It is no satellite: a line that only corrects a stronger or a longer-lived one at its frequency.
- It does not cancel against others, as a line does that is several times the size of the record.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._data.samples import Values
from ..._numerics.control import sequential_map, when
from ..._numerics.linalg import adjoint, safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.ragged import each, summed
from ..._subspace.hankel.blocks import lag_sums
from ..._subspace.spectrum import ModeErrors, Spectrum, are_real
from .exponentials import Exponentials, LinearFit, Rates, Weights, scaled_inverse, weighted
from .projection import NewtonSystem, Pieces, Prior

_FALSE_ALARMS, _RATES_PER_SAMPLE = 0.01, 11
_NEARBY_CYCLES = 4
"""The noise near a line is a mean over the periodogram, of this half-width plus twice the line's own."""
_ERRORS = 3
"""Standard errors. A complex Gaussian passes so many once in 8000 times."""
_DRIFT = 0.2
"""The share of its width by which a line may move besides, since no measured system is exactly linear."""
_STRICTER = 3
"""A line that has left its place may have found the noise's tallest peak. It needs so much more power."""
_PEAK, _EXPLAINS = 5, 50
"""A line that has drifted, and leaves noise so many times the usual beside it, needs so much more power."""
SAMPLES_PER_LINE, SCRAP = 8, 0.05
"""A piece with fewer samples for each line, and under that share of the longest, fixes no amplitude."""
_OVERLAP = 0.5
"""The correlation from which two lines are neighbours."""
_SAME_SHAPE = 0.75
"""The correlation from which a briefer line at one frequency looks like a change in the other's rate."""
_TWINS = 0.9
"""The same for any two lines that both die within the record."""
_FAINT = 0.05
"""As a share of a neighbour's energy."""
_LARGEST = 3
"""A mode's amplitude, over the record's RMS."""
_SLOW = 3
"""In radians over the record. A slower line correlates with a constant by over two thirds."""


def detection_threshold(length: int, amplitudes: int) -> float:
    """Noise passes it about once in a hundred records, at any frequency and damping.

    One amplitude's statistic is exponential, at each of the rates that are in effect tried. The sum over
    several has a gamma distribution, whose tail is approximated.
    """
    single = math.log(_RATES_PER_SAMPLE * length / _FALSE_ALARMS)
    return single + (amplitudes - 1) + 1.5 * math.sqrt((amplitudes - 1) * single)


class Verdict(NamedTuple):
    trusted: Bool[Any, " rates"]
    redundant: Bool[Any, " rates"]
    """Satellites that die before the line that they correct. A model is better without them."""
    errors: ModeErrors
    errors_of_values: Float[Any, " rates"]
    """Of each line's first value, in the units of the whitened pieces."""


def judge_lines(plain: Pieces, white: Pieces, prior: Prior, rates: Rates, round_off: float) -> Verdict:
    """`white` are the `plain` pieces after the noise's filter. The `prior` has the rates as chosen."""
    fits, widths = white.fits(rates), xp.abs(rates.real) + 1 / white.longest
    noise = _noise_levels(white, fits, rates, round_off)

    statistics = each(lambda fit: _wald_statistics(fit, noise), fits)
    threshold = detection_threshold(white.longest, len(white.values) * noise.shape[1])
    significant = _pooled(statistics, fits) > threshold * _margins(fits, noise, prior, rates, white.longest)
    satellite, redundant, neighbours = _among_neighbours(plain, statistics, rates, white.longest)

    reported = _errors(white, fits, prior, rates, noise)
    # Satellites are held, or each could trade places with the line that it corrects.
    prior, variance = dataclasses.replace(prior, free=prior.free & ~satellite), noise.mean(1)
    moves, errors = _after_cutting(white, prior, rates, variance)
    moves = xp.abs(moves - _moves(fits, prior, variance)[0])
    stable = (moves < _DRIFT * widths + _ERRORS * errors) & (errors < _ERRORS * widths)
    for _ in range(2):  # a line is no more stable than the strong ones that it overlaps
        stable &= ~(neighbours & ~stable & ~satellite).any(1)
    return Verdict(significant & stable & ~satellite, redundant, *reported)


def _margins(
    fits: Any, noise: Float[Any, "rates channels"], prior: Prior, rates: Rates, length: int
) -> Float[Any, " rates"]:
    """On another record, a line may move to a peak of the noise, or to make up for a blow that it lacks."""
    moves = xp.abs(rates - prior.rates) / (xp.abs(prior.rates.real) + 1 / length)
    misfit, count = summed(lambda fit: (fit.misfit, fit.table.present.sum()), fits)
    leaves_a_peak = noise.sum(1) * count > _PEAK * misfit
    return xp.where((moves > _DRIFT) & leaves_a_peak, _EXPLAINS, xp.where(moves > _ERRORS, _STRICTER, 1))


def errors_of_lines(pieces: Pieces, prior: Prior, rates: Rates, round_off: float) -> ModeErrors:
    """At the optimum of least squares, in the noise that each line sees."""
    fits = pieces.fits(rates)
    return _errors(pieces, fits, prior, rates, _noise_levels(pieces, fits, zero_filled(rates), round_off))[0]


def _wald_statistics(fit: LinearFit, noise: Float[Any, "rates channels"]) -> Float[Any, "rates channels"]:
    return safe_divide(squared(fit.amplitudes) / xp.abs(xp.diagonal(fit.inverse))[:, None], noise)


def _errors(
    pieces: Pieces, fits: Any, prior: Prior, rates: Rates, noise: Float[Any, "rates channels"]
) -> tuple[ModeErrors, Float[Any, " rates"]]:
    """The modes' errors, and those of the lines' first values, which the rates' own errors move too."""
    powers = summed(lambda fit: squared(fit.amplitudes), fits)
    spreads = xp.sqrt(safe_divide((powers * noise).sum(1), powers.sum(1)))
    covariance = _newton(fits, prior)[1] * xp.outer(spreads, spreads)

    def precision(fit: LinearFit) -> Float[Any, " rates"]:
        slopes = fit.inverse @ fit.table.grams(2)[1]
        moved = (slopes @ (covariance * (fit.amplitudes @ adjoint(fit.amplitudes))) * slopes.conj()).sum(1)
        return safe_divide(1, xp.abs(moved) + xp.abs(xp.diagonal(fit.inverse)) * noise.sum(1))

    of_amplitudes = 1 / summed(lambda fit: _wald_statistics(fit, noise).sum(1), fits)
    is_real = are_real(rates, not xp.iscomplexobj(pieces.values[0]))
    errors = ModeErrors.of_variances(xp.abs(xp.diagonal(covariance)), of_amplitudes, is_real)
    return errors, summed(precision, fits) ** -0.5


def stands_alone(spectrum: Spectrum, constant: Array, borne_out: Array, length: Any) -> Bool[Any, ""]:
    """Beside a slow line of like size that is not borne out, the `constant` is only a term of a trend."""
    slow = ~constant & ~borne_out & (xp.abs(spectrum.rates) * length < _SLOW)
    return _LARGEST * (slow * spectrum.amplitudes).sum() < (constant * spectrum.amplitudes).sum()


def outsized(amplitudes: Float[Any, " rank"], size: Float[Any, ""]) -> Bool[Any, " rank"]:
    """A mode that is several times as large as the record cancels against others, and is no finding."""
    return amplitudes > _LARGEST * size


def repeated(rates: Rates, length: Any) -> Bool[Any, " rank"]:
    """Two decays at nearly one rate, as in critical damping. A repeated eigenvalue's terms must cancel."""
    decays = (4 * xp.abs(rates.imag) < -rates.real) & (rates.real * length < -3)
    return decays & ((xp.abs(rates[:, None] - rates) < -rates.real / 3).sum(1) == 2)


def _pooled(statistics: Any, fits: Any) -> Float[Any, " rates"]:
    """A piece that holds under a third of a line's life cannot fix its rate, and counts less."""

    def duration(fit: LinearFit) -> Float[Any, " rates"]:
        energies = fit.table.energies((fit.table.block_weights > 0).astype(fit.table.block_weights.dtype))
        return safe_divide(energies.sum(0), energies.max(0)) * len(fit.table.inner)

    durations = xp.asarray(each(duration, fits))
    shares = xp.minimum(safe_divide(3 * durations, durations.max(0)), 1)
    # Nor does a scrap of the record, in which so many lines would fit any burst.
    counts = xp.asarray(each(lambda fit: fit.table.present.sum(), fits))[:, None]
    shares *= (counts > SAMPLES_PER_LINE * shares.shape[1]) | (counts > SCRAP * counts.max())
    return (xp.asarray(statistics).sum(2) * shares**2).sum(0)


def _moves(fits: Any, prior: Prior, variance: Any) -> tuple[Rates, Float[Any, " rates"]]:
    """How far one Gauss–Newton step would move each rate, and that rate's standard error."""
    descent, inverse = _newton(fits, prior)
    return inverse @ descent, xp.sqrt(xp.abs(xp.diagonal(inverse)) * variance)


def _newton(fits: Any, prior: Prior) -> tuple[Rates, Complex[Any, "rates rates"]]:
    """The free rates' descent, and their covariance in noise of unit variance."""
    system, both_free = (
        summed(lambda fit: NewtonSystem.of(fit, False), fits),
        xp.outer(prior.free, prior.free),
    )
    curvature = xp.where(both_free, system.curvature + xp.diag(prior.stiffness * prior.free), 0)
    return prior.free * system.descent, xp.where(both_free, scaled_inverse(curvature), 0)


def _after_cutting(pieces: Pieces, prior: Prior, rates: Rates, variance: Any) -> tuple[Any, Any]:
    """`_moves` without about the first third of each line's energy. Lines of like decay share a cut."""
    cuts = pieces.longest / 3.0 ** np.arange(1, max(math.log(pieces.longest, 3), 2))
    wanted = math.log(1.5) / xp.maximum(-2 * rates.real, 1 / pieces.longest)
    level = xp.abs(xp.log(wanted[:, None] / cuts)).argmin(1)

    def after(number: Any) -> tuple[Any, Any]:
        def cut(values: Values, weights: Weights) -> Any:
            count = xp.cumsum(~xp.isnan(values).any(1))
            return (count > xp.minimum(xp.asarray(cuts)[number], count[-1] / 3)) * (
                1 if weights is None else weights
            )

        def moves() -> tuple[Any, Any]:
            return _moves(pieces._replace(weights=each(cut, *pieces.samples)).fits(rates), prior, variance)

        return when((prior.free & (level == number)).any(), moves, (0 * rates, 0 * variance))

    moves, errors = sequential_map(after, xp.arange(len(cuts)))
    return moves[level, xp.arange(len(rates))], errors[level, xp.arange(len(rates))]


def _among_neighbours(pieces: Pieces, statistics: Any, rates: Rates, length: int) -> tuple[Any, ...]:
    """The satellites, the redundant ones, and each line's neighbours of over half its amplitude."""

    def products(fit: LinearFit, own: Any) -> Any:
        amplitudes = xp.where(own.mean(1, keepdims=True) > _ERRORS**2, fit.amplitudes, 0)
        return Exponentials.of(fit.residual, rates).gram() * (amplitudes.conj() @ amplitudes.T)

    gram = summed(products, pieces.fits(rates), statistics)
    energies, offsets = xp.abs(xp.diagonal(gram)), rates[:, None] - rates
    overlap = safe_divide(xp.abs(gram), xp.outer(xp.sqrt(energies), xp.sqrt(energies)))
    # Decays that do not oscillate always overlap, and often are a system's own.
    sides = xp.sign(rates.imag) * (10 * xp.abs(rates.imag) > xp.abs(rates.real) + 1 / length)
    beside = (overlap > _OVERLAP) & (xp.outer(sides, sides) > 0)
    stronger, faint = energies > energies[:, None], energies[:, None] < _FAINT * energies
    one_frequency = xp.abs(offsets.imag) < -1.5 * offsets.real - 0.5 * rates.real
    briefer = (offsets.real < 0) & one_frequency & ~faint.T
    twin = (overlap > _TWINS) & stronger & (rates.real * length < -3) & ~briefer.T
    redundant = (beside & ((briefer & (overlap > _SAME_SHAPE)) | twin)).any(1)
    return redundant | (beside & faint).any(1), redundant, beside & (4 * energies > energies[:, None])


def _noise_levels(pieces: Pieces, fits: Any, rates: Rates, round_off: float) -> Float[Any, "rates channels"]:
    """The variance overall, raised by any excess near each line's frequency and while that line lasts."""

    length = pieces.longest

    def sums(values: Values, fit: LinearFit) -> tuple[Any, ...]:
        table, errors = fit.table, fit.weighted_residual
        lasting = (table.in_blocks(squared(errors)) * table.block_weights) @ squared(table.inner)
        lasting, spans = (lasting * squared(table.outer)).sum(1).T, table.energies(table.block_weights).sum(0)
        energy = xp.nansum(squared(weighted(values, table.weights)), 0)
        lags = lag_sums(xp.pad(zero_filled(errors), ((0, length - len(errors)), (0, 0))))
        return lags, lasting, spans, table.present.sum(), energy

    covariances, lasting, spans, count, energy = summed(sums, pieces.values, fits)
    kernels = 1j * rates.imag - 2 * xp.abs(rates.real) - 2 * np.pi * _NEARBY_CYCLES / pieces.longest
    nearby = 2 * Exponentials.of(covariances, kernels).project(covariances).real - covariances[0].real
    overall = covariances[0].real + round_off**2 * energy
    excess = xp.maximum(safe_divide(lasting * count, spans[:, None] * overall), 1)
    return xp.maximum(nearby, overall) * excess / count
