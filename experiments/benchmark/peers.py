"""The other tools, each as its own users would call it. They return their figures and their answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.fft
from scipy.sparse.linalg import LinearOperator, svds

from .measure import seconds, timed

COMMAND = """
import sys
import numpy as np, pandas as pd
from pydmd import HAVOK

table = pd.read_csv(sys.argv[1])
times = pd.to_datetime(table.iloc[:, 0] + " " + table.iloc[:, 1])
hours = ((times - times[0]) / pd.Timedelta(hours=1)).to_numpy()
havok = HAVOK(svd_rank=24, delays=720).fit(table["Verified (ft)"].to_numpy(), hours)
print(2 * np.pi / np.linalg.eigvals(havok.operator).imag)
"""


def havok(path, dt, delays, rank):
    from pydmd import HAVOK

    y = np.load(path)

    def fit():
        fitted = HAVOK(svd_rank=int(rank), delays=int(delays)).fit(y, dt * np.arange(len(y)))
        return {"eigenvalues": np.linalg.eigvals(fitted.operator), "sigma": fitted.singular_vals}

    warnings.simplefilter("ignore")
    return timed(fit, compiles=False)


def explore(path, dt, cases):
    """Fits alone: nothing is printed or forecast."""
    from pydmd import HAVOK

    y = np.load(path)
    warnings.simplefilter("ignore")

    def fit():
        for length, delays, rank in cases:
            HAVOK(svd_rank=rank, delays=delays).fit(y[:length], dt * np.arange(length))

    return {"first": seconds(fit)[0]}


def hankel_dmd(path, dt, delays, rank):
    from pydmd import HankelDMD

    y = np.load(path)
    y = y.reshape(len(y), -1)
    warnings.simplefilter("ignore")
    return timed(
        lambda: {"eigenvalues": np.log(HankelDMD(svd_rank=int(rank), d=int(delays)).fit(y.T).eigs) / dt},
        compiles=False,
    )


def stochastic_subspace(y, dt, frequencies):
    """pyOMA2's covariance-driven SSI, at the fastest settings that we found to be accurate on the bridge."""
    from pyoma2.algorithms import SSI
    from pyoma2.setup import SingleSetup

    def fit():
        setup, ssi = SingleSetup(y, fs=1 / dt), SSI(name="ssi", method="cov", br=40, ordmax=30, step=2)
        setup.decimate_data(4)
        setup.add_algorithms(ssi)
        setup.run_all()
        setup.mpe("ssi", sel_freq=list(frequencies), order_in=20)
        return np.ravel(ssi.result.Fn), np.ravel(ssi.result.Xi)

    return seconds(fit)


def autodiff_through_svd(path, dt, delays, rank):
    """The same gradient from a bare JAX program. It has no verdict, and fails where singular values tie."""

    def growth_rate(y):
        hankel = y[np.arange(delays)[:, None] + np.arange(len(y) - delays + 1)]
        w = jnp.linalg.svd(hankel, full_matrices=False)[0][:, :rank].T @ hankel
        step = jnp.linalg.solve(w[:, :-1] @ w[:, :-1].T, w[:, :-1] @ w[:, 1:].T)
        return jnp.log(jnp.linalg.eigvals(step)[0]).real / dt

    y = np.load(path)
    return {"first": seconds(lambda: jax.grad(growth_rate)(y))[0]}


def read_csv(path, dates):
    return {"first": seconds(lambda: pd.read_csv(path, parse_dates=dates))[0]}


def propack(path, dt, delays, rank):
    """Lanczos on an FFT Hankel operator, as R's Rssa does. It gives the SVD alone, and no model."""
    y = np.load(path)
    y = y.reshape(len(y), -1).T
    forward, backward = (
        (scipy.fft.fft, scipy.fft.ifft) if np.iscomplexobj(y) else (scipy.fft.rfft, scipy.fft.irfft)
    )
    (channels, length), size = y.shape, scipy.fft.next_fast_len(y.shape[1], real=True)

    def solve():
        spectrum = forward(y, size)

        def product(v):
            return backward(spectrum * forward(v.ravel().conj(), size).conj(), size)[:, :delays].ravel()

        def adjoint(u):
            summed = (spectrum * forward(u.reshape(channels, delays), size).conj()).sum(0)
            return backward(summed, size)[: length - delays + 1].conj()

        operator = LinearOperator((channels * delays, length - delays + 1), product, adjoint, dtype=y.dtype)
        try:
            return {"sigma": np.sort(svds(operator, rank, solver="propack", maxiter=30 * rank)[1])[::-1]}
        except np.linalg.LinAlgError:
            return {}

    return timed(solve, compiles=False)


def online_dmd(chunk, delays):
    """Its time for each sample. It updates for one window at a time, and never forms the spectrum here."""
    from odmd import OnlineDMD

    windows, model = np.lib.stride_tricks.sliding_window_view(chunk, delays).copy(), OnlineDMD(delays)

    def update():
        for now, later in zip(windows, windows[1:], strict=False):
            model.update(now, later)

    return timed(update, compiles=False)[0]["warm"] / (len(windows) - 1)
