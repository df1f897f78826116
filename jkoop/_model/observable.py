"""A trainable nonlinear function of the channels."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.aliases import RecordLike
from .._data.record import Record
from .._forecast.neural import Perceptron
from .._numerics.linalg import nan_unless, safe_divide, safe_sqrt, zero_filled
from .._numerics.tracing import HashedByIdentity
from .._reporting.limits import whole_number


class Observable(HashedByIdentity):
    """A network g that lifts each sample y to (y, g(y)), for `learn` to train in front of the filters.

    The loss is the error of linear forecasts of y itself, which stays in the lifted record. So g gains
    nothing by shrinking or by turning constant, and cannot collapse. This is dictionary learning for extended
    DMD, with delays. Call the trained `run.observable` on any record before you give it to `run.model`.

    Attributes:
        outputs: How many channels g adds.
        network: Your own Equinox module from (channels,) to (outputs,). It sees standardised samples.
        width: Of the default network's two hidden layers.
        seed: For that network's start.

    Example:
        ```python
        decays = np.exp(-0.1 * np.arange(40))[:, None] * np.linspace(-1, 1, 20)  # x′ = −x, from 20 starts
        trials = list(np.sinh(2 * decays).T)  # through a nonlinear sensor
        run = jkoop.learn(trials, 0.1, delays=2, rank=3, horizon=5, observable=jkoop.Observable(2), steps=50)
        ahead = run.model.forecast(run.observable(trials[0][:5]), 10)[:, 0]
        ```
    """

    outputs: int = eqx.field(static=True, default=4)
    network: Any = None
    width: int = eqx.field(static=True, default=32)
    seed: int = eqx.field(static=True, default=0)
    mean: Float[Array, " channels"] | None = None
    spread: Float[Array, " channels"] | None = None

    def __check_init__(self) -> None:
        for name in ("outputs", "width"):
            whole_number(getattr(self, name), name)

    def __call__(self, y: RecordLike) -> Any:
        """The lifted record, of shape (time, channels + outputs), or a list of them for several."""
        if self.mean is None:
            raise ValueError("The observable is not trained. Pass it to jkoop.learn, and use run.observable.")
        record = Record.of(y)
        if record.channels != len(self.mean) or record.dtype.kind == "c":
            raise ValueError(f"The observable takes {len(self.mean)} real channels, as it was trained on.")
        return record.collect([self.lift(jnp.asarray(part)) for part in record.in_memory()])

    def lift(self, values: Float[Array, "time channels"]) -> Float[Array, "time lifted"]:
        assert self.mean is not None and self.spread is not None
        inputs = safe_divide(zero_filled(values - self.mean), self.spread).astype(self.mean.dtype)
        added = jax.vmap(self.network)(inputs) * self.spread.max()
        return jnp.hstack([values, nan_unless(~jnp.isnan(values).any(1), added)])

    def started(self, values: Float[Array, "time channels"]) -> Self:
        """With its first network, and the scales of these samples."""
        mean, spread = jnp.nanmean(values, 0), safe_sqrt(jnp.nanvar(values, 0))
        network = self.network
        if network is None:
            sizes = [len(mean), self.width, self.width, self.outputs]
            network = Perceptron.of(sizes, jax.random.key(self.seed), mean.dtype, last_gain=1)
        return dataclasses.replace(self, network=network, mean=mean, spread=spread)
