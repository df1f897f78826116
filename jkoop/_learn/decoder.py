"""From the past of a few sensors to the targets: filters, a network, and the targets' components."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from .._data.record import Ensemble, Record
from .._data.scaling import Scaling
from .._numerics.compilation import compiled
from .._numerics.control import sequential_map
from .._numerics.linalg import nan_unless
from .._numerics.precision import in_precision
from .sensors import Past
from .targets import Components, Layout

_WIDTH, _DEPTH = 96, 8
"""For a given time, depth gained more than width did."""
_SAMPLES_AT_ONCE = 4096
"""It bounds the memory of their windows."""


class GatedNetwork(eqx.Module):
    """Residual layers of gated linear units (SwiGLU), each of which sees its input at unit RMS."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    @staticmethod
    def of(inputs: int, outputs: int, key: PRNGKeyArray, dtype: Any) -> "GatedNetwork":
        """It starts at zero, and so predicts the targets' mean."""
        shapes = [(inputs, _WIDTH), *[(_WIDTH, 2 * _WIDTH)] * _DEPTH]
        keys = jax.random.split(key, len(shapes))
        # Drawn in float32, so that a key gives one start in either precision.
        weights = [
            jax.random.normal(k, s, jnp.float32) / s[0] ** 0.5 for k, s in zip(keys, shapes, strict=True)
        ]
        weights = [weight.astype(dtype) for weight in (*weights, jnp.zeros((_WIDTH, outputs)))]
        return GatedNetwork(tuple(weights), tuple(jnp.zeros(weight.shape[1], dtype) for weight in weights))

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        hidden = x @ self.weights[0] + self.biases[0]
        for weight, bias in zip(self.weights[1:-1], self.biases[1:-1], strict=True):
            normalised = hidden * jax.lax.rsqrt((hidden**2).mean() + 1e-6)
            gates, values = jnp.split(normalised @ weight + bias, 2)
            hidden += jax.nn.silu(gates) * values
        return hidden @ self.weights[-1] + self.biases[-1]


class Decoder(eqx.Module):
    scaling: Scaling
    """The sensors'."""
    reflections: Inexact[Array, "lags channels"]
    """Of each channel's autoregression, for its gaps."""
    delays: int = eqx.field(static=True)
    projection: Float[Array, "rows coordinates"]
    """The filters, mixed so that their coordinates are white."""
    network: Any
    components: Components
    layout: Layout

    def predict(self, record: Record) -> Any:
        values = _predictions(self, record.values, record.starts)
        if isinstance(record, Ensemble):
            stacked = jnp.pad(values, ((0, 1), (0, 0))).reshape(len(record.lengths), -1, *self.layout.shape)
            return stacked[:, :-1]
        parts = zip(record.trajectories, record.split(values), strict=True)
        return record.collect([self.layout.on_rows_of(part, rows) for part, rows in parts])


@compiled
def _predictions(
    decoder: Decoder, values: Inexact[Array, "time channels"], starts: Int[Array, " trajectories"]
) -> Inexact[Array, "time targets"]:
    values = values.astype(jnp.result_type(values, decoder.reflections))
    values = in_precision(decoder.projection.dtype, values)
    past = Past.of(values, starts, decoder.scaling, decoder.reflections, decoder.delays)

    def outputs_at(end: Int[Array, ""]) -> Array:
        return decoder.network(past.windows(end[None], decoder.delays)[0] @ decoder.projection)

    outputs = sequential_map(outputs_at, jnp.arange(len(values), dtype=jnp.int32), _SAMPLES_AT_ONCE)
    return nan_unless(past.informed, decoder.components(outputs))
