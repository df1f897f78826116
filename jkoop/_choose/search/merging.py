"""One list of modes from the lines and the driven poles, and which of them are candidates for trust."""

import math
from typing import NamedTuple

import numpy as np

from ..._data.samples import Values
from ..._estimate.modes.driven import MOST_DAMPING, WindowSizes
from ..._estimate.modes.periodogram import Periodogram, end_matched, swept_band
from .lines import SIGNIFICANT, Lines, Mask, connected, relaxes
from .modulation import Modulation, modulated_clusters
from .resonances import resonances_among
from .stabilisation import Pole

_DEEPEST_MODULATION = 0.5
"""Beyond it, as in a chirp or a wave packet, one exponential says little about a mode."""


_BRIEFEST = 50
"""A heavily damped oscillation is a mode only if it lasts for one part in so many of the record."""


class Mode(NamedTuple):
    rate: complex
    """For each sample. On real data, one of each conjugate pair."""
    trusted: bool
    """From the search, whether it may be trusted. The estimate's own tests then decide."""
    windows: WindowSizes = ()
    """For a driven mode, the windows in which it is estimated."""
    modulation: Modulation | None = None
    """How its rate changes along the record, if it does."""
    members: tuple[complex, ...] = ()
    """The lines whose mean rate it is, if it is no line itself."""
    fixed: bool = False
    """Whether it stands in for a polynomial trend, so that its rate is not estimated."""

    @property
    def driven(self) -> bool:
        return bool(self.windows)

    def slowed(self, factor: int) -> "Mode":
        modulation = self.modulation and self.modulation.slowed(factor)
        members = tuple(rate / factor for rate in self.members)
        return self._replace(rate=self.rate / factor, modulation=modulation, members=members)


def merge(parts: list[Values], lines: Lines, poles: list[Pole], windows: int) -> list[Mode]:
    """`windows` is how many window lengths the poles were looked for in."""
    length, rates = max(map(len, parts)), lines.rates
    residual, raw = (Periodogram.of([*map(end_matched, own)]) for own in (lines.residuals, parts))
    kept = (rates.imag >= 0) | np.iscomplexobj(parts[0])
    kept[0], broken = False, len(lines.fits) > len(parts)
    clusters = modulated_clusters(lines, kept)
    modulated = np.any([np.zeros_like(kept), *(members for members, _ in clusters)], 0)
    modes, kept = _driven_modes(lines, kept, modulated, poles, min(3, windows - 1), raw, residual, broken)

    # The autoregression cannot follow a narrow driven peak, so lines on its skirts must stand above those.
    driven_peaks = any(mode.trusted for mode in modes)
    floors = [
        (raw if driven_peaks or significance < 5 else residual).near(rate)
        for rate, significance in zip(rates, lines.significance, strict=True)
    ]
    clear = lines.energies > (math.log(length) + 3) * np.array(floors)
    kept &= clear | (not driven_peaks)
    # A few samples beside a break look like a line that dies at once, or one that would swamp a forecast.
    brief = (np.abs(rates.real) > MOST_DAMPING * np.abs(rates) / 2) & broken
    brief &= ~(relaxes(rates) | ((rates.real < 0) & (rates.real * length > -_BRIEFEST)))
    kept &= ~brief | (rates.real * length < 10)
    trusted = clear & (lines.significance > SIGNIFICANT) & ~brief
    for members, modulation in clusters:
        if kept[members].all() and trusted[members].any():
            modes += _as_one_mode(lines, members, modulation, length)
            kept &= ~members
    trusted &= ~_in_wandering_cluster(lines, kept & ~brief, clear, residual)
    modes += [Mode(rates[j], bool(trusted[j])) for j in np.flatnonzero(kept)]
    low, high = swept_band(max(parts, key=len)) or (0, 0)
    return [mode._replace(trusted=False) if low < mode.rate.imag < high else mode for mode in modes]


def _as_one_mode(lines: Lines, members: Mask, modulation: Modulation, length: int) -> list[Mode]:
    """A line that outweighs or outlasts the rest is the mode, and they describe its change.

    Without one, the lines mostly cancel, and would part in a forecast. The mean rate then stands for them.
    """
    rates, energies = lines.rates[members], lines.energies[members]
    second, slowest = np.sort(rates.real * length)[-2:]
    main = rates.real.argmax()
    settles = abs(rates[main] - modulation.late) < abs(modulation.late.real) + 1 / length
    if not (settles and slowest < 0.5 and second < min(slowest - 2, 1.5 * slowest)):
        main = energies.argmax()
        if energies[main] < 0.9 * energies.sum():
            mean = Mode(modulation.mean, True, modulation=modulation, members=tuple(rates))
            return [mean] if modulation.depth < _DEEPEST_MODULATION else [Mode(rate, False) for rate in rates]
    others = [Mode(rate, False) for rate in np.delete(rates, main)]
    return [Mode(rates[main], True, modulation=modulation), *others]


def _driven_modes(
    lines: Lines,
    kept: Mask,
    modulated: Mask,
    poles: list[Pole],
    least_windows: int,
    raw: Periodogram,
    residual: Periodogram,
    broken: bool,
) -> tuple[list[Mode], Mask]:
    """A driven pole replaces the lines under its peak, unless they explain all of that peak."""
    length, energies = len(raw.power), lines.energies
    driven, centres = resonances_among(poles, least_windows, raw), np.array([pole.rate for pole in poles])
    modes = []
    for pole, is_resonance in driven.items():
        distance = np.abs(lines.rates.imag - pole.rate.imag)
        nearest = centres[np.abs(lines.rates[:, None] - centres).argmin(1)] == pole.rate
        within = kept & (distance < -4 * pole.rate.real + 6 / length)
        under = within & nearest
        left, is_peak = residual.around(pole.rate)
        explained = energies[under].sum()
        exact = left < 0.01 * explained
        resolved = under.any() and (broken or _resolved(lines, under & ~modulated, length, exact))
        if resolved and left < (0.01 if is_peak else 1) * explained:
            continue
        # Short windows see free decays that other poles have resolved as one more pole between them.
        if not under.any() and left < 1e-3 * energies[within & (lines.rates.real * length < -1)].sum():
            continue
        if not is_resonance:  # the lines under it stay
            modes += [Mode(pole.rate, False, pole.typical)] * lines.coloured
        elif under.any() or is_peak or lines.coloured:
            kept = kept & ~under & ~((distance < 40 / length) & (lines.significance < 30))
            modes.append(Mode(pole.rate, True, pole.typical))
    return modes, kept


def _resolved(lines: Lines, chosen: Mask, length: int, exact: bool) -> bool:
    """Whether the lines are further apart than they are wide, or strong and steady, or a few that die."""
    if not chosen.any():
        return True
    rates = lines.rates[chosen]
    width = np.abs(rates.real).max()
    steady = width * length < 0.5 and lines.significance[chosen].min() > 100
    # What is driven goes on to the end of the record.
    strong = rates[lines.significance[chosen] > 3].real * length
    free = 1 < len(strong) <= len(rates) <= 3 and strong.min() < -2 and strong.max() < (0.5 if exact else -1)
    return bool(steady or free or (np.diff(np.sort(rates.imag)) > 12 / length + 2 * width).all())


def _in_wandering_cluster(lines: Lines, kept: Mask, clear: Mask, residual: Periodogram) -> Mask:
    """The sidebands that fit a randomly wandering line, and lines whose sidebands hold much energy."""
    length, rates, energies = len(residual.power), lines.rates, lines.energies
    left, is_peak = np.array([residual.around(rate) for rate in rates]).T
    growing = rates.real * length > 3
    weak = (lines.significance < 10) | growing | ((is_peak > 0) & (left > 1e-3 * energies))
    weak &= (lines.significance < 3) | growing | (is_peak > 0) | lines.coloured
    beside = np.abs(rates.imag[:, None] - rates.imag) < 50 / length + 2 * np.abs(rates.real)
    beside &= kept & (rates.imag[:, None] * rates.imag > 0)
    sidebands = weak & (beside & (energies > energies[:, None])).any(1)
    clusters = connected(beside)
    crowded = clusters @ (energies * (kept & (sidebands | ~clear))) > 0.2 * (clusters @ (energies * kept))
    return sidebands | crowded
