"""A model of the modes that the search finds."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._estimators.estimator import Estimator
from .._estimators.instrumental import Instrumental
from .._estimators.refined import Refined
from .._hankel.problem import HankelProblem, on_record
from .._model.diagnose import with_notes
from .._model.from_modes import model_of_modes
from .._model.model import Model
from .._model.origin import Origin
from .._model.verdict import with_trust
from .._modes.exponentials import LinearFit, Rates, partners_of
from .._modes.samples import Values
from .._numerics.namespace import using_numpy, xp
from .._numerics.threads import serial_blas
from .._numerics.tolerances import EPSILON, ROUND_OFF
from .._record.scaling import Scaling
from .._search.breaks import spans, split
from .._search.imputation import with_short_gaps_filled
from .._search.merging import Mode
from .._search.screening import principal_directions
from .._search.search import Findings, find_modes
from .._settings.gaps import fillable, interpolated, needs_filling
from .._support.status import Status
from .remarks import caveats, reasons
from .screen import Screened
from .window import best_window

SHORTEST_SEARCHED = 12


def search(screened: Screened) -> Findings:
    values = np.concatenate(screened.parts)
    size = float(np.sqrt(np.nanmean(np.abs(values) ** 2)))
    precision = EPSILON(screened.record) * (np.abs(screened.means).max() + np.nanmax(np.abs(values)))
    if not size > 10 * precision or (~np.isnan(values).any(1)).sum() < SHORTEST_SEARCHED:
        return Findings([], 1, [])
    ends = np.cumsum([len(part) for part in screened.parts[:-1]], dtype=int)
    with using_numpy(), serial_blas():
        parts = np.split(values @ principal_directions(values).conj().T / size, ends)
        return _with_best_trend(screened, find_modes(parts, max(30 * precision / size, 1e-12)))


def _with_best_trend(screened: Screened, findings: Findings) -> Findings:
    """In coloured noise, a line of under two cycles is hard to tell from the noise's own drift.

    Such lines stay only if they forecast the record much better than a level, a slope or a curve does.
    """
    if not findings.coloured or findings.breaks or len(screened.parts) > 1:
        return findings
    length, real = len(screened.parts[0]), screened.record.dtype.kind != "c"
    others = [mode for mode in findings.modes if mode.driven or abs(mode.rate) * length > 4 * np.pi]
    trends: list[tuple[list[complex], float]] = [([], 0), ([0.5], 0.05), ([1j] if real else [1j, -1j], 0.1)]
    options = [
        ([*others, *(Mode(complex(rate / length), False) for rate in rates)], handicap)
        for rates, handicap in trends
    ]
    options += [(findings.modes, 0.5)] * (len(others) < len(findings.modes))
    whole = _completed(screened, findings, real)

    def error(option: tuple[list[Mode], float]) -> float:
        rates, shapes, _ = _shapes(screened, findings._replace(modes=option[0]), real)
        return best_window(screened, whole, rates, shapes, findings.decimation, real)[1] + option[1]

    return findings._replace(modes=min(options, key=error)[0])


def identify(screened: Screened, findings: Findings, dt: Any, origin: Origin, delays: int = 0) -> Model:
    record, modes = screened.record, findings.modes
    driven = any(mode.driven and mode.trusted for mode in modes)
    with using_numpy(), serial_blas():
        rates, shapes, trusted = _shapes(screened, findings, origin.real)
        whole = _completed(screened, findings, origin.real)
        delays = delays or best_window(screened, whole, rates, shapes, findings.decimation, origin.real)[0]
    was_filled = bool(needs_filling(record, delays, len(rates)))
    if was_filled:
        guess = np.array(record.values)
        for start, part in zip(record.starts, whole, strict=True):
            guess[start : start + len(part)] = screened.in_data_units(part)
        record = record.with_values(np.where(fillable(record, delays), guess, record.values))
    partners = partners_of(rates, origin.real)
    leaders = np.minimum(partners, np.arange(len(rates)))

    def cast(values: np.ndarray) -> np.ndarray:
        return values.astype(np.result_type(dt, 1j) if np.iscomplexobj(values) else dt.dtype)

    arguments = (
        jax.tree.map(cast, screened.scaling),
        cast(rates),
        cast(shapes),
        leaders,
        partners,
        trusted,
        dt,
    )
    origin = dataclasses.replace(origin, basis="Identified")
    rule = Instrumental() if driven else Refined()
    model = on_record(_model, record, delays, screened.scaling.choice, *arguments, rule, origin)
    notes = [*screened.notes, *reasons(findings, len(rates), delays)]
    notes += caveats(findings, record.length, float(dt))
    notes += ["gaps filled for the amplitudes and residuals; the rates do not rest on that"] * was_filled
    return with_notes(model, Status.GAPS_FILLED * was_filled, notes)


def _model(
    problem: HankelProblem,
    scaling: Scaling,
    rates: Array,
    shapes: Array,
    leaders: Array,
    partners: Array,
    trusted: Array,
    dt: Array,
    rule: Estimator,
    origin: Origin,
) -> Model:
    every, status = xp.ones(len(rates), bool), xp.zeros((), np.int32)
    modes = (rates[leaders], shapes[leaders], partners, every)
    problem = problem.with_scaling(scaling)
    model = model_of_modes(problem, *modes, dt, status, rule, origin, largest_first=True)
    return with_trust(model, rates, trusted, every)


def _completed(screened: Screened, findings: Findings, real: bool) -> list[Values]:
    """Each trajectory with its lines in every gap, plus the noise that is expected in the short ones."""
    if not any(np.isnan(part).any() for part in screened.parts):
        return screened.parts
    parts = [part.copy() for part in screened.parts]
    for index, samples in spans(parts, findings.breaks):
        piece = parts[index][samples]
        fit = LinearFit.of(piece, findings.lines(real))
        noise = np.nan_to_num(with_short_gaps_filled([fit.residual])[0])
        np.copyto(piece, fit.signal + noise, where=np.isnan(piece))
    return [interpolated(part) for part in parts]  # what lies within a break


def _shapes(screened: Screened, findings: Findings, real: bool) -> tuple[Rates, np.ndarray, np.ndarray]:
    """Every rate, the constant and conjugates included, with its shape over the channels and its verdict."""
    modes = [Mode(0j, True)]
    for mode in findings.modes:
        twin = [mode._replace(rate=mode.rate.conjugate())] if real and mode.rate.imag % np.pi else []
        modes += [mode, *twin]
    rates, trusted = np.array([mode.rate for mode in modes]), np.array([mode.trusted for mode in modes])
    driven = np.array([mode.driven for mode in modes])
    parts = split(screened.parts, findings.breaks)
    fits = [LinearFit.of(part, rates[~driven]) for part in parts]
    shapes = np.ones((len(rates), len(screened.means)), complex)
    amplitudes = np.stack([fit.amplitudes for fit in fits])
    amplitudes[:, 0] = np.average(amplitudes[:, 0], 0, [len(part) for part in parts]) + screened.means
    shapes[~driven] = amplitudes[np.linalg.norm(amplitudes, axis=2).argmax(0), np.arange(amplitudes.shape[1])]
    residual = np.nan_to_num(np.concatenate([fit.residual for fit in fits]))
    if residual.shape[1] > 1 and driven.any():
        spectrum = np.fft.fft(residual, axis=0)
        for j in np.flatnonzero(driven):  # the main direction of the spectrum around the peak
            distance = np.abs(np.exp(2j * np.pi * np.fft.fftfreq(len(spectrum))) - np.exp(rates[j]))
            shapes[j] = np.linalg.svd(
                spectrum[np.argsort(distance)[: max(3, (distance < 1.5 * distance.min()).sum())]], False
            )[2][0]
    if real:
        single = partners_of(rates, real) == np.arange(len(rates))
        turned = shapes * np.exp(-0.5j * np.angle((shapes**2).sum(1, keepdims=True)))
        shapes = np.where(single[:, None], turned.real, shapes)
    # The constant stays if it is well above the scatter of the means of a few stretches.
    means = np.array([part.mean(0) for part in np.array_split(residual, 8)])
    scatter = np.sqrt(np.maximum(means.var(0) / 7, residual.var(0) / len(residual))) + ROUND_OFF(
        screened.record
    )
    kept = np.arange(len(rates)) > 0
    slow = (np.abs(rates[1:]) * len(residual) < 3).any()
    kept[0] = slow or (np.abs(shapes[0]) > 5 * scatter).any() or len(rates) == 1
    return rates[kept], shapes[kept], trusted[kept]
