"""Where each input starts to act: the shift of a short block of its lags that gives the least BIC."""

import numpy as np
from jaxtyping import Bool, Float, Inexact
from scipy.signal import correlate

from ..._data.samples import Values, whole_windows
from ..._estimate.inputs.stretches import lagged

_OWN_LAGS, _BLOCK = 10, 12
"""The outputs' lags stand for the poles and the noise, so that a short block of an input's lags is enough."""
_LONGEST = 5000
"""Each shift up to this one is tried, which bounds the cost."""
_MOST_OUTPUTS = 4
"""The leading components show the onset as well as all the channels do."""
_FLOOR = 1e-9
"""Of a variance, so that shifts that fit exactly tie."""


def first_dead_times(values: Values, inputs: int, longest: int) -> tuple[int, ...]:
    """In samples, up to a third of the `longest` trajectory. A weak onset can be found a little late.

    An effect one sample after the input is a state's, so it is no dead time.
    """
    centred = values - np.nanmean(values, 0)
    spreads = np.nanstd(values, 0)
    centred = centred / np.where(spreads > 0, spreads, 1)
    outputs, drives = centred[:, :-inputs], np.nan_to_num(centred[:, -inputs:])
    if outputs.shape[1] > _MOST_OUTPUTS:
        outputs = outputs @ np.linalg.svd(np.nan_to_num(outputs), False)[2][:_MOST_OUTPUTS].conj().T
    used = np.append(np.zeros(_OWN_LAGS, bool), whole_windows(outputs, _OWN_LAGS + 1))[: len(values)]
    own = lagged(np.nan_to_num(outputs), range(1, _OWN_LAGS + 1)).reshape(len(values), -1)
    onsets, most = [0] * inputs, min(longest // 3, _LONGEST)
    if used.sum() < 3 * (own.shape[1] + _BLOCK * inputs):
        return tuple(onsets)
    for which in [*range(inputs)] * min(inputs, 2):  # the second round knows where the others act
        others = [
            lagged(drives[:, [j]], range(onset, onset + _BLOCK))[..., 0]
            for j, onset in enumerate(onsets)
            if j != which
        ]
        known = np.column_stack([own, *others, np.ones(len(values))])
        criteria = _criteria(np.nan_to_num(outputs), known, drives[:, which], used, most)
        # The best of many shifts gains something by chance.
        criteria[2:] += 2 * np.log(most + 1)
        onsets[which] = int(criteria.argmin())
    return tuple(max(onset - 1, 0) for onset in onsets)


def _criteria(
    outputs: Values,
    known: Values,
    drive: Inexact[np.ndarray, " time"],
    used: Bool[np.ndarray, " time"],
    most: int,
) -> Float[np.ndarray, " shifts"]:
    """For each shift, the least BIC over the block's lengths. All the sums over time are correlations."""
    count, channels = int(used.sum()), outputs.shape[1]
    left, sigma, _ = np.linalg.svd(known * used[:, None], False)
    basis = left[:, sigma > _FLOOR**0.5 * sigma[0]]
    rest = outputs * used[:, None]
    rest = rest - basis @ (basis.conj().T @ rest)

    def by_lag(columns: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Σ column(t) · conj(series(t − lag))."""
        sums = correlate(columns, series, method="fft")[len(series) - 1 :]
        return np.pad(sums, ((0, most + _BLOCK), (0, 0)))[: most + _BLOCK]

    lags = np.arange(most + 1)[:, None] + np.arange(_BLOCK)
    on_basis, cross = (by_lag(columns, drive[:, None])[lags] for columns in (basis, rest))
    pairs = drive[:, None] * lagged(drive[:, None], range(_BLOCK))[..., 0].conj()
    bands = by_lag(used[:, None] * 1.0, pairs)[:, ::-1]
    nearer, apart = np.minimum(lags[:, :, None], lags[:, None]), np.subtract.outer(lags[0], lags[0])
    gram = np.where(apart <= 0, bands[nearer, np.abs(apart)], bands[nearer, np.abs(apart)].conj())
    gram = gram - on_basis @ on_basis.conj().swapaxes(1, 2) + _FLOOR * count * np.eye(_BLOCK)
    gains = np.linalg.solve(np.linalg.cholesky(gram), cross)
    explained = np.cumsum(gains.conj()[..., None] * gains[:, :, None], 1)
    covariances = rest.conj().T @ rest - explained + 10 * _FLOOR * count * np.eye(channels)
    penalties = channels * np.log(count) * np.arange(1, _BLOCK + 1)
    return (count * np.linalg.slogdet(covariances)[1] + penalties).min(1)
