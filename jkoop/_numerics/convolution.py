"""Filtering, directly or by FFT, in the form that is fastest on each back end."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from .control import as_complex
from .namespace import on_numpy, xp


def transform(signal: Inexact[Array, "... time"], length: int) -> Complex[Array, "... frequencies"]:
    return (xp.fft.fft if xp.iscomplexobj(signal) else xp.fft.rfft)(signal, length)


def invert(
    spectrum: Complex[Array, "... frequencies"], length: int, dtype: Any
) -> Inexact[Array, "... time"]:
    return (xp.fft.ifft if jnp.issubdtype(dtype, jnp.complexfloating) else xp.fft.irfft)(spectrum, length)


def block_spectra(
    blocks: Inexact[Array, "... batch length"], axis: int, length: int
) -> Complex[Array, "... batch frequencies"]:
    """XLA's real FFTs save too little, so there two real blocks along `axis` become one complex block."""
    as_they_are = on_numpy() or xp.iscomplexobj(blocks)
    return transform(blocks if as_they_are else as_complex(*xp.split(blocks, 2, axis)), length)


def invert_blocks(
    spectra: Complex[Array, "... frequencies"], length: int, dtype: Any
) -> Inexact[Array, "... length"]:
    """The inverse of `block_spectra`. Real blocks that it paired stay paired."""
    return invert(spectra, length, dtype if on_numpy() else spectra.dtype)


def filter_spectra(filters: Inexact[Array, "delays channels rank"], length: int) -> Array:
    """At the frequencies of `block_spectra`."""
    return (transform if on_numpy() else xp.fft.fft)(filters.transpose(2, 1, 0), length).conj()


def filtered(
    values: Inexact[Any, "time channels"], taps: Inexact[Any, "lags filters"]
) -> Inexact[Any, "windows channels"]:
    """One row for each window. It is NaN where the window has a gap."""
    if not on_numpy():  # a GPU may convolve by FFT, which would spread a NaN everywhere
        return sum(tap * values[lag : len(values) - len(taps) + 1 + lag] for lag, tap in enumerate(taps))
    columns = zip(values.T, np.broadcast_to(taps.T, (values.shape[1], len(taps))), strict=True)
    return np.stack([np.convolve(column, own[::-1], "valid") for column, own in columns], 1)
