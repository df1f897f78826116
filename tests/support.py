"""Signals with known spectra, and dense NumPy answers."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TIDES = {"M2": 12.4206012, "S2": 12.0, "N2": 12.65834751, "K1": 23.93447213, "O1": 25.81933871}


def tones(rates, length, channels=None, seed=0, real=True):
    """A sum of exp(rate · k) with amplitudes from 0.5 to 1.5 and random phases."""
    rng, shape = np.random.default_rng(seed), (len(rates), channels or 1)
    weights = rng.uniform(0.5, 1.5, shape) * np.exp(2j * np.pi * rng.random(shape))
    y = np.exp(np.outer(np.arange(length), rates)) @ weights
    return (y.real if real else y)[:, slice(None) if channels else 0]


def noise(shape, seed=0, complex_=False):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def paired(rates):
    return np.concatenate([rates, np.conj(rates)])


def miss(found, wanted):
    """The largest distance from a wanted value to the nearest one found."""
    return np.nanmin(np.abs(np.subtract.outer(np.asarray(found), np.asarray(wanted))), axis=0).max()


def trusted_rates(model):
    """The constant is left out."""
    found = np.asarray(model.eigenvalues)[np.asarray(model.trusted)]
    return found[np.abs(found) * float(model.dt) > 1e-13]


def worst_period(periods, wanted=None):
    found = np.array([period for period in periods if period], float)
    return max(np.nanmin(np.abs(found / period - 1)) for period in wanted or TIDES.values())


def hankel(y, delays):
    """The matrix of whole windows, one column each."""
    columns = sliding_window_view(np.asarray(y).reshape(len(y), -1), delays, 0).swapaxes(1, 2)
    columns = columns.reshape(len(columns), -1)
    return columns[~np.isnan(columns).any(1)].T


def dense_dmd(y, delays, rank):
    """Per-sample rates from DMD on the SVD coordinates of a record with no gaps."""
    matrix = hankel(y, delays)
    w = np.linalg.svd(matrix, full_matrices=False)[0][:, :rank].conj().T @ matrix
    return np.log(np.linalg.eigvals(w[:, 1:] @ np.linalg.pinv(w[:, :-1])).astype(complex))


def projector(model):
    filters = np.reshape(model.basis.samples, (-1, model.rank))
    return filters @ filters.conj().T


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))


def close(actual, wanted, tolerance):
    """Equal shapes, and equal to a tolerance relative to the largest entry."""
    actual, wanted = np.asarray(actual), np.asarray(wanted)
    assert actual.shape == wanted.shape or wanted.ndim == 0
    np.testing.assert_allclose(actual, wanted, rtol=0, atol=tolerance * np.nanmax(np.abs(wanted)))
