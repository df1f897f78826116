"""Which persistent poles are driven modes, and which are blends of modes or the edges of a filter."""

import math

from ..._estimate.modes.driven import MOST_DAMPING
from ..._estimate.modes.periodogram import Periodogram
from .stabilisation import Pole


def resonances_among(poles: list[Pole], least_windows: int, spectrum: Periodogram) -> dict[Pole, bool]:
    """The poles that decay within the record, blends apart, and whether each is a resonance."""
    persistent = [pole for pole in poles if len(pole.windows) >= least_windows]
    decaying = [pole for pole in persistent if pole.rate.real * len(spectrum.power) < -1]
    sharp = [p for p in decaying if not p.splits and -p.rate.real <= MOST_DAMPING * abs(p.rate)]
    # Under two cycles are a trend.
    sharp = [pole for pole in sharp if abs(pole.rate.imag) * len(spectrum.power) > 4 * math.pi]
    resonances = _falling(sharp, -1, spectrum) & _falling(sharp, 1, spectrum)
    resonances = {pole for pole in resonances if not spectrum.is_pass_band(pole.rate)}

    def is_blend(pole: Pole) -> bool:
        # Long windows also find a faint line on top of a true mode.
        lines = {p for p in persistent if p not in decaying and len(p.windows) >= len(pole.windows)}
        return any(_is_sharper_view(other, pole) for other in resonances | lines)

    return {pole: pole in resonances for pole in decaying if pole not in resonances or not is_blend(pole)}


def _falling(poles: list[Pole], side: int, spectrum: Periodogram) -> set[Pole]:
    """Those beside which the spectrum falls: at once, or past neighbours whose peaks run into theirs."""
    found: set[Pole] = set()
    for pole in sorted(poles, key=lambda pole: -side * pole.rate.imag):
        width = -pole.rate.real
        reach = 20 / len(spectrum.power) + 6 * width
        if spectrum.falls_away(pole.rate, side) or any(
            abs(other.rate.imag - pole.rate.imag) < reach and -other.rate.real > 0.15 * width
            for other in found
        ):
            found.add(pole)
    return found


def _is_sharper_view(other: Pole, pole: Pole) -> bool:
    """A window that cannot tell close modes apart sees one pole between them, and longer ones see them."""
    under = abs(other.rate.imag - pole.rate.imag) < -2 * pole.rate.real
    return under and other.rate.real > 1.5 * pole.rate.real and other.windows[0] > pole.windows[-1]
