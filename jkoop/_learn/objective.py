"""What `learn` trains, as one objective made of parts: an observable, filters, a closure and a loss."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.scaling import Scaling
from .._forecast.forecaster import Analysis
from .._forecast.neural import BATCH, Batches, NeuralClosure
from .._forecast.system import Observer, free_response, reading_ahead, without_inputs
from .._forecast.training import Descent, Objective
from .._forecast.windows import Windows, bounds_of, real_projection, relative_error
from .._model.observable import Observable
from .._numerics.compilation import compiled_unoptimised
from .._numerics.control import stop_gradient
from .._numerics.conversion import Converted, is_users, parameters_of, with_parameters
from .._numerics.linalg import regress, safe_divide
from .._numerics.tolerances import EPSILON, LOSS_FLOOR
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.basis import Frame
from .._subspace.bases.continuous import under_sum
from .._subspace.bases.learnable import Learnable
from .._subspace.filters.filters import Filters
from ..losses import Examples, Loss, PooledExamplesError, forecast_each

_FILTER_PACE = 0.05
"""Beside a network, whose inputs they change, the filters move so much more slowly."""
_LIFTED_BATCH = 256
"""An observable's linear step is regressed on each minibatch, so that needs more windows than a closure's."""

# One object, so that a second run finds the first's compiled loop.
LBFGS = optax.lbfgs(memory_size=20)


class PartParameters(NamedTuple):
    filters: list[Array]
    """The family's own, or beside a network their moves since the start."""
    closure: Any = None
    observable: Any = None


class Networks(NamedTuple):
    """The parts that are trained on minibatches, by the error of their forecasts."""

    batches: Batches
    """In the core's units. With an observable they are as measured, and end in their sample numbers."""
    key: PRNGKeyArray
    closure: NeuralClosure | None
    observable: Observable | None
    scaling: Scaling


class Learning(Objective):
    """The loss of the filters, plus the forecast error of any networks."""

    family: AnalyticBasis
    dt: Float[Array, ""]
    rank: int
    training: Examples
    validation: Examples
    filter_loss: Loss | None
    """None where the networks' forecasts are the only loss."""
    networks: Networks | None = None

    @property
    def frame(self) -> Frame:
        delays, channels, _ = self.training.windows.shape
        return Frame.whole(self.dt, delays, channels)

    @property
    def round_off(self) -> float:
        """A forecast's round-off grows with its lead."""
        return max(LOSS_FLOOR(self.dt), (10 * EPSILON(self.dt) * len(self.training.future)) ** 2)

    @property
    def runs_in_turn(self) -> bool:
        return self.networks is None

    def loss(self, parameters: PartParameters, step: Int[Array, ""]) -> Float[Array, ""]:
        if self.networks is None:
            return self.loss_on(parameters, self.training, None)
        size = BATCH if self.networks.observable is None else _LIFTED_BATCH
        return self.loss_on(
            parameters, self.training, self.networks.batches.drawn(self.networks.key, step, size)
        )

    def held_out_loss(self, parameters: PartParameters) -> Float[Array, ""]:
        return self.loss_on(parameters, self.validation, self.networks and self.networks.batches.validation)

    def loss_on(
        self, parameters: PartParameters, examples: Examples, windows: Windows | None
    ) -> Float[Array, ""]:
        filters, total = under_sum(self.family_at(parameters), self.frame, self.rank), jnp.zeros_like(self.dt)
        if self.networks is not None and windows is not None:
            observable, windows = self.networks.observable, self._lifted(parameters, windows)
            measured = None if observable is None or observable.mean is None else len(observable.mean)
            examples = examples if observable is None else _as_examples(windows)
            closure = self.closure_at(parameters, filters.weights)
            total = (
                _linear_error(filters, windows, measured)
                if closure is None
                else closure.loss(windows, measured)
            )
        if self.filter_loss is None:
            return total
        independent = (jnp.diagonal(filters.mixing) != 0).all()
        return total + jnp.where(independent, self.filter_loss(filters, examples), jnp.nan)

    def first_parameters(self, svd_filters: Analysis) -> PartParameters:
        reals, networks = as_reals(self.family)[0], self.networks
        if not reals:
            raise ValueError(
                "The basis has no parameters to train. Make it an Equinox module with floating-point arrays."
            )
        if networks is None:
            return PartParameters(reals)
        observable = networks.observable and parameters_of(networks.observable.network)
        parameters = PartParameters([jnp.zeros_like(real) for real in reals], observable=observable)
        closure = self._placed(parameters, svd_filters)
        return parameters._replace(
            closure=closure and closure.first_network(jax.random.split(networks.key)[0])
        )

    def family_at(self, parameters: PartParameters) -> AnalyticBasis:
        starts, rebuild = as_reals(self.family)
        if self.networks is None:
            return rebuild(parameters.filters)
        return rebuild(
            [start + _FILTER_PACE * move for start, move in zip(starts, parameters.filters, strict=True)]
        )

    def observable_at(self, parameters: PartParameters) -> Observable | None:
        if self.networks is None or (observable := self.networks.observable) is None:
            return None
        return dataclasses.replace(
            observable, network=with_parameters(observable.network, parameters.observable)
        )

    def closure_at(self, parameters: PartParameters, filters: Analysis) -> NeuralClosure | None:
        closure = self._placed(parameters, filters)
        return closure and closure.with_network(parameters.closure)

    def _placed(self, parameters: PartParameters, filters: Analysis) -> NeuralClosure | None:
        if self.networks is None or self.networks.closure is None:
            return None
        measured, bounds = (
            self._lifted(parameters, self.networks.batches.measured),
            self.networks.batches.bounds,
        )
        if self.networks.observable is not None:  # what it adds has the range that it has now
            bounds = bounds_of(stop_gradient(measured.past).reshape(-1, measured.past.shape[2]))
        return self.networks.closure.placed(real_projection(filters, self.training.windows), measured, bounds)

    def _lifted(self, parameters: PartParameters, windows: Windows) -> Windows:
        """In the core's units, with any observable's channels."""
        if self.networks is None or (observable := self.observable_at(parameters)) is None:
            return windows
        samples = jnp.concatenate([windows.past, windows.future], 1)
        rows = samples.reshape(-1, samples.shape[2])
        lifted = self.networks.scaling.apply(observable.lift(rows[:, :-1]), rows[:, -1])
        past, future = jnp.split(lifted.reshape(*samples.shape[:2], -1), [windows.past.shape[1]], 1)
        return Windows(past, future, windows.whole)

    def needs_each_trajectory(self) -> bool:
        """Whether the loss is `forecast_each`, or calls it."""
        try:
            self.with_converted_loss()
        except PooledExamplesError:
            return True
        return self.filter_loss is forecast_each

    def with_converted_loss(self) -> "Learning":
        """A user's loss, traced for the shapes that it will be given."""
        if self.filter_loss is None or not is_users(self.filter_loss):
            return self

        def arguments() -> tuple[Filters, Examples]:
            like = self.training.windows[..., :1].repeat(self.rank, 2)
            whole = self.family
            whole = whole.matching(like, slice(None), alone=True) if isinstance(whole, Learnable) else whole
            examples = self.training
            if self.networks is not None and self.networks.observable is not None:
                examples = jax.tree.map(lambda part: part[..., :1].repeat(_LIFTED_BATCH, 2), examples)
            return under_sum(whole, self.frame, self.rank), examples

        return dataclasses.replace(
            self, filter_loss=Converted.of(self.filter_loss, *jax.eval_shape(arguments))
        )


def _linear_error(filters: Filters, windows: Windows, channels: int | None) -> Float[Array, ""]:
    """That of the linear model's forecasts of the first channels. Its step is regressed on these windows."""
    following = jnp.concatenate([windows.past[:, 1:], windows.future[:, :1]], 1)
    now, later = (Observer(filters.weights)(part) for part in (windows.past, following))
    system = without_inputs(regress(later.T @ now, now.T @ now), filters.samples[-1, :channels])
    forecasts = free_response(reading_ahead(system), now, windows.future.shape[1])
    return relative_error(forecasts, windows.future[..., :channels])


def _as_examples(windows: Windows) -> Examples:
    unit = safe_divide(1, jnp.sqrt((windows.past**2).sum(0).mean()))
    return Examples(*(unit * jnp.moveaxis(part, 0, 2) for part in (windows.past, windows.future)))


@compiled_unoptimised
def first_descent(learning: Learning, svd_filters: Analysis, optimiser: Any) -> Descent:
    return Descent.at(learning.first_parameters(svd_filters), optimiser, learning.dt.dtype)


def as_reals(family: AnalyticBasis) -> tuple[Any, Any]:
    """The trainable leaves, complex ones as two real parts, and the function that puts them back."""
    leaves, structure = jax.tree.flatten(family)
    fixed = {id(leaf) for leaf in getattr(family, "fixed", ())}
    trained = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf) and id(leaf) not in fixed]

    def rebuild(reals: list[Array]) -> AnalyticBasis:
        new = {
            i: jax.lax.complex(x[0], x[1]) if jnp.iscomplexobj(leaves[i]) else x
            for i, x in zip(trained, reals, strict=True)
        }
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [
        jnp.stack([leaves[i].real, leaves[i].imag]) if jnp.iscomplexobj(leaves[i]) else leaves[i]
        for i in trained
    ], rebuild


family_at = compiled_unoptimised(Learning.family_at)
