import dataclasses
import itertools
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from .._numerics.control import stop_gradient
from .._numerics.conversion import Converted, parameters_of, with_parameters
from .._numerics.linalg import regress, safe_sqrt
from .._numerics.tracing import refuse_derivative
from .._reporting.limits import whole_number
from .forecaster import Analysis, Forecaster, Histories, Inputs, Samples, as_real
from .training import Descent, Objective, adam, train
from .windows import (
    Windows,
    balanced,
    bounds_of,
    no_bounds,
    real_projection,
    relative_error,
    shifted,
    split_inputs,
)

BATCH, _VALIDATED, _MEASURED = 64, 256, 1024
"""Windows for a step, for the held-out loss and for the scales. Every step uses them, so they are few."""


class Perceptron(eqx.Module):
    """Unlike `equinox.nn.MLP` it holds only arrays, so plain `jax.jit` takes it and `save` can write it."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    @staticmethod
    def of(sizes: list[int], key: PRNGKeyArray, dtype: Any, last_gain: float = 0) -> "Perceptron":
        """By default it starts at zero, so that a closure starts as its linear part."""
        shapes, keys = list(itertools.pairwise(sizes)), jax.random.split(key, (len(sizes) - 1, 2))
        weights = [jax.random.normal(k[0], s, dtype) / s[0] ** 0.5 for k, s in zip(keys, shapes, strict=True)]
        biases = [jax.random.normal(k[1], s[1:], dtype) / 2 for k, s in zip(keys, shapes, strict=True)]
        return Perceptron(
            (2 * weights[0], *weights[1:-1], last_gain * weights[-1]), (*biases[:-1], 0 * biases[-1])
        )

    def __call__(self, x: Array) -> Array:
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            x = jax.nn.silu(x @ weight + bias)
        return x @ self.weights[-1] + self.biases[-1]


def converted_network(network: Any, inputs: int, outputs: int, dtype: Any) -> Any:
    """The user's network as a pytree of arrays, if it takes so many inputs to so many outputs."""
    network = network.function if isinstance(network, Converted) else network
    example = jax.ShapeDtypeStruct((inputs,), dtype)
    try:
        converted = Converted.of(network, example)
        shape = jax.eval_shape(lambda x: converted(x), example).shape
    except (TypeError, ValueError) as error:
        shape = str(error)
    if shape != (outputs,):
        raise ValueError(f"The network must take {example.shape} to {(outputs,)}, and gave: {shape}")
    return network if isinstance(network, Perceptron) else converted


class Batches(NamedTuple):
    """A real record's windows and futures, on each side of the validation cut."""

    training: Windows
    validation: Windows
    bounds: Float[Array, "2 channels"]

    @staticmethod
    def of(training: Array, validation: Array, delays: int, horizon: int) -> "Batches":
        first, second = (Windows.of(as_real(part), delays, horizon) for part in (training, validation))
        return Batches(
            first, second.spread(_VALIDATED), bounds_of(as_real(jnp.vstack([training, validation])))
        )

    def drawn(self, key: PRNGKeyArray, step: Int[Array, ""], size: int) -> Windows:
        """The minibatch of that step."""
        return self.training.at(jax.random.uniform(jax.random.fold_in(key, step), (size,)))

    @property
    def measured(self) -> Windows:
        """Those that set a closure's scales and its linear part."""
        return self.training.spread(_MEASURED)


class NetworkObjective(Objective):
    """A neural closure's network, on filters that are fixed."""

    closure: "NeuralClosure"
    batches: Batches
    key: PRNGKeyArray

    def loss(self, parameters: Any, step: Int[Array, ""]) -> Float[Array, ""]:
        return self.closure.with_network(parameters).loss(self.batches.drawn(self.key, step, BATCH))

    def held_out_loss(self, parameters: Any) -> Float[Array, ""]:
        return self.closure.with_network(parameters).loss(self.batches.validation)


class NeuralClosure(Forecaster):
    """A network that corrects a linear prediction of the next sample from the coordinates.

    It is trained with Optax, in minibatches, on the error of its own rolled-out forecasts. `fit` trains it on
    fixed filters, and `learn` trains both together. Forecasts stay within 5% of the record's range. Try
    `KernelClosure` first: it needs no training.

    Attributes:
        network: Your own Equinox module from (rank,) to (channels,), or twice each for complex data. With
            inputs it takes (2 · rank + inputs,): the state, the coordinates and the present inputs.
        width: Of the default network's hidden layers.
        depth: How many of those there are.
        steps: How many steps `fit` trains for. `learn` has its own `steps`, `horizon` and `key`.
        horizon: How many samples `fit` rolls out.
        seed: For `fit`'s start and batches.
    """

    needs_jax: ClassVar = True

    network: Any = None
    width: int = eqx.field(static=True, default=48)
    depth: int = eqx.field(static=True, default=2)
    steps: int = eqx.field(static=True, default=2000)
    horizon: int = eqx.field(static=True, default=10)
    seed: int = eqx.field(static=True, default=0)
    projection: Float[Array, "rows coordinates"] | None = None
    mean: Float[Array, " coordinates"] | None = None
    readout: Float[Array, "coordinates_and_one channels"] | None = None
    size: Float[Array, " channels"] | None = None
    bounds: Float[Array, "2 channels"] | None = None
    inputs: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        for name in ("width", "depth", "steps", "horizon"):
            whole_number(getattr(self, name), name)

    def check_traced(self, inputs: Any) -> None:
        refuse_derivative(
            (self, inputs),
            "The training of a NeuralClosure has no derivative. Use KernelClosure(), or fit outside grad and "
            "differentiate the model's forecasts.",
        )

    def converted(self, analysis: Any, values: Any, inputs: int = 0) -> Self:
        if self.network is None:
            return self
        channels, rank = analysis.shape[-2:]
        coordinates = rank * (1 + (jnp.result_type(analysis, values.dtype).kind == "c"))
        sizes = (coordinates + inputs, (channels - inputs) * (1 + (values.dtype.kind == "c")))
        network = converted_network(self.network, *sizes, jnp.finfo(analysis.dtype).dtype)
        return dataclasses.replace(self, network=network)

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> Self:
        delays, keys = len(analysis), jax.random.split(jax.random.key(self.seed))
        horizon = max(1, min(self.horizon, (longest - delays) // 4))
        last = len(values) - jnp.isnan(values[::-1]).any(1).argmin()
        cut, index = jnp.maximum(last * 4 // 5, delays + horizon), jnp.arange(len(values))[:, None]
        early, late = (
            jnp.where(kept, values, jnp.nan) for kept in (index < cut, index >= cut - delays - horizon)
        )
        batches = Batches.of(early, late, delays, horizon)
        placed = self.placed(
            real_projection(analysis, values, inputs), batches.measured, batches.bounds, inputs
        )
        start = Descent.at(placed.first_network(keys[0]), adam(), placed.size.dtype)
        objective = stop_gradient(NetworkObjective(placed, batches, keys[1]))
        return placed.with_network(train(start, objective, adam(), self.steps)[0].best)

    def placed(self, projection: Array, measured: Windows, bounds: Array, inputs: int = 0) -> Any:
        """On these coordinates, with their scales and the linear prediction by least squares."""
        coordinates, following = (
            measured.rows(inputs) @ projection,
            split_inputs(measured.future[:, 0], inputs)[0],
        )
        gains, level = balanced(coordinates.var(0)), following.mean(0)
        centred, targets = (coordinates - coordinates.mean(0)) * gains, following - level
        linear = regress(targets.T @ centred, centred.T @ centred).T
        size = safe_sqrt(((targets - centred @ linear) ** 2).mean(0))
        fields = dict(projection=projection * gains, mean=coordinates.mean(0) * gains, size=size)
        readout, bounds = jnp.vstack([linear, level]), split_inputs(bounds, inputs)[0]
        return dataclasses.replace(self, **fields, readout=readout, bounds=bounds, inputs=inputs)

    def first_network(self, key: PRNGKeyArray) -> Any:
        assert self.mean is not None and self.size is not None
        if self.network is None:
            return Perceptron.of(
                [len(self.mean), *[self.width] * self.depth, len(self.size)], key, self.size.dtype
            )
        return parameters_of(self.network)

    def with_network(self, parameters: Any) -> Self:
        return dataclasses.replace(self, network=with_parameters(self.network, parameters))

    def loss(self, windows: Windows, channels: int | None = None) -> Float[Array, ""]:
        """That of rolled-out forecasts, on all the channels or on the first few."""
        future, inputs = split_inputs(windows.future, self.inputs)
        forecasts = self.forecast(windows.past, future.shape[1], inputs)
        return relative_error(forecasts[..., :channels], future[..., :channels])

    def _predict(self, windows: Float[Array, "origins rows"]) -> Array:
        assert self.readout is not None and self.projection is not None and self.mean is not None
        inputs = windows @ self.projection - self.mean
        return inputs @ self.readout[:-1] + self.readout[-1] + self.size * jax.vmap(self.network)(inputs)

    def unbounded(self) -> Self:
        return dataclasses.replace(self, bounds=no_bounds(self.bounds))

    @property
    def memory(self) -> int:
        assert self.projection is not None and self.size is not None
        return self.projection.shape[-2] // (self.size.shape[-1] + self.inputs)

    def start(self, histories: Histories) -> Histories:
        return histories[:, -self.memory :]

    def advance(self, state: Histories, inputs: Inputs) -> tuple[Histories, Samples]:
        assert self.bounds is not None
        windows, samples = shifted(self._predict, state, self.bounds, inputs)
        return windows, samples[:, 0]
