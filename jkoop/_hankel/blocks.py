"""Overlap-save: a record cut into overlapping blocks, each filtered by FFT."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

# Samples handled at once: what fits a CPU's cache, or enough to fill a GPU.
_CHUNK_SAMPLES = {"cpu": 2**12, "gpu": 2**19}
_chosen_plan: contextvars.ContextVar[str | None] = contextvars.ContextVar("block_plan", default=None)


@contextlib.contextmanager
def block_plan(plan: Literal["cpu", "gpu"]) -> Iterator[None]:
    """Use one back end's block sizes whatever the device, as when lowering for a GPU from a laptop."""
    if plan not in _CHUNK_SAMPLES:
        raise ValueError(f"The block plan must be 'cpu' or 'gpu', not {plan!r}.")
    token = _chosen_plan.set(plan)
    try:
        yield
    finally:
        _chosen_plan.reset(token)


def chunk_samples() -> int:
    return _CHUNK_SAMPLES[_chosen_plan.get() or ("cpu" if jax.default_backend() == "cpu" else "gpu")]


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
    def covering(windows: int, overlap: int, length: int, channels: int, chunk: int) -> "Blocks":
        """Each batch is even, so that real blocks can be paired."""
        step = length - overlap
        blocks = -(-windows // step)
        pairs = max(1, min(chunk, 2**23 // channels) // (2 * length))
        chunks = -(-blocks // (2 * pairs))
        return Blocks(length, step, 2 * -(-blocks // (2 * chunks)), chunks)

    def starts(self) -> Array:
        return (jnp.arange(self.chunks * self.batch, dtype=jnp.int32) * self.step).reshape(self.chunks, -1)

    def cut(self, values: Array) -> Array:
        """From (time, channels) to (chunks, batch, channels, length), with zeros past the end."""
        needed = (self.chunks * self.batch - 1) * self.step + self.length
        padded = jnp.pad(values, ((0, max(0, needed - len(values))), (0, 0)))
        blocks = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(padded, start, self.length).T)
        return blocks(self.starts().ravel()).reshape(self.chunks, self.batch, -1, self.length)


def transform(signal: Inexact[Array, "... time"], length: int) -> Complex[Array, "... frequencies"]:
    return (jnp.fft.fft if jnp.iscomplexobj(signal) else jnp.fft.rfft)(signal, length)


def invert(
    spectrum: Complex[Array, "... frequencies"], length: int, dtype: Any
) -> Inexact[Array, "... time"]:
    return (jnp.fft.ifft if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.fft.irfft)(spectrum, length)


def paired(blocks: Inexact[Array, "... batch length"], axis: int) -> Complex[Array, "... pairs length"]:
    """Two real blocks travel as one complex one, whose FFT costs less than two real ones."""
    return blocks if jnp.iscomplexobj(blocks) else jax.lax.complex(*jnp.split(blocks, 2, axis))


def filtered(
    filters: Complex[Array, "rank channels length"],
    spectra: Complex[Array, "pairs channels length"],
    dtype: Any,
) -> Inexact[Array, "rank batch length"]:
    outputs = jnp.fft.ifft(contract(filters, spectra))
    return outputs if outputs.dtype == dtype else jnp.concatenate([outputs.real, outputs.imag], 1)


def contract(
    left: Complex[Array, "a shared f"], right: Complex[Array, "b shared f"]
) -> Complex[Array, "a b f"]:
    """A matrix product at each frequency. Thin ones are far faster as elementwise loops."""
    if left.shape[1] <= 8:
        return functools.reduce(jnp.add, (left[:, None, i] * right[None, :, i] for i in range(left.shape[1])))
    return jnp.einsum("asf,bsf->abf", left, right)


def filter_spectra(filters: Inexact[Array, "delays channels rank"], length: int) -> Array:
    return jnp.fft.fft(filters.transpose(2, 1, 0), length).conj()


def correlate(
    filters: Inexact[Array, "delays channels rank"], values: Inexact[Array, "time channels"], chunk: int
) -> Inexact[Array, "windows rank"]:
    """Σ conj(filters) · window for every window of a record with no NaN."""
    delays, channels, rank = filters.shape
    dtype, windows = jnp.result_type(filters, values), len(values) - delays + 1
    length = block_length(delays, windows, channels)
    blocks = Blocks.covering(windows, delays, length, channels, chunk)
    spectra = filter_spectra(filters.astype(dtype), length)

    def on_chunk(samples: Array) -> Array:
        outputs = filtered(spectra, jnp.fft.fft(paired(samples, 0)), dtype)
        return outputs[..., : blocks.step].reshape(rank, -1).T

    return jax.lax.map(on_chunk, blocks.cut(values.astype(dtype))).reshape(-1, rank)[:windows]
