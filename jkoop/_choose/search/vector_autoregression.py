"""A stationary process as a vector autoregression: its spectral density, and new draws of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._data.samples import Values
from ..._numerics.runs import runs
from ..._subspace.hankel.blocks import fast_length
from .imputation import with_short_gaps_filled
from .screening import principal_directions

_MOST_WINDOWS = 100_000
_RIDGE = 1e-13


class VectorAutoregression(NamedTuple):
    """Of the leading principal components. What is left of the channels counts as white."""

    directions: Inexact[np.ndarray, "components channels"]
    taps: Inexact[np.ndarray, "lags components components"]
    """Newest first, starting with the identity: Σ x(t − k) · taps[k] is the innovation."""
    innovations: Inexact[np.ndarray, "time components"]
    rest: Values

    @staticmethod
    def fit(parts: list[Values], most_rows: int = 400, penalty: float = 2) -> "VectorAutoregression":
        """By least squares. Each coefficient adds `penalty` to the criterion: 2 is Akaike's criterion."""
        directions = principal_directions(measured := np.concatenate(parts))
        parts = with_short_gaps_filled([part @ directions.conj().T for part in parts], keep_power=True)
        values = np.concatenate([np.pad(p, ((0, 1), (0, 0)), constant_values=np.nan) for p in parts])
        present, size = ~np.isnan(values).any(1), len(directions)
        lengths = runs(present)[1]
        typical_run = (lengths**2).sum() // lengths.sum()
        most = int(min(most_rows // size, present.sum() // (12 * size), typical_run // 4))
        windows = np.lib.stride_tricks.sliding_window_view(values, most + 1, 0)
        windows = windows[:: len(values) // _MOST_WINDOWS + 1, :, ::-1].swapaxes(1, 2)
        rows = windows.reshape(len(windows), -1)
        rows = rows[~np.isnan(rows).any(1)]
        gram = np.roll(rows.conj().T @ rows, (-size, -size), (0, 1))
        gram += np.diag(_RIDGE * np.diagonal(gram).real + 1e-300)
        # With the newest sample last, one Cholesky factor gives every order's errors.
        factor = np.linalg.cholesky(gram).conj().T
        errors = [factor[order * size :, -size:] for order in range(most + 1)]
        costs = np.array([len(rows) * np.linalg.slogdet(error.conj().T @ error)[1] for error in errors])
        kept = size * int(np.argmin(costs + penalty * size**2 * np.arange(most + 1)))
        weights = np.linalg.solve(factor[:kept, :kept], factor[:kept, -size:])
        taps = np.vstack([np.eye(size), -weights])
        # The fit takes up some of the innovations' variance.
        innovations = rows[:, : kept + size] @ taps * np.sqrt(len(rows) / max(len(rows) - kept, 1))
        measured = measured[~np.isnan(measured).any(1)]
        rest = measured - measured @ directions.conj().T @ directions
        return VectorAutoregression(directions, taps.reshape(-1, size, size), innovations, rest)

    def density(self, frequencies: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Two-sided and summed over the channels, at frequencies in cycles a sample."""
        turns = np.exp(-2j * np.pi * frequencies)[:, None, None]
        response: Complex[np.ndarray, "points components components"] = 0 * turns
        for tap in self.taps[::-1]:
            response = response * turns + tap
        root = np.linalg.qr(self.innovations, mode="r") / np.sqrt(len(self.innovations))
        white = (np.abs(self.rest) ** 2).sum(1).mean()
        return np.asarray((np.abs(root @ np.linalg.inv(response)) ** 2).sum((1, 2)) + white)

    def draw(self, rng: np.random.Generator, length: int) -> Values:
        """Resampled innovations, coloured on a circle, so that the draw is stationary from its start."""
        size = fast_length(2 * length)
        innovations = rng.choice(self.innovations - self.innovations.mean(0), size)
        spectrum = np.fft.fft(innovations, axis=0)[:, None]
        response = np.fft.fft(self.taps, size, 0)
        coloured = spectrum / response if response.shape[1] == 1 else spectrum @ np.linalg.inv(response)
        values = np.fft.ifft(coloured[:, 0], axis=0)[:length] @ self.directions
        return (values if np.iscomplexobj(self.taps) else values.real) + rng.choice(self.rest, length)
