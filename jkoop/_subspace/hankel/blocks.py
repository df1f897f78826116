"""Overlap-save: a record cut into overlapping blocks, each filtered by FFT."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Literal

from jaxtyping import Array, Complex, Inexact

from ..._numerics.control import evenly_spaced_slices, sequential_map
from ..._numerics.convolution import block_spectra, filter_spectra, invert_blocks
from ..._numerics.linalg import squared
from ..._numerics.namespace import for_backend, xp
from ..._numerics.platform import platform

# Samples handled at once: what fits a CPU's cache, or enough to fill a GPU.
_CHUNK_SAMPLES = {"cpu": 2**12, "gpu": 2**19}
_chosen_plan: contextvars.ContextVar[str | None] = contextvars.ContextVar("block_plan", default=None)


@contextlib.contextmanager
def block_plan(plan: Literal["cpu", "gpu"]) -> Iterator[None]:
    """Use one back end's block sizes whatever the device, as when lowering for a GPU from a laptop.

    Args:
        plan: "cpu" for small blocks in sequence, or "gpu" for large ones in batches.

    Example:
        ```python
        with jkoop.block_plan("gpu"):
            model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        ```
    """
    if plan not in _CHUNK_SAMPLES:
        raise ValueError(f"The block plan must be 'cpu' or 'gpu', not {plan!r}.")
    token = _chosen_plan.set(plan)
    try:
        yield
    finally:
        _chosen_plan.reset(token)


def chunk_samples(*arrays: Any) -> int:
    """For work on these arrays."""
    return _CHUNK_SAMPLES[_chosen_plan.get() or ("cpu" if platform(*arrays) == "cpu" else "gpu")]


def _chunk_on_numpy(signals: int) -> int:
    """Each chunk costs time in Python, so it holds about 2 MB of all its signals, however few they are."""
    return min(max(2**18 // signals, _CHUNK_SAMPLES["cpu"]), 2**16)


def fast_length(least: int) -> int:
    """The smallest of 2ⁿ, 3·2ⁿ and 5·2ⁿ that is large enough."""
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (2, 6, 10))


def block_length(overlap: int, windows: int, channels: int) -> int:
    # Many channels make the filters' own spectra the main cost, and those shrink with the block.
    wanted = max(1024, 4 * overlap) if channels <= 8 else 2 * overlap
    return fast_length(min(wanted, windows + overlap))


@dataclasses.dataclass(frozen=True)
class Blocks:
    """`chunks` sequential batches of `batch` blocks, each `length` long and `step` after the last."""

    length: int
    step: int
    batch: int
    chunks: int

    @staticmethod
    def covering(
        windows: int, overlap: int, length: int, channels: int, filters: int, chunk: int
    ) -> "Blocks":
        """Each batch is even, so that real blocks can be paired."""
        step = length - overlap
        if _chosen_plan.get() is None:
            chunk = for_backend(numpy=_chunk_on_numpy(channels + filters), jax=chunk)
        blocks = -(-windows // step)
        pairs = max(1, min(chunk, 2**23 // channels) // (2 * length))
        chunks = -(-blocks // (2 * pairs))
        return Blocks(length, step, 2 * -(-blocks // (2 * chunks)), chunks)

    def starts(self) -> Array:
        return (xp.arange(self.chunks * self.batch, dtype=xp.int32) * self.step).reshape(self.chunks, -1)

    def cut(self, values: Array) -> Array:
        """From (time, channels) to (chunks, batch, channels, length), with zeros past the end."""
        needed = (self.chunks * self.batch - 1) * self.step + self.length
        padded = xp.pad(values, ((0, max(0, needed - len(values))), (0, 0)))
        blocks = evenly_spaced_slices(padded, self.step, self.chunks * self.batch, self.length)
        return blocks.reshape(self.chunks, self.batch, -1, self.length)


def filtered(
    filters: Complex[Array, "rank channels frequencies"],
    spectra: Complex[Array, "batch channels frequencies"],
    length: int,
    dtype: Any,
) -> Inexact[Array, "batch rank length"]:
    outputs = invert_blocks(contract(spectra, filters), length, dtype)
    return outputs if outputs.dtype == dtype else xp.concatenate([outputs.real, outputs.imag])


def contract(
    left: Complex[Array, "a shared f"], right: Complex[Array, "b shared f"]
) -> Complex[Array, "a b f"]:
    """A matrix product at each frequency. Thin ones are far faster as elementwise loops."""
    if left.shape[1] <= 8:
        return functools.reduce(xp.add, (left[:, None, i] * right[None, :, i] for i in range(left.shape[1])))
    return (left.transpose(2, 0, 1) @ right.transpose(2, 1, 0)).transpose(1, 2, 0)


def correlate(
    filters: Inexact[Array, "delays channels rank"], values: Inexact[Array, "time channels"], chunk: int
) -> Inexact[Array, "windows rank"]:
    """Σ conj(filters) · window for every window of a record with no NaN."""
    delays, channels, rank = filters.shape
    dtype, windows = xp.result_type(filters, values), len(values) - delays + 1
    length = block_length(delays, windows, channels)
    blocks = Blocks.covering(windows, delays, length, channels, rank, chunk)
    spectra = filter_spectra(filters.astype(dtype), length)

    def on_chunk(samples: Array) -> Array:
        outputs = filtered(spectra, block_spectra(samples, 0, length), length, dtype)
        return outputs[..., : blocks.step].swapaxes(1, 2).reshape(-1, rank)

    return sequential_map(on_chunk, blocks.cut(values.astype(dtype, copy=False))).reshape(-1, rank)[:windows]


def lag_sums(values: Inexact[Array, "time ..."]) -> Inexact[Array, "time ..."]:
    """Σ values[t + lag] · conj(values[t]) for each lag, by FFT."""
    power = squared(xp.fft.fft(values, fast_length(2 * len(values)), 0))
    return xp.fft.ifft(power, axis=0)[: len(values)]
