"""Clusters of lines that are one mode, whose growth rate or frequency changes along the record."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..._data.samples import block_means
from ..._estimate.modes.exponentials import LinearFit
from .envelope import PENALTY, Blocks, Envelope
from .lines import Lines, Mask, connected

_BLOCKS, _FEWEST_BLOCKS = 1000, 16
_MOST_STRETCHES = 16
"""Each adds a column to the regressions."""
_SPANS = (0, 1), (0, 0.3), (0.7, 1)


class Modulation(NamedTuple):
    mean: complex
    """The rate of the one exponential that fits the mode best."""
    early: complex
    late: complex
    """The same over the first and the last part of its life."""
    depth: float
    """Its RMS departure from that one exponential, in nepers and radians."""
    share: float
    """Of the energy of all lines."""

    def slowed(self, factor: int) -> "Modulation":
        return self._replace(mean=self.mean / factor, early=self.early / factor, late=self.late / factor)


def modulated_clusters(lines: Lines, candidates: Mask) -> list[tuple[Mask, Modulation]]:
    """The overlapping lines that a smooth amplitude and phase explain with fewer parameters."""
    length, rates = max(len(fit.residual) for fit in lines.fits), lines.rates
    widths = np.abs(rates.real) + 8 / length
    overlap = np.abs(rates.imag[:, None] - rates.imag) < widths[:, None] + widths
    candidates = candidates & (np.abs(rates.imag) > 2 * widths)
    clusters = np.unique(connected(overlap & candidates & candidates[:, None]), axis=0)
    found = [(members, _modulation(lines, members, length)) for members in clusters if members.sum() > 1]
    return [(members, modulation) for members, modulation in found if modulation]


class _Demodulated(NamedTuple):
    """A cluster and the noise around it, less the carrier, in units in which a weighted misfit is χ²."""

    times: Blocks
    weights: Blocks
    signal: Complex[np.ndarray, "blocks channels"]
    residual: Complex[np.ndarray, "blocks channels"]

    @staticmethod
    def of(lines: Lines, fit: LinearFit, members: Mask, carrier: float, size: int) -> "_Demodulated":
        length, rates = len(fit.residual), lines.rates[members]
        counted = fit.table.block_weights.reshape(-1, 1)[:length].astype(float)
        turned = np.nan_to_num(fit.residual) * np.exp(-1j * carrier * np.arange(length))[:, None]
        weights = block_means(counted, size) + 1e-300
        times = (np.arange(len(weights)) + 0.5) * size - 0.5
        waves = np.exp(times[:, None] * (rates - 1j * carrier) - np.maximum(rates.real, 0) * length)
        signal, residual = waves @ fit.amplitudes[members], block_means(turned * counted, size) / weights
        gain = np.sqrt(2 * size) * np.abs(lines.noise.response(np.array([1j * carrier])))
        return _Demodulated(times, weights[:, 0], gain * signal, gain * residual)

    def loss(self, left_out: Complex[np.ndarray, "blocks channels"]) -> Blocks:
        """What each block's misfit grows by without this part of the signal."""
        return self.weights * (np.abs(self.residual + left_out) ** 2 - np.abs(self.residual) ** 2).sum(1)

    def while_alive(self) -> "_Demodulated":
        """Under the noise the lines' sum is arbitrary, and its logarithm would count for too much."""
        dead = np.cumsum(self.loss(self.signal)[::-1])[::-1] < 1
        end = max(int(np.append(dead, True).argmax()), 1)
        return _Demodulated(*(field[:end] for field in self))


def _modulation(lines: Lines, members: Mask, length: int) -> Modulation | None:
    rates = lines.rates[members]
    strongest = sorted(lines.fits, key=lambda fit: -np.linalg.norm(fit.amplitudes[members]))
    lines = lines._replace(fits=strongest[:_MOST_STRETCHES])
    carrier = np.average(rates.imag, weights=lines.energies[members])
    size = max(1, int(min(length / _BLOCKS, 0.1 / np.abs(rates - 1j * carrier).max())))
    parts = [_Demodulated.of(lines, fit, members, carrier, size).while_alive() for fit in lines.fits]
    whole = _Demodulated(*map(np.concatenate, zip(*parts, strict=True)))
    if np.count_nonzero(whole.weights > 1e-100) < len(parts) + _FEWEST_BLOCKS:
        return None
    shape = np.linalg.svd(whole.signal * np.sqrt(whole.weights)[:, None], full_matrices=False)[2][0]
    stretches = np.repeat(np.arange(len(parts)), [len(part.times) for part in parts])
    signal, noise = whole.signal @ shape.conj(), whole.residual @ shape.conj()
    envelope = Envelope(stretches, whole.times, whole.weights, signal, noise)
    cost, logarithm = envelope.smoothed()
    cost += whole.loss(whole.signal - np.outer(signal, shape)).sum()

    spare = sum(max(_lines_present(lines, fit, members) - 1, 0) for fit in lines.fits)
    saved = 2 * (len(rates) - 1 + spare * len(shape))
    products = np.sum([f.table.gram() * (f.amplitudes.conj() @ f.amplitudes.T) for f in lines.fits], 0).real
    own = products[np.ix_(members, members)]
    # The envelope must save two parameters, or one if the lines mostly cancel or nearly coincide.
    margin = 1 if np.trace(own) > 3 * own.sum() or np.abs(rates - rates[0]).max() * length < 1.5 else 2
    if not cost < PENALTY * (saved - margin):
        return None
    (mean, depth), (early, _), (late, _) = (envelope.exponential(logarithm, *span) for span in _SPANS)
    mean, early, late = (rate + 1j * carrier for rate in (mean, early, late))
    if len(rates) == 2 and np.abs(np.append(rates, mean).real).max() * length < 0.5:
        return None  # two steady tones, in part of a beat
    return Modulation(mean, early, late, depth, own.sum() / products[1:, 1:].sum())


def _lines_present(lines: Lines, fit: LinearFit, members: Mask) -> int:
    """One line may ring before a break and another after it, and then neither needs two amplitudes."""
    gains = lines.noise.response(1j * lines.rates.imag)
    sizes = (np.abs(fit.amplitudes * gains) ** 2).mean(1) / np.abs(np.diagonal(fit.inverse))
    return int((sizes[members] > 5).sum())
