import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from .._numerics.control import stop_gradient
from .._numerics.conversion import Converted, parameters_of, with_parameters
from .._numerics.linalg import regress, safe_divide, safe_sqrt
from .._numerics.tolerances import LOSS_FLOOR
from .._numerics.tracing import refuse_derivative
from .._reporting.limits import whole_number
from .forecaster import Analysis, Forecaster, Histories, Inputs, Samples, as_real
from .windows import Windows, balanced, bounds_of, no_bounds, real_projection, shifted, split_inputs

_BATCH, _VALIDATED, _MEASURED = 64, 256, 1024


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


def first_memory(optimizer: Any, parameters: Any) -> Any:
    """An optimiser's first state, with the strong types that a loop needs."""
    import optax

    memory = optimizer.init(parameters)
    if isinstance(memory, optax.LookaheadState):
        raise ValueError(
            "optax.lookahead needs two sets of parameters, and training keeps one. Pass the optimiser that "
            "it wraps."
        )
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), memory)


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


class Descent(NamedTuple):
    """Minibatch training, with the parameters that validated best."""

    parameters: Any
    optimizer: Any
    best: Any
    best_loss: Float[Array, ""]
    diverged: Bool[Array, ""]
    steps_taken: Int[Array, ""]

    @staticmethod
    def start(parameters: Any, optimizer: Any, dtype: Any) -> "Descent":
        memory = first_memory(optimizer, parameters)
        return Descent(
            parameters, memory, parameters, jnp.asarray(jnp.inf, dtype), jnp.array(False), jnp.int32(0)
        )


@functools.cache
def default_optimizer() -> Any:
    """The rate falls with the step's number and not towards a last step, so that a run can be resumed."""
    import optax

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(lambda n: 1e-2 / (1 + (n / 300) ** 1.5)))


def descend(
    state: Descent,
    forecaster_of: Callable[[Any], Any],
    batches: Batches,
    optimizer: Any,
    key: PRNGKeyArray,
    steps: int,
    batch_size: int = _BATCH,
) -> tuple[Descent, tuple[Array, Array]]:
    """Each step scores the parameters, and then moves them down the logarithm of one batch's loss.

    `forecaster_of` turns parameters into anything with a method `loss(windows)`.
    """
    import optax

    def step(state: Descent, _: None) -> tuple[Descent, tuple[Array, Array]]:
        batch = batches.training.at(
            jax.random.uniform(jax.random.fold_in(key, state.steps_taken), (batch_size,))
        )

        def objective(parameters: Any) -> tuple[Array, tuple[Array, Array]]:
            forecaster = forecaster_of(parameters)
            loss = forecaster.loss(batch)
            validated = stop_gradient(forecaster).loss(batches.validation)
            return jnp.log(loss + LOSS_FLOOR(loss)), (loss, validated)

        (value, losses), gradient = jax.value_and_grad(objective, has_aux=True)(state.parameters)
        update = optax.with_extra_args_support(optimizer).update
        extras = dict(value=value, grad=gradient, value_fn=lambda parameters: objective(parameters)[0])
        changes, memory = update(gradient, state.optimizer, state.parameters, **extras)
        diverged = state.diverged | ~jnp.isfinite(value + optax.tree.norm(changes))
        moved = optax.tree.where(
            diverged, state[:2], (optax.apply_updates(state.parameters, changes), memory)
        )
        best = optax.tree.where(losses[1] < state.best_loss, (state.parameters, losses[1]), state[2:4])
        return Descent._make([*moved, *best, diverged, state.steps_taken + 1]), losses

    return jax.lax.scan(step, state, length=steps)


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
        placed = self.placed(real_projection(analysis, values, inputs), batches, inputs)
        start = Descent.start(placed.first_network(keys[0]), default_optimizer(), placed.size.dtype)
        constant, batches = stop_gradient((placed, batches))
        best = descend(start, constant.with_network, batches, default_optimizer(), keys[1], self.steps)[
            0
        ].best
        return placed.with_network(best)

    def placed(self, projection: Array, batches: Batches, inputs: int = 0) -> Any:
        """On these coordinates, with their scales and the linear prediction by least squares."""
        measured = batches.training.spread(_MEASURED)
        coordinates, following = (
            measured.rows(inputs) @ projection,
            split_inputs(measured.future[:, 0], inputs)[0],
        )
        gains, level = balanced(coordinates.var(0)), following.mean(0)
        centred, targets = (coordinates - coordinates.mean(0)) * gains, following - level
        linear = regress(targets.T @ centred, centred.T @ centred).T
        size = safe_sqrt(((targets - centred @ linear) ** 2).mean(0))
        fields = dict(projection=projection * gains, mean=coordinates.mean(0) * gains, size=size)
        readout, bounds = jnp.vstack([linear, level]), split_inputs(batches.bounds, inputs)[0]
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

    def loss(self, windows: Windows) -> Float[Array, ""]:
        """The mean square error of rolled-out forecasts, over the variance of what they forecast."""
        future, inputs = split_inputs(windows.future, self.inputs)
        forecasts = self.forecast(windows.past, future.shape[1], inputs)
        return safe_divide(((forecasts - future) ** 2).mean(), future.var((0, 1)).mean())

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
