"""Which periods stand out of noise that is not white. A row of lines can fit any such noise."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.linalg import cho_solve_banded, cholesky_banded

from .periods import Fitted, Samples

_STRENGTHS = np.geomspace(0.3, 3e5, 9)
"""Of a coloured noise that is tried, over the white part."""
_MEMORIES = 6
"""So many correlation times are tried for red noise."""
_WIDTHS, _NEAR = np.array([1.5, 5]), 16
"""A driven resonance's half-widths, and how far its lines may lie, in cycles over the record."""


class Standing(NamedTuple):
    stands_out: Bool[np.ndarray, " periods"]
    levels: Float[np.ndarray, " periods"]
    """The variance of a white noise that is as strong as the noise near each."""


class _Noise(NamedTuple):
    gram: Complex[np.ndarray, "columns columns"]
    """Of the lines and the residual, whitened."""
    volume: float
    """The covariance's log det, less that of its white part."""


def standing_of(samples: Samples, fitted: Fitted) -> Standing:
    """Every period is held against red noise, and each with its neighbours against a driven resonance."""
    rates, every = fitted.prior.rates, np.ones(len(fitted.periods), bool)
    waves = np.exp(np.outer(samples.times, rates) - np.maximum(rates.real, 0) * samples.span)
    weights = np.ones(len(waves)) if samples.weights is None else samples.weights
    amplitudes = np.linalg.lstsq(waves, samples.values - fitted.fit.residual)[0]
    columns = np.hstack([waves, fitted.fit.residual])
    white = _Noise(columns.conj().T @ (weights[:, None] * columns), 0.0)

    def against(speed: float, memories: np.ndarray, doubted: np.ndarray) -> Standing:
        noises = _coloured_noises(samples, weights, columns, white.gram, speed, samples.span * memories)
        return _best_subset(samples, fitted, amplitudes, [white, *noises], doubted)

    stands_out, levels = against(0, np.geomspace(2 / len(waves), 3, _MEMORIES), every)
    for number in np.flatnonzero(stands_out):
        speed = rates[np.argmax((fitted.owners == number) * fitted.fit.line_energies)].imag
        near = np.abs(rates.imag - speed) * samples.span < 2 * np.pi * _NEAR
        own = against(speed, 1 / (2 * np.pi * _WIDTHS), np.isin(np.arange(len(every)), fitted.owners[near]))
        stands_out[number], levels[number] = own.stands_out[number], max(levels[number], own.levels[number])
    return Standing(stands_out, levels)


def _best_subset(
    samples: Samples, fitted: Fitted, amplitudes: np.ndarray, noises: list[_Noise], doubted: np.ndarray
) -> Standing:
    """The doubted periods go one by one, and the noise is chosen afresh each time. The best stage counts."""
    grams, volumes = map(np.array, zip(*noises, strict=True))
    count, channels = samples.values.shape
    freedom = (count - len(amplitudes)) * channels
    costs = np.array([samples.cost_of(period) for period in fitted.periods])

    def scored(kept: np.ndarray) -> tuple[float, Standing]:
        inside = np.flatnonzero(np.append(kept, True)[fitted.owners])
        left = np.vstack([amplitudes, np.eye(channels)])
        left[inside] = 0
        products, inner = grams @ left, grams[:, inside[:, None], inside]
        inverses = np.linalg.inv(inner * (1 + 1e-10 * np.eye(len(inside))))
        explained = (products[:, inside].conj() * (inverses @ products[:, inside])).sum((1, 2))
        misfits = np.abs((left.conj() * products).sum((1, 2)) - explained) + samples.floor
        likelihoods = -(freedom * np.log(misfits) + channels * volumes) / (1 + samples.real)
        likelihoods[1:] -= math.log(count)  # the BIC's cost of a colour
        best, levels = likelihoods.argmax(), np.zeros(len(kept) + 1)
        widening = np.abs(inverses[best].diagonal() / inverses[0].diagonal())
        levels[fitted.owners[inside][::-1]] = widening[::-1] * misfits[best] / freedom
        return likelihoods[best] - costs @ kept, Standing(kept, levels[:-1])

    stages = [scored(np.ones(len(doubted), bool))]
    while ((kept := stages[-1][1].stands_out) & doubted).any():
        fewer = [scored(kept & (np.arange(len(kept)) != n)) for n in np.flatnonzero(kept & doubted)]
        stages.append(max(fewer, key=lambda stage: stage[0]))
    return max(stages, key=lambda stage: stage[0])[1]


def _coloured_noises(
    samples: Samples,
    weights: np.ndarray,
    columns: np.ndarray,
    white: np.ndarray,
    speed: float,
    memories: np.ndarray,
) -> Iterator[_Noise]:
    """A wave whose two amplitudes wander as Ornstein–Uhlenbeck processes. At no speed it is red noise.

    Their precision Q is banded. If H reads the wave, the precision of the sum is W − WH (Q + HᵀWH)⁻¹ HᵀW.
    """
    if not samples.real:
        columns, speed = columns * np.exp(-1j * speed * samples.times)[:, None], 0
    reading = np.stack([np.cos(speed * samples.times), np.sin(speed * samples.times)], 1)
    weighted = weights[:, None] * reading
    forcing = (weighted[..., None] * columns[:, None]).reshape(-1, columns.shape[1])
    across = weighted[:, :1] * reading * [0, 1]
    for memory, strength in itertools.product(memories, _STRENGTHS):
        lags = np.maximum(np.diff(samples.times, prepend=-np.inf) / memory, 1e-7).repeat(2)
        carried, precisions = np.exp(-lags), -1 / (strength * np.expm1(-2 * lags))
        diagonal = precisions + np.roll(carried**2 * precisions, -2) + (weighted * reading).ravel()
        factor = cholesky_banded([-carried * precisions, across.ravel(), diagonal])
        absorbed = forcing.conj().T @ cho_solve_banded((factor, False), forcing, check_finite=False)
        yield _Noise(white - absorbed, 2 * np.log(factor[-1]).sum() - np.log(precisions).sum())
