"""One list of modes from the lines and the driven poles, and which of them are candidates for trust."""

import math
from typing import NamedTuple

import numpy as np

from ..._data.samples import Values
from ..._estimate.modes.driven import MOST_DAMPING, WindowSizes
from ..._estimate.modes.periodogram import Periodogram, end_matched, swept_band
from .breaks import FEW_BREAKS
from .lines import SIGNIFICANT, Lines, Mask, connected, relaxes
from .modulation import Modulation, modulated_clusters
from .resonances import resonances_among
from .stabilisation import Pole
from .whittle import Spectra

_DEEPEST_MODULATION = 0.5
"""Beyond it, as in a chirp or a wave packet, one exponential says little about a mode."""


_UNRESOLVED, _LAST_OF_A_COMB = 10, 300
"""In a comb, some variance inflation is over the first, and some significance is under the second."""
_ABOVE_BURSTS = 5
"""Times the detection threshold."""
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


def merge(parts: list[Values], lines: Lines, poles: list[Pole], windows: int, breaks: int) -> list[Mode]:
    """`windows` is how many window lengths the poles were looked for in."""
    length, rates, residuals = max(map(len, parts)), lines.rates, lines.residuals
    residual, raw = (Periodogram.of([*map(end_matched, own)]) for own in (residuals, parts))
    kept = (rates.imag >= 0) | np.iscomplexobj(parts[0])
    kept[0] = False
    clusters = modulated_clusters(lines, kept)
    modulated = np.any([np.zeros_like(kept), *(members for members, _ in clusters)], 0)
    spectra = Spectra.of(lines, residuals)
    modes, kept = _driven_modes(spectra, kept, modulated, poles, min(3, windows - 1), raw, residual)

    # The autoregression cannot follow a narrow driven peak, so lines on its skirts must stand above those.
    driven_peaks = any(mode.trusted for mode in modes)
    floors = [
        (raw if driven_peaks or significance < 5 else residual).near(rate)
        for rate, significance in zip(rates, lines.significance, strict=True)
    ]
    clear = spectra.energies > (math.log(length) + 3) * np.array(floors)
    kept &= clear | (not driven_peaks)
    # A few samples beside a break look like a line that dies at once, or one that would swamp a forecast.
    brief = (np.abs(rates.real) > MOST_DAMPING * np.abs(rates) / 2) & (breaks > 0)
    brief &= ~(relaxes(rates) | ((rates.real < 0) & (rates.real * length > -_BRIEFEST)))
    kept &= ~brief | (rates.real * length < 10)
    # Where the noise comes in bursts, a short-lived line may be one of them.
    bursts = (rates.real * length < -_BRIEFEST) & (not lines.level.steady)
    trusted = clear & (lines.significance > np.where(bursts, _ABOVE_BURSTS, SIGNIFICANT)) & ~brief
    in_comb = _in_comb(lines, kept, poles)
    for members, modulation in clusters:
        if kept[members].all() and trusted[members].any():
            modes += _as_one_mode(lines, members, modulation, length)
            kept &= ~members
    trusted &= ~_in_wandering_cluster(spectra, kept & ~brief) & ~in_comb
    modes += [Mode(rates[j], bool(trusted[j])) for j in np.flatnonzero(kept)]
    low, high = swept_band(max(parts, key=len)) or (0, 0)
    # Many short pieces can follow a bounded amplitude that wanders, by growing and being cut back.
    most_growth = 0.5 / length if lines.coloured and breaks > FEW_BREAKS else math.inf
    return [
        mode._replace(trusted=False) if low < mode.rate.imag < high or mode.rate.real > most_growth else mode
        for mode in modes
    ]


def _as_one_mode(lines: Lines, members: Mask, modulation: Modulation, length: int) -> list[Mode]:
    """A line that outweighs or outlasts the rest is the mode, and they describe its change.

    Without one, the lines mostly cancel, and would part in a forecast. The mean rate then stands for them.
    """
    rates, sizes = lines.rates[members], lines.significance[members]
    second, slowest = np.sort(rates.real * length)[-2:]
    main = rates.real.argmax()
    settles = abs(rates[main] - modulation.late) < abs(modulation.late.real) + 1 / length
    if not (settles and slowest < 0.5 and second < min(slowest - 2, 1.5 * slowest)):
        main = sizes.argmax()
        if sizes[main] < 0.9 * sizes.sum():
            mean = Mode(modulation.mean, True, modulation=modulation, members=tuple(rates))
            return [mean] if modulation.depth < _DEEPEST_MODULATION else [Mode(rate, False) for rate in rates]
    others = [Mode(rate, False) for rate in np.delete(rates, main)]
    return [Mode(rates[main], True, modulation=modulation), *others]


def _driven_modes(
    spectra: Spectra,
    kept: Mask,
    modulated: Mask,
    poles: list[Pole],
    least_windows: int,
    raw: Periodogram,
    residual: Periodogram,
) -> tuple[list[Mode], Mask]:
    """A driven pole replaces the lines under its peak, if the likelihood prefers it to them."""
    lines, length = spectra.lines, len(raw.power)
    driven, centres = resonances_among(poles, least_windows, raw), np.array([pole.rate for pole in poles])
    energies, modes = spectra.energies, []
    for pole, is_resonance in driven.items():
        distance = np.abs(lines.rates.imag - pole.rate.imag)
        nearest = centres[np.abs(lines.rates[:, None] - centres).argmin(1)] == pole.rate
        within = kept & (distance < -4 * pole.rate.real + 6 / length)
        under = within & nearest
        left, is_peak = residual.around(pole.rate)
        if under.any():
            replaced, peak_pays = spectra.compare(under, np.array([pole.rate]))
            # Lines of the pole's own width are that pole. Much narrower ones may sit on top of it.
            narrow = np.average(lines.rates.real[under], weights=energies[under]) > pole.rate.real / 4
            share = (left * peak_pays + energies[replaced & ~modulated].sum()) / energies[under].sum()
            if share < (0.01 if narrow else 0.2):
                continue
        # Short windows see free decays that other poles have resolved as one more pole between them.
        elif left < 1e-3 * energies[within & (lines.rates.real * length < -1)].sum():
            continue
        if not is_resonance:  # the lines under it stay
            modes += [Mode(pole.rate, False, pole.typical)] * lines.coloured
        elif under.any() or is_peak or lines.coloured:
            kept = kept & ~under & ~((distance < 40 / length) & (lines.significance < 30))
            modes.append(Mode(pole.rate, True, pole.typical))
    return modes, kept


def _in_wandering_cluster(spectra: Spectra, kept: Mask) -> Mask:
    """The sidebands that fit a randomly wandering line, and lines whose sidebands hold much energy."""
    lines = spectra.lines
    length, rates, energies = max(map(len, spectra.transforms)), lines.rates, spectra.energies
    beside = np.abs(rates.imag[:, None] - rates.imag) < 50 / length + 2 * np.abs(rates.real)
    beside &= kept & kept[:, None] & (rates.imag[:, None] * rates.imag > 0)
    doubtful = np.zeros_like(kept)
    for members in np.unique(connected(beside), axis=0):
        if members.sum() > 1:
            centre = np.average(rates.imag[members], weights=energies[members])
            sidebands = spectra.compare(members, 1j * centre - 3.0 ** np.arange(4) / length).replaced
            # A line that grows beside a stronger one describes that one's rise.
            sidebands |= members & (rates.real * length > 3) & (energies < energies[members].max())
            crowded = energies[sidebands].sum() > 0.2 * energies[members].sum()
            doubtful |= members if crowded else sidebands
    return doubtful


def _in_comb(lines: Lines, kept: Mask, poles: list[Pole]) -> Mask:
    """Three or more entangled lines describe a shape, if they were added until the noise hid the next."""
    rates, inflation = lines.rates, lines.inflation
    length = max(len(fit.residual) for fit in lines.fits)
    entangled = kept & (inflation > 2) & (np.abs(rates) * length > 10)
    overlap = np.abs(rates[:, None] - rates) ** 2 < 9 * np.abs(rates.real[:, None] * rates.real)
    clusters = connected(overlap & entangled & entangled[:, None])
    has_unresolved = (clusters & (inflation > _UNRESOLVED)).any(1)
    has_faint = (clusters & (lines.significance < _LAST_OF_A_COMB)).any(1)
    # The lines of a shape are no poles of what the past predicts.
    persistent = np.array([pole.rate for pole in poles if len(pole.windows) > 3], complex)
    is_pole = (np.abs(rates[:, None] - persistent) < -0.7 * persistent.real).any(1)
    # A system's own decays always overlap, so only oscillations count.
    return ((clusters & ~relaxes(rates)).sum(1) > 2) & has_unresolved & has_faint & ~is_pole
