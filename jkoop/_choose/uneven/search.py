"""The periods of an uneven record: added while they pay, then held against their aliases."""

from typing import NamedTuple

import numpy as np

from .periods import Fitted, Period, Samples
from .proposals import are_alike, proposals

_MOST_PERIODS, _MOST_HARMONICS = 16, 12
_SAMPLES_A_LINE, _LEAST_SUPPORT = 3, 8
_ABOUT_AS_WELL = 4.6
"""In log-likelihood: the alias is then at least a hundredth as likely."""


def find_periods(samples: Samples) -> Fitted:
    fitted = Fitted.of(samples, [])
    while len(fitted.periods) < _MOST_PERIODS and _SAMPLES_A_LINE * (len(fitted.prior.rates) + 2) <= len(
        samples.times
    ):
        options = _options(samples, fitted)
        # The first is kept in any case, as the best guess.
        if not options or (fitted.periods and options[0].gain_over(fitted, samples) <= 0):
            break
        fitted = _tidied(samples, options[0])
    return _with_plain_decays(samples, _without_spare_periods(samples, fitted))


def _options(samples: Samples, fitted: Fitted) -> list[Fitted]:
    """Each with one more period, the best first."""
    options = [Fitted.of(samples, [*fitted.periods, one]) for one in proposals(samples, fitted.fit.residual)]
    sound = [one for one in options if _is_sound(samples, one.periods[-1])]
    return sorted(sound, key=lambda one: -one.score(samples))


def _is_sound(samples: Samples, period: Period) -> bool:
    """A descent may leave the band, or shrink a line until it fits a few stray samples."""
    margin, growth = 2 * np.pi / samples.span, 2 * period.rate.real * samples.times
    powers = np.exp(growth - growth.max())
    lasts = powers.sum() ** 2 > _LEAST_SUPPORT * (powers**2).sum()
    return bool(lasts and samples.band[0] - margin <= abs(period.rate.imag) <= samples.band[1] + margin)


def _tidied(samples: Samples, fitted: Fitted) -> Fitted:
    """The newest period with just the harmonics that pay, or as separate lines if it is not steady."""
    *others, newest = fitted.periods
    if len(newest.harmonics) == 1:
        return fitted
    room = (len(samples.times) // _SAMPLES_A_LINE - len(fitted.prior.rates)) // 2
    for harmonic in range(newest.harmonics[-1] + 1, _MOST_HARMONICS + 1)[: max(room, 0)]:
        fitted = _better(
            samples, fitted, [*others, newest._replace(harmonics=(*newest.harmonics, harmonic))], 1
        )
        *others, newest = fitted.periods
    for harmonic in newest.harmonics[:0:-1]:
        fewer = tuple(one for one in newest.harmonics if one != harmonic)
        fitted = _better(samples, fitted, [*others, newest._replace(harmonics=fewer)], 1)
        *others, newest = fitted.periods
    return _untied(samples, fitted, len(others))


def _untied(samples: Samples, fitted: Fitted, number: int) -> Fitted:
    period, others = fitted.periods[number], _without(fitted, number)
    return _better(
        samples,
        fitted,
        [*others, *(Period(period.rate.real + 1j * n * period.rate.imag) for n in period.harmonics)],
        8,
    )


def _better(samples: Samples, fitted: Fitted, periods: list[Period], steps: int) -> Fitted:
    other = Fitted.of(samples, periods, steps)
    return other if other.gain_over(fitted, samples) > 0 else fitted


def _without(fitted: Fitted, number: int) -> list[Period]:
    return fitted.periods[:number] + fitted.periods[number + 1 :]


def _without_spare_periods(samples: Samples, fitted: Fitted) -> Fitted:
    """One that was found early may only have stood in for later ones."""
    for number in range(len(fitted.periods) - 1)[::-1]:
        if len(fitted.periods[number].harmonics) > 1:
            fitted = _untied(samples, fitted, number)
    for number in range(len(fitted.periods))[::-1] if len(fitted.periods) > 1 else ():
        fitted = _better(samples, fitted, _without(fitted, number), 4)
    return fitted


def _with_plain_decays(samples: Samples, fitted: Fitted) -> Fitted:
    """A pair that hardly turns may be one real line."""
    for number, (rate, _) in enumerate(fitted.periods):
        if samples.real and 0 < abs(rate.imag) < abs(rate.real):
            periods = [*fitted.periods[:number], Period(rate.real + 0j), *fitted.periods[number + 1 :]]
            if (other := Fitted.of(samples, periods)).gain_over(fitted, samples) > -samples.harmonic_cost:
                fitted = other
    return fitted


class Aliases(NamedTuple):
    fitted: Fitted
    rivals: list[Period | None]
    """For each period, another that fits about as well in its place."""


def with_aliases_weighed(samples: Samples, fitted: Fitted) -> Aliases:
    """A period gives way to an alias that fits better."""
    rivals: list[Period | None] = []
    for _ in range(len(fitted.periods)):
        # Each in turn goes to the end of the list, so the order is at last what it was.
        own, others = fitted.periods[0], Fitted.of(samples, fitted.periods[1:], 0)
        fitted = Fitted.of(samples, [*others.periods, own], 0)
        seen = others._replace(
            fit=others.fit._replace(
                residual=fitted.fit.residual + fitted.signal_of(fitted.owners == len(others.periods))
            )
        )
        options = _options(samples, seen) if own.rate.imag else []
        options = [
            _tidied(samples, one) for one in options if not _are_related(one.periods[-1], own, samples)
        ][:2]
        options = [one for one in options if len(one.periods) == len(fitted.periods)]
        ranked = sorted([fitted, *options], key=lambda one: -one.score(samples))
        fitted = ranked[0]
        close = [
            one.periods[-1]
            for one in ranked[1:]
            if fitted.score(samples) - one.score(samples) < _ABOUT_AS_WELL
            and not _are_related(one.periods[-1], fitted.periods[-1], samples)
        ]
        rivals.append(close[0] if close else None)
    return Aliases(fitted, rivals)


def _are_related(first: Period, second: Period, samples: Samples) -> bool:
    return any(are_alike(first._replace(rate=ratio * first.rate), second, samples) for ratio in (0.5, 1, 2))
