"""The sieve bootstrap, for coloured noise and driven modes: lines, plus draws of a long autoregression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from .._fit.identify import identify
from .._fit.screen import Screened
from .._model.model import Model
from .._modes.exponentials import LinearFit, Rates, weighted
from .._modes.samples import Values, block_means
from .._numerics.namespace import using_numpy
from .._record.record import Record
from .._search.breaks import spans
from .._search.imputation import with_short_gaps_filled
from .._search.lines import optimise
from .._search.noise_level import LEVEL_TURNS, NoiseLevel, fit_in_noise, whitened
from .._search.periodogram import Periodogram
from .._search.screening import principal_directions
from .._search.search import Findings, by_autoregression
from .._search.stabilisation import predictable_rates
from .._search.vector_autoregression import VectorAutoregression
from .._support.status import warn


class Draws(NamedTuple):
    """Estimates, and the errors that each draw made."""

    rates: Rates
    rate_errors: Complex[np.ndarray, "draws rank"]
    forecast_errors: np.ndarray | None


class Sieve:
    """What the search found in a record, as a process that new records can be drawn from."""

    def __init__(self, screened: Screened, findings: Findings) -> None:
        self.screened, self.findings, self.real = screened, findings, screened.record.dtype.kind != "c"
        self.driven = [mode for mode in findings.modes if mode.driven]
        self.lines = findings.lines(self.real)
        self.spans = spans(screened.parts, findings.breaks)
        self.directions = principal_directions(np.concatenate(screened.parts)).conj().T
        pieces, even = self.pieces(screened.parts), NoiseLevel([None] * len(self.spans))
        floor = np.full(self.directions.shape[1], 1e-24)
        searched, turns = [piece @ self.directions for piece in pieces], LEVEL_TURNS * findings.uneven
        self.searched, self.whitener, self.level = fit_in_noise(searched, self.lines, even, floor, turns)
        self.fits = [LinearFit.of(piece, self.lines, self.level.weights[i]) for i, piece in enumerate(pieces)]
        self.noise = VectorAutoregression.fit([fit.weighted_residual for fit in self.fits])

    def pieces(self, parts: list[Values]) -> list[Values]:
        return [parts[index][samples] for index, samples in self.spans]

    def draw(self, rng: np.random.Generator, steps: int) -> tuple[list[Values], Values]:
        """A record with the same gaps, and the `steps` samples after it."""
        parts = [part.copy() for part in self.screened.parts]
        for piece, fit in zip(self.pieces(parts), self.fits, strict=True):
            noise = self.noise.draw(rng, len(piece) + steps)
            if fit.table.weights is not None:  # the last level holds on
                noise = weighted(noise, 1 / np.pad(fit.table.weights, (0, steps), "edge"))
            piece += noise[: len(piece)] - fit.residual
        times = len(piece) + np.arange(steps)[:, None]
        future = np.exp(self.lines * times - np.maximum(self.lines.real, 0) * len(piece)) @ fit.amplitudes
        return parts, (future.real if self.real else future) + noise[len(piece) :]

    def line_rates(self, parts: list[Values]) -> Rates:
        """The lines fitted again as the search fitted them."""
        pieces = zip(self.pieces(parts), self.searched, strict=True)
        white = [whitened(piece @ self.directions, fit, self.whitener) for piece, fit in pieces]
        weights = self.level.after(self.whitener.order)
        return optimise(white, self.lines, 8, weights)[0]

    def driven_rates(self, parts: list[Values]) -> Rates:
        """The driven modes found again, as medians over the windows that the search saw them in."""
        stride = self.findings.decimation
        means = [block_means(part @ self.directions, stride) for part in parts if len(part) >= 4 * stride]
        record = Record.of(with_short_gaps_filled(means))
        windows = {delays for mode in self.driven for delays in _spread(mode.windows)}
        with using_numpy():
            ladder = {delays: predictable_rates(record, delays) / stride for delays in windows}
        found = np.array(
            [[_nearest(ladder[n], mode.rate) for n in _spread(mode.windows)] for mode in self.driven], complex
        ).reshape(-1, 3)
        medians = np.median(found.real, 1) + 1j * np.median(found.imag, 1)
        modes = [mode._replace(rate=rate) for mode, rate in zip(self.driven, medians, strict=True)]
        if len(modes) == len(self.findings.modes):
            modes = by_autoregression([part @ self.directions for part in parts], modes)
        return np.array([mode.rate for mode in modes], complex)

    def warn_of_unresolved(self, dt: float) -> None:
        residual, length = Periodogram.of([fit.residual for fit in self.fits]), self.screened.record.length
        lines = np.array([mode.rate for mode in self.findings.modes if mode.trusted and not mode.driven])
        neighbours = (np.abs(lines[:, None] - self.lines) * length < 4 * np.pi).sum(1) > 1
        unresolved = [r for r, near in zip(lines, neighbours, strict=True) if near or residual.around(r)[1]]
        if listed := ", ".join(f"{rate.imag / (2 * np.pi * dt):.5g}" for rate in unresolved[:6]):
            warn(
                f"The record does not resolve the modes at frequencies {listed} from what lies beside them, "
                "so their intervals may be too narrow. Use a longer record."
            )


def _spread(windows: tuple[int, ...]) -> list[int]:
    """Three windows, at the quartiles."""
    return [windows[len(windows) * quarter // 4] for quarter in (1, 2, 3)]


def _nearest(rates: Rates, wanted: Any) -> Any:
    if not np.isfinite(rates).any():
        return wanted * np.nan
    return rates[np.nanargmin(np.abs(np.subtract.outer(wanted, rates)), -1)]


def sieve_draws(
    model: Model,
    sieve: Sieve,
    refit: Callable[[list[Values]], Model],
    rng: np.random.Generator,
    draws: int,
    steps: int,
) -> Draws:
    """Lines are refitted as the model was made. So are driven modes, unless its estimator is biased there."""
    own, searched = np.asarray(model.spectrum.rates, complex), model.origin.basis == "Identified"
    driven = np.array([mode.rate for mode in sieve.driven], complex)
    truths = np.concatenate([sieve.lines, driven, driven.conj()[: len(driven) * sieve.real]])
    # A biased estimator keeps a mode's frequency, and not its growth rate.
    offsets = own[:, None] - truths
    match = (np.abs(offsets.imag) + 0.01 * np.abs(offsets.real)).argmin(1)
    width = 2 * np.abs(truths.real) + 2 * np.pi / max(model.delays, 4)
    matched = np.abs(own.imag - truths[match].imag) < width[match]
    is_line = matched & (match < len(sieve.lines))
    by_search = searched | (matched & ~is_line & (not model.rule.needs_instruments))

    rates, misses = [], []
    for _ in range(draws):
        parts, future = sieve.draw(rng, steps)
        data, lines, poles = [sieve.screened.in_data_units(part) for part in parts], sieve.lines, driven
        if by_search.any():
            lines, poles = sieve.line_rates(parts) if searched else lines, sieve.driven_rates(parts)
        found = np.concatenate([lines, poles, poles.conj()])[match]
        other = model if searched else refit(data)
        if not searched:
            refitted = np.where(other.spectrum.mode_mask, other.spectrum.rates, np.nan)
            found = np.where(by_search, found, _nearest(refitted, own))
        elif steps:
            other = _rebuilt(model, sieve, parts, data, lines)
        rates.append(found)
        if steps:
            misses.append(other.forecast(data[0], steps) - sieve.screened.in_data_units(future, len(data[0])))
    found = np.array(rates)
    centres = np.nanmedian(found.real, 0) + 1j * np.nanmedian(found.imag, 0)
    centres = np.where(is_line, truths[match], centres)
    estimates = np.where(by_search & (not searched), truths[match], own)
    return Draws(estimates, found - centres, np.array(misses) if steps else None)


def _rebuilt(model: Model, sieve: Sieve, parts: list[Values], data: list[Values], lines: Rates) -> Model:
    modes = [m if m.driven else m._replace(rate=_nearest(lines, m.rate)) for m in sieve.findings.modes]
    screened = sieve.screened._replace(record=Record.of(data), parts=parts)
    findings = sieve.findings._replace(modes=modes)
    return identify(screened, findings, np.asarray(model.dt), model.origin, model.delays)
