from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from .._data.aliases import RecordLike, StepLike
from .._data.record import Record
from .._numerics.compilation import compiled
from .._numerics.conversion import Converted, is_users
from .._numerics.linalg import adjoint, nan_unless, norm, safe_divide, zero_filled
from .._numerics.namespace import xp
from .._numerics.tolerances import ROUND_OFF
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._reporting.limits import require_memory, whole_number
from .._subspace.estimators.dynamics import Dynamics
from .._subspace.hankel.hankel import run_lengths
from .._subspace.spectrum import strongest_first
from ._baseline import Baseline, lifted
from ._monomials import Monomials


def dmd(y: RecordLike, dt: StepLike | None = None, *, rank: int | None = None) -> Baseline:
    """Exact dynamic mode decomposition, with no delays.

    Args:
        y: The record, as for `jkoop.fit`.
        dt: The step between samples.
        rank: How many directions to keep. By default all those above round-off.

    Returns:
        A `Baseline`, with a spectrum and `forecast` as a `Model` has.

    Raises:
        TooLargeError: If the data matrix would not fit in memory.

    Example:
        ```python
        t = 0.3 * np.arange(100)
        states = np.c_[np.cos(t), np.sin(t)]
        print(jkoop.baselines.dmd(states).eigenvalues)
        ```
    """
    return _baseline(y, dt, 1, rank, None, balanced=False)


def edmd(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    observables: Callable[[Array], Array] | None = None,
    rank: int | None = None,
) -> Baseline:
    """Extended DMD on a function of each sample: `Monomials(2)` by default.

    Forecasts advance the observables linearly and read the samples off them by least squares, so the
    observables should include the channels themselves.

    Args:
        y: The record, as for `jkoop.fit`.
        dt: The step between samples.
        observables: A function from one sample to a vector.
        rank: How many directions to keep. By default all those above round-off.

    Returns:
        A `Baseline`, with a spectrum and `forecast` as a `Model` has.

    Raises:
        TooLargeError: If the data matrix would not fit in memory.

    Example:
        ```python
        t = 0.3 * np.arange(100)
        states = np.c_[np.cos(t), np.sin(t)]
        print(jkoop.baselines.edmd(states, observables=jkoop.baselines.Monomials(3)).eigenvalues)
        ```
    """
    return _baseline(y, dt, 1, rank, Monomials() if observables is None else observables, balanced=False)


def hodmd(y: RecordLike, dt: StepLike | None = None, *, delays: int, rank: int | None = None) -> Baseline:
    """Higher-order DMD: exact DMD on `delays` stacked samples.

    Args:
        y: The record, as for `jkoop.fit`.
        dt: The step between samples.
        delays: Samples in a window.
        rank: How many directions to keep. By default all those above round-off.

    Returns:
        A `Baseline`, with a spectrum and `forecast` as a `Model` has.

    Raises:
        TooLargeError: If the data matrix would not fit in memory.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(200))
        print(jkoop.baselines.hodmd(y, delays=10, rank=2).eigenvalues)
        ```
    """
    return _baseline(y, dt, delays, rank, None, balanced=False)


def era(y: RecordLike, dt: StepLike | None = None, *, delays: int, rank: int | None = None) -> Baseline:
    """The eigensystem realisation algorithm on a free or impulse response. Its `step` is the balanced A.

    Args:
        y: The record, as for `jkoop.fit`.
        dt: The step between samples.
        delays: Block rows of the Hankel matrix.
        rank: How many directions to keep. By default all those above round-off.

    Returns:
        A `Baseline`, with a spectrum and `forecast` as a `Model` has.

    Raises:
        TooLargeError: If the data matrix would not fit in memory.

    Example:
        ```python
        response = 0.9 ** np.arange(60) * np.cos(0.3 * np.arange(60))
        print(jkoop.baselines.era(response, delays=10, rank=2).eigenvalues)
        ```
    """
    return _baseline(y, dt, delays, rank, None, balanced=True)


def _baseline(y: Any, dt: Any, delays: int, rank: int | None, observables: Any, balanced: bool) -> Baseline:
    record, delays = Record.of(y), whole_number(delays, "delays")
    dt = record.time_step(dt)[0]
    record.check_fit(delays)
    if observables is not None and is_users(observables):
        observables = Converted.of(observables, jax.ShapeDtypeStruct((record.channels,), record.dtype))
    rows = delays * jax.eval_shape(lambda x: lifted(observables, x), record.values[:1]).shape[1]
    require_memory(
        6 * rows * record.length * record.dtype.itemsize,
        f"A data matrix with {rows:,} rows",
        "Use jkoop.fit, which forms none.",
    )
    most = min(rows, record.whole_windows(delays + 1))
    if most == 0:
        raise ValueError(
            f"No {delays + 1} samples in a row are present. Use fewer delays, or jkoop.fill_gaps."
        )
    wanted = most if rank is None else whole_number(rank, "rank")
    factors = _factorise(record.values, delays, observables, min(wanted, most))
    sigma = concrete(factors[1])
    usable = min(wanted, most) if sigma is None else int((sigma > ROUND_OFF(sigma) * sigma[0]).sum())
    if usable == 0:
        raise ValueError(
            "The record is zero throughout, or its observables are not finite. There is nothing to fit."
        )
    if rank is not None and usable < wanted:
        warn(
            f"The data holds only {usable} directions above round-off, so the rank was cut from {wanted}. "
            f"Ask for rank {usable}."
        )
    return dataclasses.replace(
        _reduce(*factors, dt, usable, balanced), delays=delays, observables=observables
    )


@compiled
def _factorise(values: Array, delays: int, observables: Any, rank: int) -> tuple[Array, ...]:
    """The SVD of the windows, and the later windows and next samples in its right vectors."""
    count = len(values) - delays
    whole, index = run_lengths(values)[:count] > delays, xp.arange(count) + xp.arange(delays)[:, None]
    features = lifted(observables, zero_filled(values))
    now, later = (xp.where(whole, features[index + i].swapaxes(1, 2).reshape(-1, count), 0) for i in range(2))
    left, sigma, right = xp.linalg.svd(now, full_matrices=False)
    right, following = adjoint(right[:rank]), xp.where(whole, zero_filled(values)[delays:].T, 0)
    return (
        left[:, :rank],
        sigma[:rank],
        later @ right,
        following @ right,
        adjoint(left[:, :rank]) @ later,
        right,
        whole.sum(),
    )


@compiled
def _reduce(
    left: Array,
    sigma: Array,
    later: Array,
    following: Array,
    projected: Array,
    right: Array,
    pairs: Array,
    dt: Array,
    rank: int,
    balanced: bool,
) -> Baseline:
    left, sigma, right = left[:, :rank], sigma[:rank], right[:, :rank]
    active = sigma > ROUND_OFF(sigma) * sigma[0]
    scales = xp.where(active, sigma, sigma[0])
    inverse = xp.where(active, 1 / scales, 0)
    step = active[:, None] * (adjoint(left) @ later[:, :rank]) * inverse
    decoder = following[:, :rank] * inverse
    if balanced:  # ERA reads the sample off its observability matrix instead
        decoder = left[-len(following) :] @ step
    system, _, mode_mask = Dynamics(step, discrete=True).diagonalised(scales / sigma[0], active)
    paths, factors = system.left @ (sigma[:, None] * adjoint(right)) / sigma[0], xp.exp(system.values)
    residuals = safe_divide(
        norm(system.left @ projected[:rank] / sigma[0] - factors[:, None] * paths, 1), norm(paths, 1)
    )
    modes = (decoder @ system.right * (norm(paths, 1) / factors / xp.sqrt(pairs.astype(dt.dtype)))).T
    amplitudes = norm(modes, 1)
    order = strongest_first(system.values, amplitudes, mode_mask)
    spectrum = (
        nan_unless(mode_mask, part)[order]
        for part in (system.values / dt, modes * sigma[0], amplitudes * sigma[0], residuals)
    )
    root = xp.sqrt(scales) if balanced else xp.ones_like(scales)
    return Baseline(
        dt,
        *spectrum,
        sigma,
        step * root / root[:, None],
        adjoint(left) / root[:, None],
        decoder * root,
        1,
        None,
    )
