"""Filters as an Equinox layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from ..._data.aliases import BasisLike, RecordLike
from ..._data.record import Ensemble, Record
from ..._numerics.compilation import compiled, precise
from ..._numerics.control import slices
from ..._numerics.linalg import nan_unless, zero_filled
from ..._numerics.precision import allowed_dtype
from ..._numerics.tracing import HashedByIdentity, concrete
from ..._reporting.limits import as_delays, whole_number
from ..filters.filters import Filters
from ..hankel.blocks import chunk_samples, correlate
from ..hankel.hankel import run_lengths
from .analytic import AnalyticBasis
from .basis import Frame
from .borrowed import Stretched
from .continuous import under_sum
from .function import Function, converted
from .splines import Splines

if TYPE_CHECKING:
    from ..._model.model import Model

_MOST_DIRECT_WINDOWS = 64
"""With fewer, transforming the filters for an FFT costs more than the whole matrix product."""


class FilterBank(HashedByIdentity):
    """Smooth, orthonormal filters as an Equinox layer, for a network and a training loop of your own.

    Its only leaves are the real coefficients of quintic splines. Each use makes those orthonormal, so any
    optimiser may move them. `fit` takes a bank as its `basis`, and `learn` as its `basis` or its `start`.

    Args:
        delays: Samples in a window.
        rank: How many filters.
        channels: The record's channels.
        dt: The step between samples.
        key: For a smooth start at random.
        basis: To start from instead: one with a formula, such as `Legendre()`, or a function of s.
        dtype: Of the parameters. By default JAX's own float.

    Example:
        ```python
        import jax

        bank = jkoop.FilterBank(delays=20, rank=4, dt=0.1, key=jax.random.key(0))
        y = np.cos(0.3 * np.arange(200))
        assert np.allclose(bank(y), jkoop.fit(y, 0.1, basis=bank).coordinates(y))
        ```
    """

    splines: Splines
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        delays: int,
        rank: int,
        channels: int = 1,
        dt: float = 1.0,
        *,
        key: PRNGKeyArray | None = None,
        basis: BasisLike | None = None,
        dtype: Any = float,
    ) -> None:
        delays, rank, channels = (
            as_delays(delays),
            whole_number(rank, "rank"),
            whole_number(channels, "channels"),
        )
        if rank > delays * channels:
            raise ValueError(
                f"A window of {delays * channels} values holds no {rank} orthonormal filters. Lower the rank."
            )
        if (key is None) == (basis is None):
            raise ValueError("Give a FilterBank one start: key= for a random one, or basis=jkoop.Legendre().")
        self.dt = _known_step(dt)
        step: Any = np.asarray(self.dt, allowed_dtype(np.finfo(dtype).dtype))
        start = key if basis is None else converted(_as_formula(basis), rank, delays, step)
        self.splines, independent = _first_splines(start, delays, rank, channels, step)
        if concrete(independent) is not None and not independent:
            raise ValueError(
                f"The basis does not give {rank} independent filters on {delays} samples. Lower the rank."
            )

    @staticmethod
    def of(model: Model) -> FilterBank:
        """A bank that starts from a model's filters. It leaves out the model's `Preprocess`.

        Args:
            model: One model, with no inputs.

        Returns:
            The bank, in the model's precision.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(200))
            model = jkoop.fit(y, delays=20, rank=2)
            assert np.allclose(jkoop.FilterBank.of(model)(y), model.coordinates(y))
            ```
        """
        if not isinstance(getattr(model, "basis", None), Filters) or model.batch_shape:
            raise TypeError("FilterBank.of takes one Model, such as run.model, grid.best() or models[0].")
        sizes = (model.delays, model.rank, model.channels)
        return FilterBank(*sizes, _known_step(model.dt), basis=model.basis, dtype=model.dt.dtype)

    @property
    def delays(self) -> int:
        return self.splines.delays

    @property
    def channels(self) -> int:
        return self.splines.coefficients.shape[-2]

    @property
    def rank(self) -> int:
        return self.splines.coefficients.shape[-1]

    @property
    def filters(self) -> Filters:
        """As `model.basis` has them: orthonormal under dt · Σ over the samples."""
        return spline_filters(self.splines, np.asarray(self.dt, self.splines.coefficients.dtype))

    @property
    def K(self) -> Inexact[Array, "rank rank"]:
        """K_jk = ⟨φ_j, φ_k′⟩, with φ′ by autodiff."""
        return self.filters.generator()

    def __call__(self, y: RecordLike) -> Inexact[Array, "windows rank"]:
        """The coordinates of each window, in y's precision. One with a gap gives NaN.

        For a minibatch, use `jax.vmap(bank)` or pass `Trajectories`.
        """
        record = Record.of(y)
        if record.channels != self.channels:
            raise ValueError(
                f"The bank has {self.channels} channels and the data {record.channels}. Put time on the "
                "first axis, and for a minibatch use jax.vmap(bank)."
            )
        if min(record.lengths) < self.delays:
            raise ValueError(
                f"The bank needs at least {self.delays} samples, one window, and got {min(record.lengths)}."
            )
        chunk = chunk_samples(self.splines.coefficients)
        if isinstance(record, Ensemble):
            return _coordinates(self, record.trajectories.stacked, chunk)
        return record.collect([_coordinates(self, part, chunk) for part in record.in_memory()])

    def state(self, history: ArrayLike | None = None) -> Inexact[Array, "delays channels"]:
        """The window for `advance`: the end of a history, with zeros before its start."""
        dtype = self.splines.coefficients.dtype
        past = jnp.zeros((0, self.channels), dtype) if history is None else self._as_rows(history, None)
        return jnp.pad(past[-self.delays :], ((max(self.delays - len(past), 0), 0), (0, 0)))

    @property
    def advance(self) -> Callable[[Array, ArrayLike], tuple[Array, Inexact[Array, " rank"]]]:
        """From a state and one sample to the next state and its coordinates.

        `jax.lax.scan(bank.advance, bank.state(), y)` makes the filters orthonormal once, outside the loop.
        """
        taps = _taps(self.filters)

        @precise
        def advance(state: Array, sample: ArrayLike) -> tuple[Array, Array]:
            newest = self._as_rows(sample, 1)
            if jnp.iscomplexobj(newest) and not jnp.iscomplexobj(state):
                raise ValueError("The sample is complex and the state is real. Start from bank.state() + 0j.")
            window = jnp.concatenate([state[1:], newest.astype(state.dtype)])
            return window, jnp.tensordot(window, taps.conj(), 2)

        return advance

    def _as_rows(self, values: ArrayLike, count: int | None) -> Inexact[Array, "time channels"]:
        array = jnp.asarray(values) * 1.0
        count = len(array) if count is None else count
        if array.size != count * self.channels:
            raise ValueError(
                f"The bank has {self.channels} channels, and got shape {array.shape}. For a batch, use "
                "jax.vmap."
            )
        return array.reshape(count, self.channels)


def _known_step(dt: Any) -> float:
    step = concrete(dt)
    if step is None:
        raise ValueError("A bank's dt is not a parameter, so it cannot be traced. Make the bank outside jit.")
    if step.ndim or step.dtype.kind not in "iuf" or not 0 < step < np.inf:
        raise ValueError(f"dt must be one positive, finite number, not {dt}.")
    return float(step)


def _as_formula(basis: Any) -> AnalyticBasis:
    if isinstance(basis, AnalyticBasis):
        return basis
    if isinstance(basis, Filters):
        return Stretched(basis)
    if callable(basis) and not isinstance(basis, type | FilterBank):
        return Function(basis)
    raise TypeError(
        "A bank starts from a basis with a formula, such as jkoop.Legendre(). For one that a record decides, "
        "fit it first, and use FilterBank.of(model)."
    )


@compiled
def _first_splines(start: Any, delays: int, rank: int, channels: int, dt: Array) -> tuple[Splines, Array]:
    """From a formula or a key. Also whether the filters are independent."""
    if not isinstance(start, AnalyticBasis):
        start = Splines.at_random(delays, channels, rank, start, dt.dtype)
    filters = under_sum(start, Frame.whole(dt, delays, channels), rank)
    return Splines.through(filters), (jnp.diagonal(filters.mixing) != 0).all()


@compiled
def spline_filters(splines: Splines, dt: Array) -> Filters:
    _, channels, rank = splines.coefficients.shape
    return under_sum(splines, Frame.whole(dt, splines.delays, channels), rank)


def _taps(filters: Filters) -> Inexact[Array, "delays channels rank"]:
    return filters.weights * jnp.sqrt(filters.dt)


@compiled
def _coordinates(bank: FilterBank, values: Inexact[Array, "*batch time channels"], chunk: int) -> Array:
    taps = _taps(spline_filters(bank.splines, jnp.asarray(bank.dt, values.real.dtype)))
    windows = values.shape[-2] - bank.delays + 1

    def along(values: Array) -> Array:
        samples = zero_filled(values)
        if windows <= _MOST_DIRECT_WINDOWS:
            outputs = jnp.einsum(
                "wcd,dcr->wr", slices(samples, jnp.arange(windows), bank.delays), taps.conj()
            )
        else:
            outputs = correlate(taps, samples, chunk)
        return nan_unless(run_lengths(values)[:windows] >= bank.delays, outputs)

    return along(values) if values.ndim == 2 else jax.vmap(along)(values)
