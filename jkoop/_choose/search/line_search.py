"""The search for lines: rounds that move, drop and add them, by maximum likelihood in coloured noise."""

import numpy as np
from jaxtyping import Float

from ..._data.samples import Values
from ..._estimate.modes.exponentials import LinearFit, Rates, partners_of
from ..._estimate.modes.periodogram import Periodogram
from ..._estimate.modes.trust import detection_threshold
from ..._reporting.budget import can_spend
from .autoregression import Autoregression
from .detection import peaks, without_aliases
from .imputation import autoregression_through_gaps
from .lines import Lines, joined, optimise
from .noise_level import LEVEL_TURNS, NoiseLevel, fit_in_noise, standardised

_MOST_LINES_MERGED = 40
"""Each merger that is tried fits all the lines again."""
_TWIN_OVERLAP = 0.85
"""That of two decays whose rates differ by a factor of three."""
_STRONG_COLOUR = 100
"""The noise's variance over that of its innovations."""
_MOST_LEAKAGE = 1e-3
"""As a share of the noise's variance. More is a peak of the noise itself, on which the line sits."""
_HOLD, _MOST_UNHELD = 1, 40
"""In units of χ². Unheld, more lines than that run together, and round-off then decides where they go."""
_ROUGH_ORDER = 2
_ROUNDS = 5
_CONSTANT = np.zeros(1, complex)


class LineSearch:
    """The lines of a record, from rough rates, under either model of the noise's level."""

    def __init__(self, parts: list[Values], seeds: Rates, floor: Float[np.ndarray, " channels"]) -> None:
        self.steady, self.changing = _Rounds(parts, floor, 0), _Rounds(parts, floor, LEVEL_TURNS)
        self.even = NoiseLevel([None] * len(parts))
        most = max(1, sum(part.size for part in parts) // 3) | 1
        self.seeds = self.steady.joined(_CONSTANT, self.steady.joined(_CONSTANT, seeds)[1:most])
        fewer = self.steady.joined(_CONSTANT, without_aliases(self.seeds[1:], parts))
        starts = [self.seeds, fewer] if len(fewer) < len(self.seeds) else [self.seeds]
        found = (self.steady.improved(self.steady.fitted(rates, self.even)) for rates in starts)
        self.first = min(found, key=lambda lines: lines.cost)

    def in_steady_noise(self) -> Lines:
        return self.steady.completed(self.first, self.steady.fitted(_CONSTANT, self.even))

    def in_changing_noise(self) -> Lines | None:
        """None if the noise is as good as steady."""
        rounds, first = self.changing, self.first
        if (
            NoiseLevel.of([fit.residual for fit in first.fits], first.noise, rounds.floor, 0).steady
            or not can_spend()
        ):
            return None
        # The seeds may have taken up the loudest noise, so its level is also measured without them.
        nothing = rounds.fitted(_CONSTANT, self.even)
        starts = [rounds.fitted(first.rates, self.even), self.steady.fitted(self.seeds, nothing.level)]
        lines = rounds.completed(min(map(rounds.improved, starts), key=lambda lines: lines.cost), nothing)
        # Lines that are still missing leave coloured noise, and beat like a mild change of level.
        return lines if lines.level.loudest > (3 if lines.coloured else 1) else None


class _Rounds:
    """Each fit measures the noise's level anew `level_turns` times, or with 0 keeps the level it is given."""

    def __init__(self, parts: list[Values], floor: Float[np.ndarray, " channels"], level_turns: int) -> None:
        self.parts, self.floor, self.level_turns = parts, floor, level_turns
        self.length, self.real = max(map(len, parts)), not np.iscomplexobj(parts[0])
        self.amplitudes = parts[0].shape[1] * len(parts)
        self.threshold = detection_threshold(self.length, self.amplitudes)

    def joined(self, rates: Rates, more: Rates) -> Rates:
        return joined(rates, more, self.length, self.real)

    def fitted(self, rates: Rates, level: NoiseLevel) -> Lines:
        fits, noise, level = fit_in_noise(self.parts, rates, level, self.floor, self.level_turns)
        lines = Lines(rates, np.ones(len(rates)), fits, noise, level, self.threshold)
        if not _leaks(lines) or noise.order <= _ROUGH_ORDER:
            return lines
        # This filter would cancel the lines with what leaked of them. A short one has no taps to spare.
        rough = Autoregression.fit([fit.weighted_residual for fit in fits], self.floor, _ROUGH_ORDER)
        white = [
            LinearFit.of(standardised(part, fit, rough), rates, weights)
            for part, fit, weights in zip(self.parts, fits, level.after(rough.order), strict=True)
        ]
        return self._without_leakage(lines, white, rough)

    def improved(self, lines: Lines) -> Lines:
        """Move the lines to their best rates in this noise, and drop the weak ones."""
        white = [
            standardised(part, fit, lines.noise) for part, fit in zip(self.parts, lines.fits, strict=True)
        ]
        rates, hold = lines.rates, _HOLD * (len(lines.rates) > _MOST_UNHELD)
        for steps in (3, 3, 3, 12, 12, 12):
            rates, fits = optimise(white, rates, steps, lines.whitened_weights, hold)
            kept, significance = _pruned(fits, rates, self.threshold, self.real)
            rates = rates[kept]
            if kept.all() and (steps > 3 or not can_spend()):
                break
        better = self.fitted(rates, lines.level)._replace(significance=significance[kept])
        return self._without_leakage(better, fits, lines.noise) if kept.all() else better

    def _without_leakage(self, lines: Lines, white: list[LinearFit], used: Autoregression) -> Lines:
        """Strong colour leaks into plain least squares, and leaves a little of each line in the noise.

        The filter then spends its taps on that, and the lines seem to gain nothing. So the amplitudes are
        taken from the fits to the `white` record, which the `used` filter made.
        """
        if not _leaks(lines):
            return lines
        # A growing line's amplitude is that at the end, and the white record is shorter.
        gains = used.response(lines.rates) * np.exp(-np.maximum(lines.rates.real, 0) * used.order)[:, None]
        fits, limit = [], _MOST_LEAKAGE * _noise_power(lines)
        for fit, own in zip(lines.fits, white, strict=True):
            amplitudes = own.amplitudes / gains
            leaked = np.abs(amplitudes - fit.amplitudes) ** 2 < limit
            fits.append(fit.with_amplitudes(np.where(leaked, amplitudes, fit.amplitudes)))
        noise = autoregression_through_gaps([fit.weighted_residual for fit in fits], self.floor)
        return lines._replace(fits=fits, noise=noise) if noise.cost < lines.noise.cost else lines

    def completed(self, lines: Lines, nothing: Lines) -> Lines:
        """Add the peaks that are left and improve, while the BIC falls. `nothing` has no lines."""
        gain = nothing.cost - self._marginal_cost(lines)
        best = lines = lines if gain > 0 else nothing
        for turn in range(_ROUNDS - 1):
            if turn and not can_spend():
                break
            rates = self.joined(lines.rates, self._missing(lines, ignore_colour=turn < 2))
            grown = len(rates) > len(lines.rates)
            if len(rates) == 1 or (turn > 1 and (gain < 0 or (gain < 2 and not grown))):
                break
            lines = self.improved(self.fitted(rates, lines.level) if grown else lines)
            gain = self._marginal_cost(best) - self._marginal_cost(lines)
            best = lines if gain > 0 else best
        return self._without_twins(self._with_narrow_peak(best))

    def _marginal_cost(self, lines: Lines) -> float:
        """Fitted amplitudes leave a hole in coloured noise, and the filter gains by following that hole.

        Integrating them out takes that gain back. The threshold does so for one amplitude, and not many.
        """
        each = lines.significance[1:] * self.threshold / self.amplitudes
        return lines.cost + lines.coloured * (self.amplitudes - 1) * float(np.log1p(each).sum())

    def _with_narrow_peak(self, lines: Lines) -> Lines:
        """A filter that cancels a narrow peak hides from the search the few close lines that make it."""
        # Where it cancels all but round-off, the peak is a repeated eigenvalue, which lines only approach.
        inexact = lines.coloured and (lines.noise.variances > 100 * lines.noise.least_variances).any()
        speed = Periodogram.of(lines.residuals).narrow_peak() if inexact else None
        if speed is None or len(lines.rates) > _MOST_LINES_MERGED or not can_spend():
            return lines
        speed = abs(speed) if self.real else speed
        speeds = np.abs(lines.rates.imag) if self.real else lines.rates.imag
        others, best = lines.rates[np.abs(speeds - speed) * self.length > 20], lines
        for count in (2, 3, 5):
            close = 1j * speed + (4j * (np.arange(count) - (count - 1) / 2) - 2) / self.length
            rates = self.joined(others, close)
            rates = optimise(self.parts, rates, 20, lines.level.weights)[0]
            tried = self.fitted(rates, lines.level)
            if tried.cost < best.cost:
                best = min(best, self.improved(tried), key=lambda lines: lines.cost)
            if not best.coloured:
                break
        return best

    def _without_twins(self, lines: Lines) -> Lines:
        """Two lines can share one mode, and each look needed for as long as the other's rate is held."""
        if len(lines.rates) > _MOST_LINES_MERGED or not can_spend():
            return lines
        gram, partners = sum(fit.table.gram() for fit in lines.fits), partners_of(lines.rates, self.real)
        sizes = np.sqrt(np.diagonal(gram).real) + 1e-100
        overlaps = np.triu(np.abs(gram) / np.outer(sizes, sizes), 1)
        overlaps[(lines.rates.imag < 0) & self.real] = 0
        for flat in np.argsort(-overlaps, None)[: min(2, (overlaps > _TWIN_OVERLAP).sum())]:
            pair = np.array(divmod(flat, len(overlaps)))
            others = np.delete(lines.rates, np.setdiff1d([pair, partners[pair]], 0))
            merged = np.log(np.exp(lines.rates[pair]).mean(keepdims=True))
            rates = self.joined(others, merged) if pair.all() else others  # the constant does not move
            fewer = self.improved(lines._replace(rates=rates))
            if len(fewer.rates) < len(lines.rates) and fewer.cost < lines.cost:
                return self._without_twins(fewer)
        return lines

    def _missing(self, lines: Lines, ignore_colour: bool) -> Rates:
        residuals = lines.residuals
        white = [lines.noise.standardised(residual) for residual in residuals]
        more = peaks(white, lines.whitened_weights)
        if not lines.level.steady:  # a brief line may have been taken for loud noise
            more = np.append(more, peaks(white)[:4])
        if lines.coloured and ignore_colour:  # the filter may have taken a line for noise
            spread = np.sqrt(Periodogram.of(residuals).level / self.amplitudes) + np.sqrt(self.floor)
            more = np.append(more, peaks([residual / spread for residual in residuals])[:12])
        return more


def _noise_power(lines: Lines) -> Float[np.ndarray, " channels"]:
    return np.mean([np.nanmean(np.abs(fit.residual) ** 2, 0) for fit in lines.fits], 0)


def _leaks(lines: Lines) -> bool:
    return len(lines.rates) > 1 and bool((_noise_power(lines) > _STRONG_COLOUR * lines.noise.variances).any())


def _pruned(
    fits: list[LinearFit], rates: Rates, threshold: float, real: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Backward elimination on whitened data: which lines stay, and their significance."""
    kept, partners = np.ones(len(rates), bool), partners_of(rates, real)
    states = [(fit.amplitudes, fit.inverse) for fit in fits]
    # The noise was measured before this fit, and lines that take up most of the samples hide some of it.
    samples = sum(int((~np.isnan(fit.residual)).sum()) for fit in fits)
    unknowns = len(rates) * (fits[0].residual.shape[1] * len(fits) + 1)
    variance = max(1, sum(fit.misfit for fit in fits) / samples) * samples / max(samples - unknowns, 1)
    while True:
        sizes = sum((np.abs(a) ** 2).sum(1) / np.abs(np.diagonal(inverse)) for a, inverse in states)
        significance = np.where(kept, np.nan_to_num(sizes), np.inf) / (variance * threshold)
        weakest = 1 + int(significance[1:].argmin()) if kept[1:].any() else 0
        if weakest == 0 or significance[weakest] > 1:
            return kept, significance
        for j in {weakest, partners[weakest]}:
            kept[j] = False
            states = [
                (a - np.outer(inv[:, j] / inv[j, j], a[j]), inv - np.outer(inv[:, j] / inv[j, j], inv[j]))
                for a, inv in states
            ]


def lines_in_white_noise(parts: list[Values], rates: Rates, floor: Float[np.ndarray, " channels"]) -> Lines:
    """Those of the given rates that are significant, where they are."""

    def fitted(rates: Rates) -> tuple[list[LinearFit], Autoregression]:
        fits = [LinearFit.of(part, rates) for part in parts]
        return fits, Autoregression.fit([fit.residual for fit in fits], floor, 0)

    noise, threshold = fitted(rates)[1], detection_threshold(max(map(len, parts)), len(floor) * len(parts))
    white = [LinearFit.of(noise.standardised(part), rates) for part in parts]
    kept, significance = _pruned(white, rates, threshold, not np.iscomplexobj(parts[0]))
    return Lines(
        rates[kept], significance[kept], *fitted(rates[kept]), NoiseLevel([None] * len(parts)), threshold
    )
